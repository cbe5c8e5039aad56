"""Which corners of a map a point can see, by sweeping wedges of sight row by row.

Places are in cells. The cost grows with what is seen, not with the number of corners.
"""

from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array, compiled, compiled_inner
from manifold_eikonal.graphs import grown
from manifold_eikonal.spaces.obstacles import ON_SIDE, Obstacles

_NARROWEST = 1e-12


class Sight(NamedTuple):
    """Tables by row (axis 1), then column.

    A run of free or of blocked cells goes from `run_start` to `run_stop`. `corners` are sorted by
    row line, then by column, and `next_corner` is the first at or after each crossing of lines.
    """

    blocked: Array
    run_start: Array
    run_stop: Array
    next_corner: Array
    corners: Array
    signs: Array


def sight_of(obstacles: Obstacles) -> Sight:
    blocked = np.ascontiguousarray(obstacles.blocked.T)
    rows, columns = blocked.shape
    index, edge = np.arange(columns, dtype=np.int32), np.ones((rows, 1), bool)
    change = blocked[:, 1:] != blocked[:, :-1]
    start = np.maximum.accumulate(np.where(np.hstack([edge, change]), index, 0), 1)
    stop = np.where(np.hstack([change, edge]), index + 1, columns)
    stop = np.ascontiguousarray(np.minimum.accumulate(stop[:, ::-1], 1)[:, ::-1])
    places, signs = obstacles.convex_corners()
    order = np.lexsort(places.T)
    marks = np.zeros((rows + 1, columns + 1), np.int32)
    marks[places[:, 1], places[:, 0]] = 1
    following = marks.cumsum(dtype=np.int32).reshape(marks.shape) - marks
    return Sight(
        blocked,
        run_start=start,
        run_stop=stop,
        next_corner=following,
        corners=places[order].astype(float),
        signs=signs[order],
    )


@compiled_inner
def _free(sight: Sight, row: int, column: int) -> bool:
    rows, columns = sight.blocked.shape
    return 0 <= row < rows and 0 <= column < columns and not sight.blocked[row, column]


@compiled_inner
def _note(sight: Sight, line: int, left: float, right: float, seen: Array, count: int) -> int:
    corner = sight.next_corner[line, max(0, int(np.ceil(left - ON_SIDE)))]
    while (
        corner < len(sight.corners)
        and sight.corners[corner, 1] == line
        and sight.corners[corner, 0] <= right + ON_SIDE
    ):
        seen[count], count, corner = corner, min(count + 1, len(seen) - 1), corner + 1
    return count


@compiled_inner
def _along_line(sight: Sight, x: float, line: int, seen: Array) -> int:
    """The corners on the row line through the point, as far as one side of it stays free."""
    left = right = x
    for row in (line - 1, line):
        for column in (int(np.floor(x - ON_SIDE)), int(np.floor(x + ON_SIDE))):
            if _free(sight, row, column):
                left = min(left, sight.run_start[row, column])
                right = max(right, sight.run_stop[row, column])
    return int(_note(sight, line, left, right, seen, 0))


@compiled_inner
def _sweep(
    sight: Sight, x: float, y: float, way: int, wedges: Array, seen: Array, count: int
) -> int:
    """Add the corners seen up (`way` 1) or down (-1) axis 1. A wedge is a line and two slopes."""
    row, top = int(np.floor(y + way * ON_SIDE)), 0
    for column in (int(np.floor(x - ON_SIDE)), int(np.floor(x + ON_SIDE))):
        if top == 0 and _free(sight, row, column):
            line = row + (way > 0)
            wedges[0, 0], top = line, 1
            wedges[0, 1] = (sight.run_start[row, column] - x) / abs(line - y)
            wedges[0, 2] = (sight.run_stop[row, column] - x) / abs(line - y)
    while top:
        top -= 1
        line, low, high = int(wedges[top, 0]), wedges[top, 1], wedges[top, 2]
        near, row = abs(line - y), line - (way < 0)
        count = _note(sight, line, x + low * near, x + high * near, seen, count)
        column = max(0, int(np.floor(x + low * near)))
        while 0 <= row < len(sight.blocked) and column < sight.blocked.shape[1]:
            first, stop = sight.run_start[row, column] - x, sight.run_stop[row, column] - x
            if first > high * near:
                break
            if not sight.blocked[row, column]:
                left = max(low, first / near, first / (near + 1))
                right = min(high, stop / near, stop / (near + 1))
                # A wedge of no width could squeeze between two cells; it only grazes a corner.
                if right - left > _NARROWEST:
                    wedges[top, 0], wedges[top, 1], wedges[top, 2] = line + way, left, right
                    top += 1
            column = sight.run_stop[row, column]
    return count


@compiled
def sweep_room(sight: Sight) -> tuple[Array, Array]:
    """The `wedges` and `seen` that `look_around` works in."""
    wedges = np.empty((len(sight.corners) + sight.blocked.shape[1] + 8, 3))
    return wedges, np.empty(2 * len(sight.corners) + 8, np.int32)


@compiled_inner
def look_around(sight: Sight, x: float, y: float, wedges: Array, seen: Array) -> int:
    """List the corners that a point sees, and return their number."""
    count = _along_line(sight, x, int(y), seen) if y == np.floor(y) else 0
    count = _sweep(sight, x, y, 1, wedges, seen, count)
    return int(_sweep(sight, x, y, -1, wedges, seen, count))


@compiled
def visible_corners(
    sight: Sight, points: Array, signs: Array, spacing: Array, taut: bool
) -> tuple[Array, Array, Array]:
    """For points `(n, 2)`: how many corners each sees, which, and how far away.

    If `taut`, only lines that a taut path could bend from: those that graze the corner, and that
    graze the point too where it is a corner, with one of `signs` that is not 0.
    """
    counts = np.zeros(len(points), np.int64)
    nodes = np.empty(64, np.int32)
    costs = np.empty(64)
    used = 0
    wedges, seen = sweep_room(sight)
    for n in range(len(points)):
        x, y = points[n, 0], points[n, 1]
        y = np.floor(y + 0.5) if abs(y - np.floor(y + 0.5)) <= ON_SIDE else y
        count = look_around(sight, x, y, wedges, seen)
        while used + count > len(nodes):
            nodes, costs = grown(nodes), grown(costs)
        for corner in seen[:count]:
            dx, dy = sight.corners[corner, 0] - x, sight.corners[corner, 1] - y
            slant = dx * dy if min(abs(dx), abs(dy)) > ON_SIDE else 0.0
            if not taut or (slant * sight.signs[corner] <= 0 and slant * signs[n] <= 0):
                nodes[used], costs[used] = corner, np.hypot(dx * spacing[0], dy * spacing[1])
                used, counts[n] = used + 1, counts[n] + 1
    return counts, nodes[:used], costs[:used]
