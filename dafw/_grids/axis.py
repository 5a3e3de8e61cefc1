"""One dimension of a grid."""

from typing import Any

import attrs
import numpy as np

from dafw import fields
from dafw._components import Holder, summary_of
from dafw._grids.stencil import SNAP, Stencil
from dafw._grids.version_1 import axis_fields
from dafw._support import Array, InputError, require_memory


@attrs.frozen
class Axis(Holder):
    """One dimension of the state: `size` equal cells from `lower` to `upper`, with values at their centres.

    `Axis.uneven` makes one whose cells differ.
    """

    name: str
    size: int = fields.count()
    lower: float = fields.number(0.0)
    upper: float = fields.number(1.0)
    periodic: bool = fields.flag(False)
    units: str = "1"
    discrete: bool = fields.flag(False)
    """True where the points are separate variables, with nothing between them."""
    cells: Any = fields.array(None)
    """For uneven cells, their centres and their widths, (2, size)."""

    def __attrs_post_init__(self) -> None:
        if self.upper <= self.lower:
            raise InputError(f"the axis {self.name} must end above its start, not run {self.lower} to {self.upper}")
        require_memory(16 * self.size, f"an axis of {self.size:,} cells", "use fewer cells")
        if self.cells is not None and (
            self.cells.shape != (2, self.size) or (np.diff(self.cells[0]) <= 0).any() or (self.cells[1] <= 0).any()
        ):
            raise InputError(f"the centres and faces of the axis {self.name} must increase")

    @classmethod
    def uneven(
        cls, name: str, *, faces: Any = None, centres: Any = None, periodic: bool = False, units: str = "1"
    ) -> "Axis":
        """Cells between these `faces`, about these `centres`, or both. The one left out lies midway in the other."""
        faces, centres = (None if item is None else np.array(item, dtype=float).ravel() for item in (faces, centres))
        if faces is None:
            if centres is None or len(centres) < 2:
                raise InputError(f"the axis {name} needs its faces, or at least two centres")
            middles = (centres[1:] + centres[:-1]) / 2
            faces = np.concatenate([2 * centres[:1] - middles[:1], middles, 2 * centres[-1:] - middles[-1:]])
        centres = (faces[1:] + faces[:-1]) / 2 if centres is None else centres
        if len(faces) != len(centres) + 1 or not ((faces[:-1] <= centres) & (centres <= faces[1:])).all():
            raise InputError(f"the faces of the axis {name} must increase, with one centre between each pair")
        return cls(name, len(centres), faces[0], faces[-1], periodic, units, cells=[centres, np.diff(faces)])

    def _held(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in ("name", "size", "periodic", "units", "discrete")}
        return named | {"centres": summary_of(self.centres), "widths": summary_of(self.widths)}

    def _as_in_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        return axis_fields(self, stored)

    @property
    def width(self) -> float:
        """The width of one cell, or the mean width of uneven ones."""
        return (self.upper - self.lower) / self.size

    @property
    def widths(self) -> Array:
        """The width of each cell, (size,)."""
        return np.full(self.size, self.width) if self.cells is None else np.array(self.cells[1])

    @property
    def centres(self) -> Array:
        """The cell centres, (size,)."""
        return self.lower + (np.arange(self.size) + 0.5) * self.width if self.cells is None else np.array(self.cells[0])

    @property
    def faces(self) -> Array:
        """The cell faces, (size + 1,)."""
        if self.cells is None:
            return np.linspace(self.lower, self.upper, self.size + 1)
        return np.append(self.lower + np.cumsum(np.append(0, self.cells[1][:-1])), self.upper)


def staggered(axis: Axis) -> Axis:
    """The axis of values on the faces. A periodic axis has no last face, which would be its first."""
    halves = axis.widths / 2
    cells = np.array([axis.faces, np.append(halves, 0) + np.append(halves[-1] * axis.periodic, halves)])
    cells = cells[:, :-1] if axis.periodic else cells
    return attrs.evolve(axis, name=f"{axis.name}_face", size=cells.shape[1], discrete=False, cells=cells)


def _position(axis: Axis, places: Array) -> Array:
    """Places in units of cells, counted from the first centre."""
    if axis.cells is None:
        return (places - axis.lower) / axis.width - 0.5
    centres, period = axis.cells[0], axis.upper - axis.lower
    if axis.periodic:
        centres = np.concatenate([centres[-1:] - period, centres, centres[:1] + period])
    return np.asarray(np.interp(places, centres, np.arange(len(centres)) - axis.periodic))


def neighbours(axis: Axis, places: Array) -> Stencil:
    """The cells on either side of each place. Where all places lie at centres, it is those cells alone."""
    margin = SNAP * axis.width
    outside = ~((axis.lower - margin <= places) & (places <= axis.upper + margin))
    places = np.where(outside, axis.lower + axis.width / 2 if axis.cells is None else axis.cells[0, 0], places)
    position = _position(axis, places)
    nearest = np.rint(position)
    position = np.where(abs(position - nearest) < SNAP, nearest, position)
    outside |= axis.discrete & (position != nearest)
    below = np.floor(position).astype(np.intp)
    share, cells = position - below, np.array([below, below + 1])
    cells = cells % axis.size if axis.periodic else cells.clip(0, axis.size - 1)
    if not share.any():
        return Stencil.of_one_cell(cells[0])._replace(outside=outside)
    past_the_face = places - axis.faces[(below + 1).clip(0, axis.size)]
    return Stencil(
        cells, np.array([1 - share, share]), np.array([past_the_face <= margin, past_the_face >= -margin]), outside
    )


def off_axis(axis: Axis, place: float) -> str:
    """Why a place is not on this axis. It is empty if the place is."""
    if not neighbours(axis, np.array([place])).outside[0]:
        return ""
    if axis.discrete:
        numbered = f"which are numbered {axis.lower + axis.width / 2:g} to {axis.upper - axis.width / 2:g}"
        return f"{axis.name} = {place:g} is not one of the model's variables, {numbered}"
    return f"{axis.name} = {place:g} lies outside the model's domain, {axis.lower:g} to {axis.upper:g}"
