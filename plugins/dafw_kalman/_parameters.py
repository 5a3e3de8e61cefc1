"""The LETKF's update of parameters, which have no place by which to localise."""

import numpy as np

from dafw import Array
from dafw_kalman._algebra.transform import Transform

_CHANCE = 6.0  # a squared t statistic that chance seldom exceeds


def validated_update(transform: Transform, innovation: Array, anomalies: Array) -> tuple[Array, Array]:
    """The global update, cut to the skill that its gain shows on members that it was not fitted to.

    Returns the analysed members minus the forecast mean, and each parameter's trust in the data, from 0 to 1.
    """
    members = len(anomalies)
    guesses, noise = transform.left_out(anomalies)
    guesses = guesses - guesses.mean(axis=0)
    variance, guessed, covariance = (
        (first * second).sum(axis=0) / (members - 1)
        for first, second in ((anomalies, anomalies), (guesses, guesses), (anomalies, guesses))
    )
    squared_correlation = _ratio(covariance.clip(0) ** 2, variance * guessed).clip(0, 1)
    signal = squared_correlation * (members - 2)
    trust = _ratio(signal - _CHANCE * (1 - squared_correlation), signal).clip(0)
    share = trust * _ratio(covariance, guessed + noise).clip(0, 1)

    updated = anomalies + share * (transform.square_root_update(innovation, anomalies) - anomalies)
    shift = updated.mean(axis=0)
    # The fit to the members themselves is too good, so the spread is set to the error on those left out.
    error = (anomalies - share * guesses).var(axis=0, ddof=1) + share**2 * noise
    return shift + (updated - shift) * np.sqrt(_ratio(error, updated.var(axis=0, ddof=1))), trust


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(np.divide(above, below, out=np.zeros_like(above), where=below > 0))
