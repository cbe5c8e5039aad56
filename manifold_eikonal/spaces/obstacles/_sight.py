"""Whether a straight line is clear. Points are in cells: cell i spans i to i + 1."""

import numpy as np

from manifold_eikonal._core import Array, Vector, compiled_inner

# In cells: how near to a cell's side a point counts as on it.
ON_SIDE = 1e-7
# Of the eight cells round a point, the bits of those on the lower side of each axis.
_LOWER = (0b01010101, 0b00110011, 0b00001111)


@compiled_inner
def _is_free(blocked: Array, wraps: bool, i: int, j: int, k: int) -> bool:
    i = i % blocked.shape[0] if wraps else i
    inside = 0 <= i < blocked.shape[0] and 0 <= j < blocked.shape[1] and 0 <= k < blocked.shape[2]
    return inside and not blocked[i, j, k]


@compiled_inner
def _passable(blocked: Array, wraps: bool, a: Vector, v: Vector, t: float) -> bool:
    """Whether free cells that share faces lead through the point a + t v."""
    x, y, z = a[0] + t * v[0], a[1] + t * v[1], a[2] + t * v[2]
    low = (int(np.floor(x - ON_SIDE)), int(np.floor(y - ON_SIDE)), int(np.floor(z - ON_SIDE)))
    high = (int(np.floor(x + ON_SIDE)), int(np.floor(y + ON_SIDE)), int(np.floor(z + ON_SIDE)))
    if low == high:
        return bool(_is_free(blocked, wraps, low[0], low[1], low[2]))
    free = 0
    for bit in range(8):
        i, j = high[0] if bit & 1 else low[0], high[1] if bit & 2 else low[1]
        free |= _is_free(blocked, wraps, i, j, high[2] if bit & 4 else low[2]) << bit
    reached = after = free
    for axis in range(3):
        if abs(v[axis]) > 2 * ON_SIDE:
            reached &= _LOWER[axis] if v[axis] > 0 else ~_LOWER[axis]
            after &= ~_LOWER[axis] if v[axis] > 0 else _LOWER[axis]
    for _ in range(3):
        for axis in range(3):
            lower, shift = reached & _LOWER[axis], 1 << axis
            reached |= (lower << shift | (reached ^ lower) >> shift) & free
    return reached & after != 0


@compiled_inner
def first_crossing(start: float, step: float) -> tuple[float, float]:
    """The share of `step` at which a coordinate next is a whole number, and the shares between."""
    if abs(step) <= 2 * ON_SIDE:
        return np.inf, np.inf
    ahead = np.floor(start + ON_SIDE) + 1 if step > 0 else np.ceil(start - ON_SIDE) - 1
    return (ahead - start) / step, 1 / abs(step)


@compiled_inner
def is_clear(blocked: Array, wraps: bool, a: Vector, b: Vector) -> bool:
    """A line may run along a blocked cell, but not between two, even where only corners touch."""
    v = (b[0] - a[0], b[1] - a[1], b[2] - a[2])
    (tx, dx) = first_crossing(a[0], v[0])
    (ty, dy) = first_crossing(a[1], v[1])
    (tz, dz) = first_crossing(a[2], v[2])
    t = 0.0
    while t < 1:
        ahead = min(tx, ty, tz, 1.0)
        if not _passable(blocked, wraps, a, v, (t + ahead) / 2):
            return False
        t = ahead
        # Crossing a single side needs no more than the two cells; only a corner can pinch.
        sides = near_end = 0
        for axis in range(3):
            place = a[axis] + t * v[axis]
            sides += abs(place - np.floor(place + 0.5)) <= ON_SIDE
            near_end += (1 - t) * abs(v[axis]) <= 2 * ON_SIDE
        if near_end == 3:
            break
        if sides > 1 and not _passable(blocked, wraps, a, v, t):
            return False
        tx = tx + dx if tx == t else tx
        ty = ty + dy if ty == t else ty
        tz = tz + dz if tz == t else tz
    return True


@compiled_inner
def vector_at(points: Array, row: int) -> Vector:
    return points[row, 0], points[row, 1], points[row, 2]


@compiled_inner
def mark_clear(blocked: Array, wraps: bool, start: Array, stop: Array, clear: Array) -> None:
    for n in range(len(start)):
        clear[n] = is_clear(blocked, wraps, vector_at(start, n), vector_at(stop, n))


@compiled_inner
def mark_corners(blocked: Array, wraps: bool, starts: Array, points: Array, corner: Array) -> None:
    """Mark the vertices of polylines that a line through fewer of them must keep to stay clear."""
    for line in range(len(starts) - 1):
        kept = starts[line]
        for n in range(starts[line] + 1, starts[line + 1] - 1):
            onward = vector_at(points, n + 1)
            corner[n] = not (
                is_clear(blocked, wraps, vector_at(points, n - 1), onward)
                and is_clear(blocked, wraps, vector_at(points, kept), onward)
            )
            kept = n if corner[n] else kept
