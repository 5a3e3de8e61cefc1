"""Vertical coordinates: levels that are fixed, that differ by column, or whose depths are not known."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dafw._grids.axis import Axis, neighbours, off_axis
from dafw._grids.frame import Coordinate
from dafw._grids.stencil import SNAP, Stencil
from dafw._support import Array


class Vertical(ABC):
    """The `size` levels along one dimension. Its arrays are (level, column), or (level, 1) where all are alike."""

    dimension: str
    size: int
    coordinate: Coordinate
    source: str  # in words
    centres: Array
    thickness: Array | None

    @abstractmethod
    def locate(self, heights: Array, columns: Stencil) -> Stencil:
        """The levels that each place reads, given its vertical coordinate and the columns around it."""

    @abstractmethod
    def refusal(self, height: float) -> str:
        """Why a place at this height or depth is outside."""

    def summary(self) -> str:
        """How many levels there are, where they come from, and their units and sense."""
        units, sense = self.coordinate.units, self.coordinate.positive
        parts = [f"{self.size} levels of {self.dimension}", self.source]
        return ", ".join(parts + [f"in {units}"] * (units != "1") + [f"positive {sense}"] * bool(sense))


class FixedLevels(Vertical):
    """The same levels everywhere. Levels that begin just under a `surface` also cover the way up to it."""

    def __init__(self, axis: Axis, positive: str = "", surface: float | None = None) -> None:
        self._axis, self._surface, self.dimension, self.size = axis, surface, axis.name, axis.size
        period = (axis.upper - axis.lower) * axis.periodic
        self.coordinate = Coordinate(
            axis.name, "z", axis.units, axis.width, period, numbered=axis.discrete, positive=positive
        )
        self.source = "numbered" if axis.discrete else "fixed"
        self.centres, self.thickness = axis.centres[:, None], axis.widths[:, None]

    def locate(self, heights: Array, columns: Stencil) -> Stencil:
        if self._surface is not None:
            covered = (min(self._surface, self._axis.lower) <= heights) & (
                heights <= max(self._surface, self._axis.upper)
            )
            heights = np.where(covered, heights.clip(self._axis.lower, self._axis.upper), heights)
        return neighbours(self._axis, heights)

    def refusal(self, height: float) -> str:
        return off_axis(self._axis, height)


class ColumnLevels(Vertical):
    """Levels with `centres` (level, column or 1) and `faces` (level + 1, column or 1), in either order."""

    centres: Array

    def __init__(self, dimension: str, coordinate: Coordinate, centres: Array, faces: Array, source: str) -> None:
        self.dimension, self.size, self.source = dimension, len(centres), source
        self.centres, self._faces, self.thickness = centres, faces, abs(np.diff(faces, axis=0))
        self.coordinate = coordinate._replace(spacing=float(np.nanmean(self.thickness)))
        self._direction = -1.0 if np.nanmean(np.diff(faces, axis=0)) < 0 else 1.0

    def _at(self, values: Array, columns: Stencil) -> Array:
        """Values (level, column) between the columns around each place, made to increase: (level, place).

        Following the levels in this way reads a linear field exactly, however steep they are.
        """
        total, weight = np.zeros((2, len(values), len(columns.outside)))
        for cells, shares in zip(columns.cells, columns.shares, strict=True):
            own = values[:, cells % values.shape[1]]
            known = np.isfinite(own)
            total += np.where(known, own, 0) * shares
            weight += known * shares
        return np.asarray(self._direction * total / np.where(weight > 0, weight, np.nan))

    def locate(self, heights: Array, columns: Stencil) -> Stencil:
        centres, faces = self._at(self.centres, columns), self._at(self._faces, columns)
        heights, places = self._direction * heights, np.arange(len(heights))
        known = np.isfinite(centres)  # the others lie under the sea floor
        first, last = known.argmax(axis=0), self.size - 1 - known[::-1].argmax(axis=0)
        below = (first + (centres <= heights).sum(axis=0) - 1).clip(first, last)
        levels = np.array([below, np.minimum(below + 1, last)])
        lower, upper = centres[levels, places]
        share = np.divide(heights - lower, upper - lower, out=np.zeros(len(places)), where=upper > lower).clip(0, 1)
        share = np.where(abs(share - np.rint(share)) < SNAP, np.rint(share), share)
        margin = 1e-6 * self.coordinate.spacing
        within = (faces[levels, places] - margin <= heights) & (heights <= faces[levels + 1, places] + margin)
        return Stencil(levels, np.array([1 - share, share]), within, ~within.any(axis=0))

    def refusal(self, height: float) -> str:
        sense = (
            f" {self.coordinate.name} is in {self.coordinate.units}, positive {self.coordinate.positive or 'as stored'}"
        )
        return f"{self.coordinate.name} = {height:g} lies above or below the model's levels there;{sense}"


class UnknownLevels(Vertical):
    """Levels whose depths cannot be had, for this `reason`. Whatever needs no depth still works."""

    def __init__(self, dimension: str, size: int, name: str, reason: str) -> None:
        self.dimension, self.size, self.source = dimension, size, f"depths unknown, as {reason}"
        self.coordinate = Coordinate(name, "z", "1", np.inf)
        self.centres, self.thickness = np.full((size, 1), np.nan), None

    def locate(self, heights: Array, columns: Stencil) -> Stencil:
        return Stencil.of_one_cell(np.zeros(len(heights), np.intp))._replace(outside=np.ones(len(heights), bool))

    def refusal(self, height: float) -> str:
        advice = "give Space.from_dataset a grid that has them, or coordinates={'z': NAME}"
        return f"the levels of {self.dimension} have {self.source}; {advice}"


def faces_between(centres: Array) -> Array:
    """Faces (level + 1, column) midway between centres. The outer ones lie as far out as the next lie in."""
    padded = np.pad(centres, ((1, 1), (0, 0)), constant_values=np.nan)
    gaps = np.diff(padded, axis=0)
    from_below = padded[:-1] + np.nan_to_num(np.roll(gaps, 1, axis=0)) / 2
    from_above = padded[1:] - np.nan_to_num(np.roll(gaps, -1, axis=0)) / 2
    return np.where(
        np.isfinite(gaps), padded[:-1] + gaps / 2, np.where(np.isfinite(from_below), from_below, from_above)
    )
