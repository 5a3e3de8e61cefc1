"""Which cells some places read, and with what shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dafw._support import Array, Indices, Mask

SNAP = 1e-9  # of a cell: a place this near a centre reads that cell alone, and one this near a face lies on it


class Stencil(NamedTuple):
    """The cells around each place. All but `outside` are (corner, place)."""

    cells: Indices
    shares: Array
    within: Mask  # whether the place lies in that cell. On a face, it lies in both.
    outside: Mask  # the places that no cell covers, whose other entries mean nothing

    @staticmethod
    def of_one_cell(cells: Indices) -> Stencil:
        """Each place reads one cell."""
        return Stencil(
            cells[None], np.ones((1, len(cells))), np.ones((1, len(cells)), bool), np.zeros(len(cells), bool)
        )

    @staticmethod
    def of_points(cells: Indices, shares: Array, outside: Mask) -> Stencil:
        """For points that have no faces: a place lies in the cell with the largest share."""
        return Stencil(cells, shares, shares >= shares.max(axis=0) - SNAP, outside)

    def times(self, inner: Stencil, size: int) -> Stencil:
        """The stencil on a grid with a further, last dimension of this size, along which `inner` lies."""
        shape = len(self.cells) * len(inner.cells), len(self.outside)
        return Stencil(
            cells=(self.cells[:, None] * size + inner.cells).reshape(shape),
            shares=(self.shares[:, None] * inner.shares).reshape(shape),
            within=(self.within[:, None] & inner.within).reshape(shape),
            outside=self.outside | inner.outside,
        )


def place_text(names: Sequence[str], place: Array) -> str:
    """A place in words."""
    return ", ".join(f"{name} = {value:g}" for name, value in zip(names, place, strict=True))
