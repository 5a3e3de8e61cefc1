"""The rows in which shallow water is worked out, and its values at the faces."""

from dafw import Array
from dafw_transport._kernels.law_rows import Law, reconstruct
from dafw_transport._machinery.decorators import in_place, loop

ROWS = 13
PADDED, DEPTH, SURFACE, VELOCITY, CONCENTRATION = 0, 1, 3, 5, 7  # a field has a row for each side of a cell
MASS, LEFT_PUSH, RIGHT_PUSH, SPEED = 9, 10, 11, 12
_FILM = 1e-9  # of the dry depth: a film this thin stays where it is, before it turns into slow denormals


@loop
def _follow_bed(law: Law, surface: Array, bed: Array, rows: Array) -> None:
    """Where the depth varies less than the surface, as in a river, rebuild the surface on a bed that has no steps.

    A limited surface implies steps in the bed, and on coarse cells they dam a shallow stream. A lake is left as it is.
    """
    depth_before, depth_after = rows[DEPTH, 2:], rows[DEPTH + 1, 2:]
    before, after = rows[SURFACE, 2:], rows[SURFACE + 1, 2:]
    for i in range(law.cells - 2):
        back, ahead = surface[i + 1] - surface[i], surface[i + 2] - surface[i + 1]
        bed_back, bed_ahead = bed[i + 1] - bed[i], bed[i + 2] - bed[i + 1]
        ratio = max(abs(1 - bed_back / back), abs(1 - bed_ahead / ahead))
        share = min(2 - 2 * ratio, 1.0) if (back * ahead > 0) & (ratio < 1) else 0.0
        before[i] += share * (depth_before[i] + bed[i + 1] - bed_back / 2 - before[i])
        after[i] += share * (depth_after[i] + bed[i + 1] + bed_ahead / 2 - after[i])


@in_place
def reconstruct_water(law: Law, state: Array, bed: Array, friction: float, rows: Array) -> None:
    """Fill in the depth, the surface, the velocity and any concentration on both sides of every cell."""
    cells, padded, own = law.cells, rows[PADDED], rows[PADDED, 2:]
    depth, discharge, film = state[:cells], state[cells:], _FILM * law.dry
    for i in range(cells):
        own[i] = depth[i] if depth[i] > film else 0.0  # so a negative depth from a filter counts as dry
    reconstruct(law, padded, 1.0, rows[DEPTH], rows[DEPTH + 1])
    for i in range(cells):
        own[i] += bed[i]
    reconstruct(law, padded, 1.0, rows[SURFACE], rows[SURFACE + 1])
    if friction:
        _follow_bed(law, own, bed, rows)
    for i in range(cells):
        own[i] = discharge[i] / depth[i] if depth[i] > law.dry else 0.0
    reconstruct(law, padded, -1.0, rows[VELOCITY], rows[VELOCITY + 1])
    if law.variables == 3:
        tracer = state[2 * cells :]
        for i in range(cells):
            own[i] = max(tracer[i], 0.0) / depth[i] if depth[i] > film else 0.0
        reconstruct(law, padded, 1.0, rows[CONCENTRATION], rows[CONCENTRATION + 1])
