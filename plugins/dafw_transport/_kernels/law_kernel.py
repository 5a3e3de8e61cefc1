"""Steps members of a conservation law on a line. Each cuts a step into as many parts as its own waves need."""

import math
from typing import Any, NamedTuple

import numpy as np

from dafw import Array
from dafw_transport._kernels.law_rows import OPEN, Law, all_finite, largest
from dafw_transport._kernels.scalar_flux import ROOM, TABLE, scalar_change
from dafw_transport._kernels.stages import NEGLIGIBLE, combined_courant
from dafw_transport._kernels.water_ends import Forcing
from dafw_transport._kernels.water_flux import water_change
from dafw_transport._kernels.water_friction import slow_down, stop_dry_cells
from dafw_transport._kernels.water_rows import ROWS
from dafw_transport._machinery.buffers import aligned_zeros, padded_length
from dafw_transport._machinery.decorators import in_place, kernel, loop, shared
from dafw_transport._machinery.jobs import Seat, packed
from dafw_transport._machinery.team import Team, claim, run_together, team_for
from dafw_transport._machinery.vectors import LANES

_MARGIN = 0.9  # of the longest monotone step, because waves may grow faster between its stages
# A member's report has its extra steps, whether and where its flux failed, and each variable's mass in and out.
SUBCYCLES, FAULT, FLOWS = 0, 1, 3


class Drive(NamedTuple):
    """What moves the members through a window. A scalar law has no bed, and ignores the last two."""

    time: float  # of each step
    increments: Array  # of the noise, (member, step, mode)
    bed: Array
    friction: Array  # (member,)
    given: Array  # the discharge or level of either end, (step, 2)


class _Step(NamedTuple):
    forcing: Forcing
    uniform: float  # how many cells the noise moves every face by, beyond the forcing's `courant`
    outflow: float  # the most that the noise takes of a cell


@loop
def _with_noise(law: Law, drive: Drive, member: int, number: int, rows: Array) -> _Step:
    faces, courant, outflows, uniform = law.cells + 1, rows[ROWS], rows[0], 0.0
    combined_courant(courant, 0, law.basis, 0.0, drive.increments[member, number])
    if law.flux and law.upper < math.inf:
        uniform = courant[1:faces].sum() / law.cells
        for j in range(faces):
            courant[j] -= uniform
        for i in range(law.cells):
            outflows[i] = abs(uniform) + ROOM * (abs(courant[i]) + abs(courant[i + 1]))
    else:
        for i in range(law.cells):
            outflows[i] = max(courant[i + 1], 0.0) - min(courant[i], 0.0)
    forcing = Forcing(drive.time, courant, drive.bed, drive.friction[member], drive.given[number])
    return _Step(forcing, uniform, largest(outflows, law.cells, 1.0, outflows))


@shared
def _change(law: Law, step: _Step, state: Array, rows: Array, change: Array, report: Array) -> float:
    """Fill in what one whole Euler step would add to the state, and return its Courant number: NaN if it fails."""
    forcing = step.forcing
    if law.flux:
        return step.outflow + scalar_change(
            law, state, forcing.time, forcing.courant, step.uniform, rows, change, report[FAULT:]
        )
    waves = water_change(law, state, forcing, rows, change)
    return step.outflow + waves if all_finite(change, len(change)) else math.nan


@in_place
def _stages(law: Law, step: _Step, size: float, stages: Array, changes: Array, rows: Array, report: Array) -> bool:
    """Take this share of a step into the last of the `stages`. False if one of them needed a shorter step."""
    start, slowed = stages[0], stages[len(law.alpha) + 1]
    drag = size * step.forcing.time * law.gravity * step.forcing.friction**2
    for stage in range(len(law.alpha)):
        present = slowed if drag else stages[stage]
        if stage and not size * _change(law, step, present, rows, changes[stage], report) <= law.most_outflow:
            return False
        new = stages[stage + 1]
        total = start
        for term in range(stage + 1):
            share, length = law.alpha[stage, term], size * law.beta[stage, term]
            earlier, change = stages[term], changes[term]
            # As differences from the start, so that the mass is kept though the shares are rounded.
            if share and (term or length):
                for i in range(len(new)):
                    new[i] = total[i] + (share * (earlier[i] - start[i]) + length * change[i])
                total = new
        for i in range(len(new) if total.ctypes.data == start.ctypes.data else 0):  # a stage that only copies
            new[i] = start[i]
        if drag:
            slow_down(law, stages, stage + 1, drag, rows[0], slowed)
    for i in range(len(slowed) if drag else 0):
        stages[len(law.alpha), i] = slowed[i]
    return True


