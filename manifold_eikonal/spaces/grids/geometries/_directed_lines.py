"""The times along a straight line over a directed grid, there and back, cell by cell."""

import numpy as np

from manifold_eikonal._core import Array, Vector, compiled_inline, compiled_inner
from manifold_eikonal.spaces.grids.geometries._medium import (
    GAUSS,
    LEAST_MARGIN,
    Medium,
    level_length,
    spline_basis,
    value_at,
)
from manifold_eikonal.spaces.obstacles import first_crossing


@compiled_inline
def _flow_at(medium: Medium, x: float, y: float) -> Vector:
    """The three parts of a wind. Where they are splines throughout, they share their weights."""
    if len(medium.nodes):
        return (
            value_at(medium, x, y, 0.0, 0),
            value_at(medium, x, y, 0.0, 1),
            value_at(medium, x, y, 0.0, 2),
        )
    x = x % medium.period if medium.period else x
    i, j = (
        max(0, min(int(x), int(medium.last[0]) - 1)),
        max(0, min(int(y), int(medium.last[1]) - 1)),
    )
    across, along, table = spline_basis(x - i), spline_basis(y - j), medium.coefficients
    # Unsigned indices spare the test for negative ones.
    rows, first, second, third = int(medium.last[0]) + 3, 0.0, 0.0, 0.0
    for a in range(4):
        for b in range(4):
            weight, column = across[a] * along[b], np.uint64(j + b)
            first += weight * table[np.uint64(i + a), column, 0]
            second += weight * table[np.uint64(i + a + rows), column, 0]
            third += weight * table[np.uint64(i + a + 2 * rows), column, 0]
    return first, second, third


@compiled_inner
def _over_ground(medium: Medium, x: float, y: float, v: Vector) -> tuple[float, float]:
    """A step's parts along the first axis and across it, in lengths."""
    side = level_length(medium, x, y, 0.0, (1.0, 0.0, 0.0))
    across = level_length(medium, x, y, 0.0, (0.0, 1.0, 0.0))
    lean = (level_length(medium, x, y, 0.0, (1.0, 1.0, 0.0)) ** 2 - side**2 - across**2) / 2
    lean = lean / side if side > 1e-6 * across else 0.0
    return side * v[0] + lean * v[1], float(np.sqrt(max(0.0, across**2 - lean**2))) * v[1]


@compiled_inner
def flight_times(medium: Medium, a: Vector, v: Vector) -> tuple[float, float]:
    """The twin of `WindGeometry.cost_under`."""
    (tx, dx), (ty, dy) = first_crossing(a[0], v[0]), first_crossing(a[1], v[1])
    t, even, odd, (east, north) = 0.0, 0.0, 0.0, _over_ground(medium, a[0], a[1], v)
    while t < 1:
        ahead = min(tx, ty, 1.0)
        span = ahead - t
        for side in range(2 if span > 1e-12 else 0):
            share = t + span * (0.5 + (2 * side - 1) * GAUSS)
            x, y = a[0] + share * v[0], a[1] + share * v[1]
            if medium.curvature:
                east, north = _over_ground(medium, x, y, v)
            u, w, slowness = _flow_at(medium, x, y)
            push, margin = u * east + w * north, max(LEAST_MARGIN, 1 - u * u - w * w)
            weight = span / 2 * slowness / margin
            even += weight * np.sqrt(push * push + margin * (east * east + north * north))
            odd += weight * push
        t = ahead
        tx, ty = tx + dx if tx == t else tx, ty + dy if ty == t else ty
    return even - odd, even + odd


@compiled_inline
def _friction_level(medium: Medium, x: float, y: float) -> tuple[int, float]:
    """The row of the paces below the friction at a point, and its share of the way to the next."""
    last = medium.paces.shape[1] - 1
    if last == 0:
        return 0, 0.0
    friction = (value_at(medium, x, y, 0.0, 1) - medium.frictions[0]) / medium.frictions[1]
    level = min(int(np.sqrt(max(0.0, friction)) * last), last - 1)
    return level, (friction * last**2 - level**2) / (2 * level + 1)


@compiled_inline
def _walking_time(
    paces: Array, layer: int, level: int, share: float, run: float, rise: float
) -> float:
    """The twin of `PaceTable.__call__`, in one layer."""
    size, (_, levels, knots) = run + abs(rise), paces.shape
    place = (rise / (size + 1e-300) + 1) / 2 * (knots - 1)
    k, above = min(int(place), knots - 2), min(level + 1, levels - 1)
    low, high = paces[layer, level, k], paces[layer, level, k + 1]
    low += share * (paces[layer, above, k] - low)
    high += share * (paces[layer, above, k + 1] - high)
    return float(size * (low + (place - k) * (high - low)))


@compiled_inner
def _steepness(medium: Medium, x: float, y: float) -> float:
    """The grade at a point, in layers of the paces."""
    height, h = value_at(medium, x, y, 0.0, 0), 1e-5
    first = (value_at(medium, x + h, y, 0.0, 0) - height) / h
    second = (value_at(medium, x, y + h, 0.0, 0) - height) / h
    side = _over_ground(medium, x, y, (1.0, 0.0, 0.0))[0]
    lean, across = _over_ground(medium, x, y, (0.0, 1.0, 0.0))
    grade = np.hypot(first / side, (second - lean * first / side) / across)
    return float(min(grade / medium.grade_step, len(medium.paces) - 1.0))


@compiled_inner
def walking_times(medium: Medium, a: Vector, v: Vector) -> tuple[float, float]:
    (tx, dx), (ty, dy) = first_crossing(a[0], v[0]), first_crossing(a[1], v[1])
    t, there, back, run = 0.0, 0.0, 0.0, level_length(medium, a[0], a[1], 0.0, v)
    start = value_at(medium, a[0], a[1], 0.0, 0)
    while t < 1:
        ahead = min(tx, ty, 1.0)
        span, middle = ahead - t, (t + ahead) / 2
        x, y = a[0] + middle * v[0], a[1] + middle * v[1]
        if span > 1e-12:
            run = level_length(medium, x, y, 0.0, v) if medium.curvature else run
            centre = value_at(medium, x, y, 0.0, 0)
            stop = value_at(medium, a[0] + ahead * v[0], a[1] + ahead * v[1], 0.0, 0)
            # Gauss's rule on the parabola through the three heights.
            for side in (-GAUSS, GAUSS):
                rise = stop - start + 4 * side * (start + stop - 2 * centre)
                u, w, paces = x + side * span * v[0], y + side * span * v[1], medium.paces
                level, share = _friction_level(medium, u, w)
                steepness = _steepness(medium, u, w) if len(paces) > 1 else 0.0
                for layer in range(int(steepness), min(int(steepness) + 2, len(paces))):
                    weight = (1 - abs(steepness - layer)) / 2
                    there += weight * _walking_time(paces, layer, level, share, span * run, rise)
                    back += weight * _walking_time(paces, layer, level, share, span * run, -rise)
            start = stop
        t = ahead
        tx, ty = tx + dx if tx == t else tx, ty + dy if ty == t else ty
    return there, back
