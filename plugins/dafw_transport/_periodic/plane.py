"""Stochastic transport in two dimensions."""

import functools
from typing import Any, Self

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._base import interval, sampled
from dafw_transport._periodic.transport import PeriodicTransport


@attrs.frozen
class StreamFunction:
    """Gives a drift or a basis as psi, with u = d psi / dy and v = -d psi / dx. The flow has no divergence.

    `psi` is a function of arrays x and y, or values on the cell corners, (y + 1, x + 1). A basis has its modes first.
    """

    psi: Any = fields.array(function=True)

    def __call__(self, x: Array, y: Array) -> Any:
        """psi at these corners."""
        return self.psi(x, y) if callable(self.psi) else self.psi


@attrs.frozen(kw_only=True)
class Transport2D(PeriodicTransport):
    """`Transport` on a doubly periodic rectangle, with results on (y, x). Functions take arrays x and y.

    Where drift and basis are both `StreamFunction` objects, no member leaves the range of its initial values.

    Attributes:
        cells, domain: along x, as in `Transport`.
        cells_y, domain_y: along y. By default the same.
        drift: (u, v), with u on each cell's right face and v on its upper face; or a `StreamFunction`.
        basis: a list of such pairs; or a `StreamFunction`.
    """

    needs_no_copies = True

    cells: int = fields.count(64)
    cells_y: int | None = fields.count(None)
    domain: Any = fields.array((0.0, 1.0))
    domain_y: Any = fields.array(None)
    drift: Any = fields.array((0.0, 0.0), function=True)

    @classmethod
    def example(cls) -> Self:
        return cls(cells=8, time_step=0.02, initial_field=lambda x, y: x < y, drift=(1, -2), basis=[(0.1, 0.2)])

    @functools.cached_property
    def space(self) -> dafw.Space:
        domain_y = self.domain if self.domain_y is None else self.domain_y
        y = interval("y", self.cells_y or self.cells, domain_y, periodic=True, units=self.length_units)
        x = interval("x", self.cells, self.domain, periodic=True, units=self.length_units)
        return dafw.Space((y, x), self.units, "tracer")

    def _face_drift(self) -> Array:
        return self._velocities(self.drift, "drift", modes=False)[:, 0]

    def _face_basis(self, basis: Any) -> Array:
        return self._velocities(basis, "basis", modes=True)

    def _velocities(self, field: Any, name: str, modes: bool) -> Array:
        """(v then u, mode, y, x)."""
        y, x = self.space.axes
        if isinstance(field, StreamFunction):
            psi = sampled(field, name, *np.meshgrid(x.faces, y.faces), modes=modes).reshape(-1, y.size + 1, x.size + 1)
            u, v = np.diff(psi, axis=1), -np.diff(psi, axis=2)
            seam = max(abs(u[:, :, 0] - u[:, :, -1]).max(), abs(v[:, 0] - v[:, -1]).max())
            if seam > 1e-12 * abs(psi).max():
                raise dafw.InputError(f"the stream function of {name} must give the same flow through opposite edges")
            return np.stack([v[:, 1:] / x.width, u[:, :, 1:] / y.width])
        components = []
        for component, places in ((1, (x.centres, y.faces[1:])), (0, (x.faces[1:], y.centres))):
            grids = np.meshgrid(*places)
            try:
                given = field(*np.meshgrid(*places)) if callable(field) else field
                pairs = [(u, v) for u, v in (given if modes else [given])]
            except (TypeError, ValueError) as error:
                wanted = "a list of pairs (u, v)" if modes else "a pair (u, v)"
                raise dafw.InputError(f"{name} must be, or take x and y and return, {wanted}: {error}") from error
            components.append([sampled(pair[component], name, *grids) for pair in pairs])
        return np.array(components).reshape(2, -1, *self.space.shape)
