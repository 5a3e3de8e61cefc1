"""Brings the z of observations to the units and the sense of each field's vertical."""

from collections.abc import Collection

import attrs
import numpy as np

from dafw._grids.frame import Coordinate
from dafw._observing.observations import Observations
from dafw._observing.placing import variables_of
from dafw._observing.units import Conversion, Unlike, conversion
from dafw._state import Space, frame_of
from dafw._support import Array, InputError

_SEA_PRESSURES = ("dbar", "dbars", "decibar", "decibars", "db")


def depth_of(pressure: Array, latitude: Array) -> Array:
    """Metres under the sea's surface from decibars, by Saunders and Fofonoff's formula as UNESCO gives it."""
    sine = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * sine) * sine) + 1.092e-6 * pressure
    return np.asarray(np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], pressure) / gravity)


def _pressure_of(depth: Array, latitude: Array) -> Array:
    pressure = depth
    for _ in range(8):  # a decibar is so nearly a metre that each step gains a digit or more
        pressure = pressure + depth - depth_of(pressure, latitude)
    return pressure


def _scale(old: str, new: str) -> Conversion:
    return (conversion(old, new) if old and new != "1" else None) or Conversion()


def _converted(z: Array, latitude: Array, table: Observations, vertical: Coordinate) -> Array:
    units, sense = table.z_units or "", table.z_positive
    from_sea, to_sea = units.lower() in _SEA_PRESSURES, vertical.units.lower() in _SEA_PRESSURES
    sense = sense or ("down" if from_sea else None)
    sign = -1.0 if {sense, vertical.positive} == {"up", "down"} else 1.0
    if from_sea == to_sea or not units or vertical.units == "1":
        return sign * (z if from_sea else _scale(units, vertical.units)(z))
    if to_sea:
        return _pressure_of(sign * _scale(units, "m")(z), latitude)
    try:
        return sign * _scale("m", vertical.units)(depth_of(z, latitude))
    except Unlike:  # the levels are pressures in other units
        return sign * _scale("dbar", vertical.units)(z)


def heights_of(table: Observations, space: Space, own_operators: Collection[str] = ()) -> Array | None:
    """Each row's z as its field measures it. Variables that have their `own_operators` keep theirs."""
    if table.z is None or not (table.z_units or table.z_positive):
        return table.z  # type: ignore[no-any-return]
    frame, z = frame_of(space), table.z.copy()
    variables = variables_of(table, space) if table.variable is not None or len(space.fields) == 1 else None
    latitude = table.y if frame.ruler.sphere and table.y is not None else np.full(len(table), 45.0)
    for field in space.fields:
        verticals = [frame.coordinates[column] for column in field.columns if column in frame.vertical]
        if not verticals or verticals[0].numbered or field.name in own_operators:
            continue
        rows = slice(None) if variables is None or not field.suffix else variables == field.name
        try:
            z[rows] = _converted(table.z[rows], latitude[rows], table, verticals[0]) if z[rows].size else 0
        except Unlike:
            raise InputError(
                f"the observations' z is in {table.z_units!r}, and the levels of {field.name} are in "
                f"{verticals[0].units!r}, which measures something else; convert z first"
            ) from None
    return np.asarray(z)


def with_model_heights(table: Observations, space: Space, own_operators: Collection[str]) -> Observations:
    """The table with its z converted, or the same one if that changes nothing."""
    z = heights_of(table, space, own_operators)
    if z is None or np.array_equal(z, table.z, equal_nan=True):
        return table
    return attrs.evolve(table, z=z, z_units=None, z_positive=None)
