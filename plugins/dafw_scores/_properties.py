"""Properties of the ensemble alone."""

import itertools
from typing import Any

import numpy as np

import dafw


class Spread(dafw.Metric):
    """The root of the weighted variance, averaged over the cells."""

    needs_no_copies = stackable = True
    needs_target = False
    long_name = "ensemble spread"

    def score(self, sample: dafw.Sample) -> Any:
        return np.sqrt(sample.average(sample.variance))


class ESS(dafw.Metric):
    """The effective sample size of the weights, after any resampling."""

    needs_no_copies = stackable = True
    needs_target = False
    in_state_units = False
    long_name = "effective sample size"

    def applies_to(self, variable: dafw.Variable | None) -> bool:
        return variable is None

    def score(self, sample: dafw.Sample) -> Any:
        return 1 / np.vecdot(sample.weights, sample.weights)


class Minimum(dafw.Metric):
    """The least value of any member."""

    needs_no_copies = stackable = True
    needs_target = False
    worst = "min"
    long_name = "least value of any member"

    def score(self, sample: dafw.Sample) -> Any:
        return sample.members.min(axis=(-2, -1))


class MassDrift(dafw.Metric):
    """The largest relative mass error of any member, once its inflow, outflow and decay are counted."""

    needs_no_copies = stackable = True
    needs_target = False
    in_state_units = False
    worst = "max"
    long_name = "largest relative mass error of any member"

    def applies_to(self, variable: dafw.Variable | None) -> bool:
        return variable is not None and variable.conserved

    def score(self, sample: dafw.Sample) -> Any:
        if sample.mass_errors is None:
            raise dafw.InputError("the mass drift needs a Sample with mass_errors")
        return sample.mass_errors.max(axis=-1)


def _is_unstructured(space: dafw.Space) -> bool:
    """Whether its places lie in no rows and columns. It may have levels too."""
    if space.mesh is None:
        return False
    return all(rows * columns != len(space.mesh.places) for rows, columns in itertools.combinations(space.shape, 2))


class TotalVariation(dafw.Metric):
    """The weighted mean of the members' total variation, summed over the axes."""

    needs_no_copies = True
    needs_target = False

    def validate(self, scenario: dafw.Scenario) -> None:
        if any(_is_unstructured(field.space) for field in scenario.model.space.fields):
            raise dafw.InputError("the total variation needs a grid, as unstructured points have no order")

    def score(self, sample: dafw.Sample) -> float:
        space = sample.space or dafw.Space.vector(sample.members.shape[1])
        members = space.on_grid(sample.members)
        total = np.zeros(len(members))
        for number, axis in enumerate(space.axes, start=1):
            jumps = members - np.roll(members, 1, number) if axis.periodic else np.diff(members, axis=number)
            total += np.nansum(abs(jumps), axis=tuple(range(1, members.ndim)))  # a masked cell has no jump
        return float(sample.weights @ total)
