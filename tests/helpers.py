"""Set-ups and independent answers that several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dafw
from dafw_classic import LinearGaussian

PROJECT = Path(__file__).parent.parent
SHARED = PROJECT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the measured data in ../shared is absent")


def twin(**changes):
    return dafw.load_experiment("twin")["koren-bootstrap"].replace(**changes)


def shortened(scenario, times=6):
    table = scenario.observations
    return scenario.replace(observations=table.select(table.time <= np.unique(table.time)[times - 1]))


def random_walk(**changes):
    observations = dafw.Observations(time=[1, 2, 3], value=[0.5, -0.2, 0.9], sigma=1.0)
    return dafw.Scenario(**{"model": LinearGaussian(), "observations": observations, "members": 50} | changes)


def advance(model, state, steps, noise=None, parameters=None):
    window = dafw.Window(0, steps * model.time_step)
    if noise is None:
        noise = np.zeros((len(state), *model.noise_shape(window)))
    return model.advance(state, window, noise, parameters or {})


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )


def kalman(mean, covariance, transition, noise, batches):
    """The textbook filter. A batch is (steps before it, observed variables, values, sigmas)."""
    means, covariances, evidence, total = [], [], [], 0.0
    for steps, variables, values, sigmas in batches:
        for _ in range(steps):
            mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        if len(variables):
            operator = np.eye(len(mean))[variables]
            innovation = values - operator @ mean
            spread = operator @ covariance @ operator.T + np.diag(np.square(sigmas))
            gain = covariance @ operator.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ innovation, covariance - gain @ operator @ covariance
            total -= (innovation @ np.linalg.solve(spread, innovation) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
        means.append(mean)
        covariances.append(covariance)
        evidence.append(total)
    return np.array(means), np.array(covariances), np.array(evidence)


def moments(result, state="state", weight="weight"):
    mean = (result[state] * result[weight]).sum("member")
    return mean, ((result[state] - mean) ** 2 * result[weight]).sum("member")
