"""The coordinates in which places are given, and how far apart they count when localising."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dafw._grids.distances import Ruler
from dafw._support import Array, InputError, unknown_name

DIRECTIONS = ("horizontal", "vertical")


class Coordinate(NamedTuple):
    """One column of a place."""

    name: str
    role: str  # the column of the observations that gives it: "x", "y" or "z". It is empty if none does.
    units: str
    spacing: float  # the usual size of a cell, in km for a longitude or a latitude
    period: float = 0.0
    angle: bool = False  # a longitude or a latitude
    numbered: bool = False  # it only counts the cells
    positive: str = ""  # "up" or "down", for a vertical one that says so

    def matches(self, other: Coordinate) -> bool:
        """Whether the two measure the same, so that they can share a column."""
        if self.name == other.name.removesuffix("_face") and self.role != "z":
            return True
        if self.numbered or other.numbered:
            return self.name == other.name
        return (self.role, self.units, self.positive) == (other.role, other.units, other.positive)


class Frame:
    """Some coordinates. Their roles are `stated` by a file, or else follow from their names and their order."""

    def __init__(self, coordinates: Sequence[Coordinate], stated: bool = False) -> None:
        self.coordinates, self.stated = tuple(coordinates), stated
        self.names = tuple(item.name for item in coordinates)
        self.roles = tuple(item.role for item in coordinates)
        angles = {item.role: column for column, item in enumerate(coordinates) if item.angle}
        sphere = (angles["x"], angles["y"]) if len(angles) == 2 else ()
        self.ruler = Ruler(tuple(item.period for item in coordinates), sphere)

    @functools.cached_property
    def vertical(self) -> list[int]:
        """The columns that are heights, depths or levels."""
        return [column for column, role in enumerate(self.roles) if role == "z"]

    @functools.cached_property
    def horizontal(self) -> list[int]:
        """The columns that say where on the map."""
        return [column for column, role in enumerate(self.roles) if role in ("x", "y")]

    def joined(self, other: Frame) -> tuple[Frame, list[int]]:
        """A frame that also has the other's coordinates, and the column of each of those in it."""
        coordinates, columns = list(self.coordinates), []
        for item in other.coordinates:
            matching = [column for column, known in enumerate(coordinates) if known.matches(item)]
            named = [column for column in matching if coordinates[column].name == item.name]
            if not matching:
                taken = any(known.name == item.name for known in coordinates)
                name = f"{item.name}_{len(coordinates)}" if taken else item.name
                # A second vertical takes z for its own fields' rows. No row can say where it lies on a second map.
                on_its_own_map = item.role != "z" and self.horizontal
                coordinates.append(item._replace(name=name, role="" if on_its_own_map else item.role))
            columns.append([*named, *matching, len(coordinates) - 1][0])
        return Frame(coordinates, self.stated or len(coordinates) > len(self.coordinates)), columns

    def half_widths(self, given: Any) -> Array:
        """One for each coordinate, from a number, a mapping by coordinate or direction, or None for four cells."""
        sphere = list(self.ruler.sphere)
        if isinstance(given, Mapping) and given:
            widths = self._by_name(given)
        elif given:
            # On the sphere a number is in km, which says nothing of a third axis.
            widths = np.full(len(self.names), np.inf if sphere else given, dtype=float)
            widths[sphere] = given
        else:
            widths = self._four_cells()
        if not (widths > 0).all():
            raise InputError(f"a half-width must be positive, not {given!r}")
        return widths

    def _by_name(self, given: Mapping[str, float]) -> Array:
        for name in given.keys() - {*self.names, *DIRECTIONS}:
            raise unknown_name("coordinate or variable to localise by", name, [*self.names, *DIRECTIONS])
        if "vertical" in given and len({self.coordinates[column].units for column in self.vertical}) > 1:
            names = " and ".join(self.names[column] for column in self.vertical)
            raise InputError(f"{names} are in unlike units, so give each a half-width by its name")
        widths, sphere = np.full(len(self.names), np.inf), list(self.ruler.sphere)
        widths[self.horizontal] = given.get("horizontal", np.inf)
        widths[self.vertical] = given.get("vertical", np.inf)
        widths = np.array([given.get(name, width) for name, width in zip(self.names, widths, strict=True)], dtype=float)
        if len(set(widths[sphere]) - {np.inf}) > 1:
            raise InputError("longitude and latitude share one half-width, in km")
        widths[sphere] = widths[sphere].min(initial=np.inf)
        return widths

    def _four_cells(self) -> Array:
        """A circle on a plane or a sphere, and otherwise four cells of each coordinate's own."""
        widths = np.array([4 * item.spacing for item in self.coordinates], dtype=float)
        flat = len(self.names) == len(self.horizontal) and len({item.units for item in self.coordinates}) == 1
        if self.ruler.sphere or flat:
            widths[self.horizontal] = widths[self.horizontal].max()
        return widths
