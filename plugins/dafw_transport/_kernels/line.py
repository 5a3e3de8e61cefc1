"""Lays a periodic line and its stepper out for the line kernel."""

from typing import Any

import numpy as np

from dafw import Array
from dafw_transport._kernels.line_kernel import INCREMENTS, Line, advance_line
from dafw_transport._kernels.stages import AHEAD, NEGLIGIBLE
from dafw_transport._machinery.buffers import Scratch, in_vectors
from dafw_transport._machinery.team import team_for
from dafw_transport._machinery.vectors import LANES

_MOST_CELLS = 512  # for eight members in a row; longer rows are slowed by the cache
_SEAM_CELLS = 64  # joining the stretches of one member costs as much as this many cells
_OLD, _LATEST, _MIXTURE, _KEPT = range(4)


def _sweeps(alpha: Array, beta: Array) -> Array:
    """A stepper as rows of (source, other, target, share, size, coarseness).

    Each sweep puts source + share * (other - source) + size * dt * f(source) in the target. A stage of several
    terms mixes them in one at a time. It gets a row of its own only if a stage after the next reads it.
    """
    stages = range(1, len(alpha))
    kept = [stage for stage in stages if alpha[stage + 1 :, stage].any()]
    rows = [_OLD, *(_KEPT + kept.index(stage) if stage in kept else _LATEST for stage in stages), _OLD]
    sweeps = []
    for stage, (shares, sizes) in enumerate(zip(alpha, beta, strict=True)):
        terms, other, weight = np.flatnonzero(shares), _OLD, 0.0
        if len(terms) > 1 and not sizes[terms[0]]:  # the first term is there already
            terms, other, weight = terms[1:], rows[terms[0]], shares[terms[0]]
        for term in terms:
            target, total = rows[stage + 1] if term == terms[-1] else _MIXTURE, weight + shares[term]
            sweeps.append([rows[term], other, target, weight / total, sizes[term] / total, 0.0])
            other, weight = target, total
    sweeps[-1][-1] = NEGLIGIBLE * 2**53
    return np.array(sweeps)


class LineSolver:
    """Advances members on a periodic line. `flow` is (drift then modes, cell), as in `Line`."""

    def __init__(self, flow: Array, sweep: int, tableau: tuple[Array, Array], limits: tuple[float, float]) -> None:
        self._sweeps, self._sweep = _sweeps(*tableau), sweep
        self._most_outflow, self._most_substeps = limits
        self._alone = self._laid_out(flow, 1)
        self._together = self._laid_out(flow, LANES) if flow.shape[1] <= _MOST_CELLS else self._alone

    def _laid_out(self, flow: Array, members: int) -> tuple[tuple[Any, ...], Scratch]:
        (terms, size), lanes = flow.shape, np.arange(LANES)
        # Where the stretches are too long, the last ones wrap round and repeat some cells.
        count = size if members > 1 else -(-size // LANES)
        starts = lanes * (0 if members > 1 else count)
        cells = (starts + np.arange(count)[:, None]) % size
        mirrored = (starts + np.array([[-2], [-1], [count], [count + 1]])) % size
        ghosts = mirrored % count * LANES + (lanes if members > 1 else mirrored // count)
        length = (-(-count // LANES) * LANES + 5) * LANES  # an odd number of cache lines spreads the rows
        state, sweeps = INCREMENTS + (terms + 2) * LANES, self._sweeps.copy()
        courant = state + (int(sweeps[:, :3].max()) + 1) * length
        sweeps[:, :3] = state + sweeps[:, :3] * length
        flow = in_vectors((flow if members > 1 else flow[:, cells.ravel()])[None])[0]
        line = Line(
            members=members,
            span=count * LANES,
            length=length,
            state=state,
            courant=courant,
            sweep=self._sweep,
            most_outflow=self._most_outflow,
            most_substeps=self._most_substeps,
            cells=cells,
            ghosts=ghosts,
            flow=flow,
            sweeps=sweeps,
        )
        return tuple(line), Scratch(courant + AHEAD * length)

    def advance(self, start: Array, times: Array, noise: tuple[Array, float, float]) -> tuple[Array, Array]:
        """The new state, and each member's subcycles, negated if they were too many."""
        (members, cells), spare = start.shape, -len(start) % LANES
        line, scratch = self._together if spare * cells < members * _SEAM_CELLS else self._alone
        team = team_for(-(-members // line[0]), start.size * len(times) * len(self._sweeps))
        state, extra_steps = np.empty(start.shape), np.zeros(members)
        works = scratch.rows(team[1] + 1)
        advance_line(
            team, line, start=start, times=times, noise=noise, state=state, extra_steps=extra_steps, works=works
        )
        return state, extra_steps
