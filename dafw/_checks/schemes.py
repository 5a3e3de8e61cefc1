"""Checks of limiters, steppers and noise models."""

from typing import Any

import numpy as np

from dafw._checks.audit import Audit
from dafw._checks.support import require, transport
from dafw._components.component import POSITIVITY
from dafw._interfaces import Limiter, NoiseModel
from dafw._state import Window
from dafw._support import Array

# Round values come first, so that the failing example is easy to follow.
_RATIOS = [
    1,
    0,
    -1,
    0.5,
    2,
    0.25,
    3,
    0.1,
    10,
    *np.arange(-600, 1201) / 100,
    *(s * 10.0**k for k in range(-12, 13) for s in (1, -1)),
]


def _step(state: Array, courant: Array, **settings: Any) -> Array:
    model = transport(
        cells=len(courant), domain=(0, len(courant)), time_step=1, initial_field=0, drift=courant, **settings
    )
    return np.asarray(model.advance(state, Window(0, 1), np.empty((len(state), 1, 0)), {})[0])


def _fields(cells: int, rng: np.random.Generator) -> Array:
    return rng.choice([0, 0, 0.001, 0.1, 0.3, 1], (400, cells))


def compiles(limiter: Limiter) -> None:
    """compiles, and gives finite values"""
    start = _fields(5, np.random.default_rng(0))
    finite = np.isfinite(_step(start, np.full(5, 0.5), limiter=limiter)).all(axis=1)
    require(finite.all(), "one step gives NaN or infinity", state=start[finite.argmin()])


def sweby_region(limiter: Limiter) -> None:
    """lies in Sweby's region"""
    name, function = limiter.function()
    for back in (1.0, -1.0, 1e-6) if name == "slope" else (1.0,):
        for ratio in map(np.float64, _RATIOS):
            with np.errstate(all="ignore"):
                psi = function(ratio) if name == "psi" else function(np.float64(back), ratio * back) / back
            most = max(0.0, min(2 * float(ratio), 2.0))
            message = f"psi({ratio:g}) = {psi:g} must lie from 0 to {most:g}; or set keeps = () to promise nothing"
            require(-1e-15 <= psi <= most * (1 + 1e-14), message + f" (at back = {back:g})" * (back != 1))


def _stays_positive(reach: float, **settings: Any) -> None:
    rng = np.random.default_rng(0)
    for cells in (3, 4, 6, 12):
        for courant in (np.full(cells, 0.5), np.full(cells, -0.5), rng.choice([-0.25, 0.25], cells)):
            start = _fields(cells, rng)
            end = _step(start, reach * courant, **settings)
            worst = end.min(axis=1).argmin()
            example = {"state": start[worst], "Courant numbers": reach * courant, "after one step": end[worst]}
            require(end.min() > -1e-14, "a value goes negative", **example)


def limiter_positivity(limiter: Limiter) -> None:
    """keeps positivity"""
    _stays_positive(1, limiter=limiter, stepper="dafw_transport:euler-maruyama")


def limiter_rules(limiter: Limiter) -> list[Any]:
    """A limiter that promises nothing need only work."""
    return [compiles, sweby_region, limiter_positivity] if POSITIVITY in limiter.keeps else [compiles]


def stepper_is_monotone(stepper: Any) -> None:
    """keeps positivity up to its SSP coefficient"""
    _stays_positive(stepper.ssp_coefficient, stepper=stepper)


def stepper_is_consistent(stepper: Any) -> None:
    """advances by one whole step"""
    moved = _step(np.eye(1, 64), np.full(64, 0.25), stepper=stepper, limiter="dafw_transport:upwind")[0] @ np.arange(64)
    require(abs(moved - 0.25) < 1e-12, f"a Courant number of 0.25 moves the centre of mass by {moved:g} cells")


def noise_contract(noise: NoiseModel) -> None:
    """gives repeatable increments of the right shape and zero mean"""
    normals = np.random.default_rng(0).standard_normal((4000, 2, noise.normals_per_step(3)))
    given, audit = normals.copy(), Audit(noise)
    audit.call("increments", -normals, 0.01)
    increments = np.array(audit.call("increments", given, 0.01))
    require(increments.shape == (4000, 2, 3), f"3 modes need shape (4000, 2, 3), not {increments.shape}")
    require(np.array_equal(given, normals), "increments() changed the normals in place")
    require(np.isfinite(increments).all(), "an increment is not finite")
    require(np.array_equal(increments, noise.increments(given, 0.01)), "the same normals gave other increments")
    require(np.allclose(increments[:1], noise.increments(given[:1], 0.01)), "a member depends on the other members")
    mean, error = increments.mean(axis=0), increments.std(axis=0) / np.sqrt(4000)
    require((abs(mean) <= 5 * error).all(), "the increments have a drift", mean=mean[0], standard_error=error[0])
