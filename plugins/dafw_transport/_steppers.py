"""Strong-stability-preserving Runge-Kutta methods in Shu-Osher form."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

import dafw

Terms = Mapping[tuple[int, int], tuple[float, float]]


class Stepper(dafw.Component):
    """Stage i is the sum over j < i of alpha * k[j] + beta * dt * f(k[j]). k[0] is the old state."""

    kind: ClassVar[str] = "stepper"

    @property
    @abstractmethod
    def terms(self) -> Terms:
        """(alpha, beta) for each (i, j) that is used. Neither is negative, and each stage's alphas sum to 1."""

    @property
    def ssp_coefficient(self) -> float:
        """The least alpha / beta: how many times Euler's step the method may take and stay monotone."""
        return min(alpha / beta for alpha, beta in self.terms.values() if beta > 0)


def tableau(stepper: Stepper) -> tuple[dafw.Array, dafw.Array]:
    """alpha and beta as square arrays, whose row s makes stage s + 1."""
    name, terms = type(stepper).__name__, stepper.terms
    if not terms or not all(0 <= j < i and alpha > 0 and beta >= 0 for (i, j), (alpha, beta) in terms.items()):
        raise dafw.InputError(f"each term (i, j) of {name} needs j < i, a positive alpha, and no negative beta")
    stages = max(i for i, _ in terms)
    coefficients = np.zeros((2, stages, stages))
    for (i, j), pair in terms.items():
        coefficients[:, i - 1, j] = pair
    if not np.allclose(coefficients[0].sum(axis=1), 1, rtol=0, atol=1e-9) or not coefficients[1].any():
        raise dafw.InputError(f"the alphas of each stage of {name} must sum to 1, and some beta must be positive")
    return coefficients[0], coefficients[1]


def stage_weights(stepper: Stepper) -> dafw.Array:
    """Butcher's form: row s has how much of the Euler step from each earlier stage has gone into stage s."""
    alpha, beta = tableau(stepper)
    weights = np.zeros((len(alpha) + 1, len(alpha)))
    for stage in range(len(alpha)):
        weights[stage + 1] = alpha[stage] @ weights[:-1] + beta[stage]
    return weights


class EulerMaruyama(Stepper):
    """One Euler step. With noise it converges to the Ito equation, not the Stratonovich one."""

    needs_no_copies = True

    @property
    def terms(self) -> Terms:
        return {(1, 0): (1, 1)}


class SSP22(Stepper):
    """Heun's method: two stages, second order."""

    needs_no_copies = True

    @property
    def terms(self) -> Terms:
        return {(1, 0): (1, 1), (2, 0): (1 / 2, 0), (2, 1): (1 / 2, 1 / 2)}


class SSP33(Stepper):
    """Shu and Osher's method: three stages, third order."""

    needs_no_copies = True

    @property
    def terms(self) -> Terms:
        return {(1, 0): (1, 1), (2, 0): (3 / 4, 0), (2, 1): (1 / 4, 1 / 4), (3, 0): (1 / 3, 0), (3, 2): (2 / 3, 2 / 3)}


class SSP104(Stepper):
    """Ketcheson's method: ten stages, fourth order, and six times Euler's step."""

    needs_no_copies = True

    @property
    def terms(self) -> Terms:
        plain = {(i, i - 1): (1.0, 1 / 6) for i in (1, 2, 3, 4, 6, 7, 8, 9)}
        fifth = {(5, 0): (3 / 5, 0.0), (5, 4): (2 / 5, 1 / 15)}
        return plain | fifth | {(10, 0): (1 / 25, 0.0), (10, 4): (9 / 25, 3 / 50), (10, 9): (3 / 5, 1 / 10)}
