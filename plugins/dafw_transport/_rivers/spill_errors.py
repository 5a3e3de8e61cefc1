"""The errors of a spill's samples, which are mostly those of the model and so scale with the plume."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._rivers.spill_samples import highest, shows_peak, stations, times_and_values

if TYPE_CHECKING:
    from dafw_transport._rivers.river import River

_PEAK_SLACK = 1.5  # the factor within which a sampled peak bears out the expected one
_FLANK_SLACK = 3.0  # the most that a peak is taken to exceed the samples, where they have not passed over it
_BACKGROUND = 0.1  # the least level without a peak, as low samples may then be background
_STALE = 3.0  # the factor by which a level may be too high, or too low, before it misleads


@attrs.frozen(kw_only=True)
class SpillErrors(dafw.StudentT):
    """Heavy-tailed errors whose floor is a share of the peak that a plume of that age would have there.

    Attributes:
        floor: that share. `sigma` and `relative` add to it, as in `StudentT`.
        river: the model, for its mass and discharges.
        level: the height of the sampled plume, over that which the river's mass would give. None stands for 1.
    """

    needs_no_copies = stackable = ignores_order = additive = True

    floor: float = fields.non_negative(0.1)
    river: River = attrs.field(metadata={"described": False}, repr=False)
    # It follows from the samples, so a stored run that is given more of them is still the same run.
    level: float | None = attrs.field(default=None, metadata={"described": False})

    def _peaks(self, places: Array, times: Array | float) -> Array:
        release = self.river.releases[0]
        travel = np.maximum(places - release.x, self.river.nearest) / self.river.speed
        age = np.maximum(times - release.time, travel / 3)
        return np.asarray(release.mass / self.river.discharge(places) / (0.2 * age + release.duration))

    def _size(self, observed: dafw.Batch, values: Array) -> Array:
        peaks = self._peaks(observed.places[:, 0], observed.time if observed.times is None else observed.times)
        own = (self.sigma or 0) + self.floor * (self.level or 1) * peaks + self.relative * abs(values)
        return np.where(np.isnan(observed.sigma), own, observed.sigma)

    def level_of(self, scenario: dafw.Scenario) -> float:
        """The `level` that the scenario's samples call for. A floor from too high a mass would drown them."""
        table = scenario.observations
        if table.value is None or table.x is None or not len(table):
            return 1.0
        times, values = times_and_values(scenario)
        shares = values / self._peaks(table.x, times)
        top = highest(shares)
        has_peak = any(shows_peak(values[rows]) and shares[rows].max() > top / 3 for _, rows in stations(table.x))
        most = _PEAK_SLACK * top if has_peak else max(_FLANK_SLACK * top, _BACKGROUND)
        return float(np.clip(1.0, top / _PEAK_SLACK, most))

    def validate(self, scenario: dafw.Scenario) -> None:
        if not self.floor:
            super().validate(scenario)
        if self.level is None or scenario.observations.value is None or not len(scenario.observations):
            return
        wanted = self.level_of(scenario)
        if wanted != _BACKGROUND and not 1 / _STALE < wanted / self.level < _STALE:
            warnings.warn(
                "the errors of this spill were sized for another mass or other samples, and these samples disagree "
                "with that; give them to spill() itself",
                dafw.DafwWarning,
                stacklevel=2,
            )

    def scale(self, observed: dafw.Batch, expected: Array) -> Array:
        return self._size(observed, observed.value if self.relative_to == "observed" else expected)

    def simulate(self, observed: dafw.Batch, exact: Array, rng: np.random.Generator) -> Array:
        return np.asarray(exact + self._size(observed, exact) * rng.standard_t(self.degrees, exact.shape))
