"""Stochastic transport on periodic grids."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import attrs
import numpy as np

import dafw
from dafw import Array, fields
from dafw_transport._base import TransportBase, interval, sampled
from dafw_transport._kernels.grid import GridSolver, padded_grid
from dafw_transport._kernels.grid_kernel import Grid
from dafw_transport._kernels.line import LineSolver
from dafw_transport._kernels.sweep import sweep_address
from dafw_transport._noise import bound_and_scale
from dafw_transport._steppers import tableau


@functools.lru_cache(maxsize=4)
def _equal_times(steps: int, time_step: float) -> Array:
    """They are shared, and nothing writes to them."""
    return np.full(steps, time_step)


@attrs.frozen(kw_only=True)
class PeriodicTransport(TransportBase):
    """The part of the periodic models that does not depend on the number of dimensions."""

    initial_field: Any = fields.array(function=True)
    drift: Any = fields.array(0.0, function=True)
    basis: Any = fields.array(None, function=True)
    drift_factor: Callable[[Array], Array] | None = None
    upwinding: str = fields.choice("combined", "split")

    def _face_drift(self) -> Array:
        raise NotImplementedError

    def _face_basis(self, basis: Any) -> Array:
        raise NotImplementedError

    def __attrs_post_init__(self) -> None:
        grid = self._grid
        _ = self._initial
        self._check_scheme()
        if self.drift_factor is None:
            self._refuse_subcycles(abs(grid.flow[:, :, 0]).max() * self.time_step / self._most_outflow, "the drift")

    @functools.cached_property
    def _grid(self) -> Grid:
        dafw.require_memory(200 * self.space.size, f"a model of {self.space.size:,} cells", "use fewer cells")
        none = np.empty((len(self.space.axes), 0, *self.space.shape))
        basis = none if self.basis is None or self.noise is None else self._face_basis(self.basis)
        return padded_grid(self.space.axes, self._face_drift(), basis, self.upwinding == "split")

    @functools.cached_property
    def _solver(self) -> GridSolver | LineSolver:
        grid = self._grid
        if len(grid.strides) > 1:
            return GridSolver(grid, self._scheme)
        flow = np.hstack(tuple(grid.flow[0]))[:, : grid.span]
        limits = self._most_outflow, float(self.max_subcycles)
        return LineSolver(flow, sweep_address(self.limiter), tableau(self.stepper), limits)

    @functools.cached_property
    def _initial(self) -> Array:
        centres = np.meshgrid(*(axis.centres for axis in self.space.axes), indexing="ij")
        return sampled(self.initial_field, "initial_field", *reversed(centres)).ravel()

    @functools.cached_property
    def _modes(self) -> int:
        return int(self._grid.flow.shape[2]) - 1

    def advance(
        self, state: Array, window: dafw.Window, noise: Array, parameters: dafw.Parameters
    ) -> tuple[Array, Mapping[str, Array]]:
        steps, time_step = window.steps(self.time_step)
        drift_times = _equal_times(steps, time_step)
        if self.drift_factor is not None:
            middles = window.start + (np.arange(steps) + 0.5) * time_step
            drift_times = drift_times * sampled(self.drift_factor, "drift_factor", middles)
        state, extra_steps = self._transport(state, drift_times, noise, time_step)
        return state, {"subcycles": extra_steps}

    def _transport(self, start: Array, drift_times: Array, noise: Array, time_step: float) -> tuple[Array, Array]:
        start, steps, solver = self._checked_state(start), len(drift_times), self._solver
        if isinstance(solver, LineSolver):
            state, extra_steps = solver.advance(start, drift_times, self._lazy(noise, steps, time_step, len(start)))
        else:
            increments = self._increments(noise, steps, time_step, len(start))
            state, extra_steps = solver.advance(start, drift_times, increments)
        self._check_extra_steps(extra_steps)
        return state, extra_steps

    def _stirred(self, state: Array, noise: Array, time_step: float) -> Array:
        return self._transport(state, np.zeros(1), noise, time_step)[0]

    def _lazy(self, normals: Array, steps: int, time_step: float, members: int) -> tuple[Array, float, float]:
        """Values, and the bound and the scale that make them increments, for the kernel's threads to apply."""
        modes = self._modes
        if modes and normals.shape == (members, steps, modes):
            rule = bound_and_scale(self.noise, time_step)
            if rule is not None:
                return np.ascontiguousarray(normals, dtype=float), *rule
        return self._increments(normals, steps, time_step, members), math.inf, 1.0


@attrs.frozen(kw_only=True)
class Transport(PeriodicTransport):
    """The paper's model: dq + (u q)_x dt + sum_p (xi_p q)_x o dW_p = 0 on a periodic interval.

    A field is a number, an array, or a function of an array of x.

    Attributes:
        cells, domain: the grid.
        initial_field: q at the cell centres.
        drift: u on the right face of each cell.
        basis: xi on the same faces, (mode, cell). None means no noise.
        drift_factor: a function of an array of times, which multiplies the drift.
        time_step: the longest step. A member whose outflow would break positivity subcycles within it.
        limiter, stepper, noise: the scheme's components.
        upwinding: "combined" upwinds the sum of drift and noise, and "split" each term apart.
        max_subcycles: the most parts that one step may be cut into.
        units, length_units, time_units: of q, x and time, for the result.
    """

    needs_no_copies = True

    cells: int = fields.count(64)
    domain: Any = fields.array((0.0, 1.0))

    @classmethod
    def example(cls) -> Self:
        return cls(
            cells=16, time_step=0.02, initial_field=lambda x: x < 0.4, drift=1, basis=lambda x: np.sin(6 * x) / 4
        )

    @functools.cached_property
    def space(self) -> dafw.Space:
        x = interval("x", self.cells, self.domain, periodic=True, units=self.length_units)
        return dafw.Space((x,), self.units, "tracer")

    def _face_drift(self) -> Array:
        return sampled(self.drift, "drift", self.space.axes[0].faces[1:])[None]

    def _face_basis(self, basis: Any) -> Array:
        return sampled(basis, "basis", self.space.axes[0].faces[1:], modes=True)[None]