@loop
def _accept(law: Law, new: Array, state: Array, report: Array) -> None:
    """Make a new state the present one, and book what it has gained through the open ends."""
    size = law.variables * law.cells
    for i in range(size):
        state[i] = new[i] if abs(new[i]) > NEGLIGIBLE else 0.0
    for end in range(2 * law.variables):
        if (law.last_end if end % 2 else law.first_end) == OPEN:
            gain = new[size + end] * law.width
            report[FLOWS + end // 2 * 2 + (gain < 0)] += abs(gain)


@in_place
def _whole_step(law: Law, step: _Step, stages: Array, changes: Array, rows: Array, report: Array) -> float:
    """Advance the first of the `stages`. Returns the number of parts, negated if they would be too many."""
    remaining, taken = 1.0, 0.0
    while remaining > 0:
        courant = _change(law, step, stages[0], rows, changes[0], report)
        if not courant < 1e300:
            return -1e300
        parts = 1.0 + remaining * courant // (_MARGIN * law.most_outflow)
        while taken + parts <= law.most_substeps and not _stages(
            law, step, remaining / parts, stages, changes, rows, report
        ):
            parts *= 2
        if taken + parts > law.most_substeps:
            return -(taken + parts)
        _accept(law, stages[len(law.alpha)], stages[0], report)
        if not law.flux:
            stop_dry_cells(law, stages[0])
        remaining, taken = remaining - remaining / parts, taken + 1
    return taken


@shared
def _advance(seat: Seat, law: Law, drive: Drive, state: Array, reports: Array, works: Any) -> None:
    size = law.variables * law.cells
    stages, changes, rows = works[0][seat[0]], works[1][seat[0]], works[2][seat[0]]
    member = claim(seat)
    while member < len(state):
        report = reports[member]
        for i in range(size):
            stages[0, i] = state[member, i]
        for number in range(len(drive.given)):
            step = _with_noise(law, drive, member, number, rows)
            parts = _whole_step(law, step, stages, changes, rows, report)
            if parts < 0:
                report[SUBCYCLES] = parts
                break
            report[SUBCYCLES] += parts - 1
        for i in range(size):
            state[member, i] = stages[0, i]
        member = claim(seat)


@kernel
def _advance_all(team: Team, law: Any, drive: Any, state: Array, reports: Array, works: Any) -> None:
    run_together(team, packed(_advance, (Law(*law), Drive(*drive), state, reports, works)))


def _work(team: Team, rows: int, length: int) -> Array:
    shape = team[1] + 1, rows, -(-length // LANES) * LANES
    return aligned_zeros(math.prod(shape)).reshape(shape)


def advance_law(law: Law, start: Array, drive: Drive) -> tuple[Array, Array]:
    """The members after all the steps of the `drive`, and a report for each."""
    state, reports, count = start.copy(), np.zeros((len(start), FLOWS + 2 * law.variables)), len(law.alpha)
    team = team_for(len(start), 4 * start.size * len(drive.given) * count)
    # A stage has the cells, and then what each variable has gained through either end. One more row holds a stage
    # with its friction, and a spare one parts the threads.
    stages, changes = (_work(team, count + 3, law.variables * (law.cells + 2)) for _ in range(2))
    rows = _work(team, ROWS + 2, padded_length(max(law.cells + 4, TABLE)))
    _advance_all(team, law=tuple(law), drive=tuple(drive), state=state, reports=reports, works=(stages, changes, rows))
    return state, reports
