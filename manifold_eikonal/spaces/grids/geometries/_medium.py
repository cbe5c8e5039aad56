"""A grid in compiled loops: its values, and a line's length. Points are in nodes, on three axes."""

from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array, Vector, compiled_inline, compiled_inner
from manifold_eikonal.spaces.grids.geometries._interpolant import FREE, SMOOTH
from manifold_eikonal.spaces.obstacles import first_crossing

GAUSS = 0.5 / 3**0.5
# How a step's cost follows from the values.
SYMMETRIC, WIND, WALKING = 0, 1, 2
# The least 1 - (wind / own speed)² that a spline's overshoot can make.
LEAST_MARGIN = 1e-4


class Medium(NamedTuple):
    """A grid as the compiled loops see it; see `Interpolant`. Arrays that are not needed are empty.

    `reference_metric` `(m, m, 6)` is in node steps (xx, xy, yy, zz, xz, yz) over the box, which is
    `last`
    nodes wide. Axis 0 repeats after `period` nodes, unless that is 0. Below a planet's surface,
    level steps are `shrinking[0] - z * shrinking[1]` times as long. The `parts` of a tensor's
    square root follow each other along axis 0 of `coefficients` and of `nodes`, as do an
    image's channels and the parts of a directed `law`. A level step at a height h is `1 + h * lift`
    times as long. `paces`, `frictions` and `grade_step` are those of a `PaceTable`.
    """

    coefficients: Array
    nodes: Array
    flags: Array
    blocked: Array
    reference_metric: Array
    last: Vector
    curvature: float
    lift: float
    shrinking: tuple[float, float]
    period: int
    is_height: bool
    is_creased: bool
    parts: int
    law: int
    paces: Array
    frictions: tuple[float, float]
    grade_step: float


@compiled_inline
def spline_basis(t: float) -> tuple[float, float, float, float]:
    s = 1 - t
    return s**3 / 6, (4 - 6 * t * t + 3 * t**3) / 6, (4 - 6 * s * s + 3 * s**3) / 6, t**3 / 6


@compiled_inline
def _twist(medium: Medium, i: int, j: int) -> float:
    """Below 0 if a 2-D cell is creased from its first corner, and 0 if it is not creased."""
    flags, nodes = medium.flags, medium.nodes
    if not (
        flags[i, j, 0] & flags[i + 1, j, 0] & flags[i, j + 1, 0] & flags[i + 1, j + 1, 0] & FREE
    ):
        return 0.0
    return float(nodes[i, j, 0] + nodes[i + 1, j + 1, 0] - nodes[i + 1, j, 0] - nodes[i, j + 1, 0])


@compiled_inline
def value_at(medium: Medium, x: float, y: float, z: float, part: int) -> float:
    """The height, the slowness, or a part of the tensor's square root."""
    x = x % medium.period if medium.period else x
    i = max(0, min(int(x), int(medium.last[0]) - 1))
    j = max(0, min(int(y), int(medium.last[1]) - 1))
    k = max(0, min(int(z), int(medium.last[2]) - 1))
    u, v, w, solid = x - i, y - j, z - k, medium.last[2] > 0
    linear, share = 0.0, 1.0
    if len(medium.nodes):
        total = used = share = 0.0
        first = i + part * len(medium.flags)
        for corner in range(8 if solid else 4):
            a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
            weight = (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w)
            flag = medium.flags[i + a, j + b, k + c]
            share += weight * (flag & SMOOTH)
            weight *= 1.0 if flag & FREE else 1e-12
            total, used = total + weight * medium.nodes[first + a, j + b, k + c], used + weight
        linear = total / used
        if medium.is_creased:
            twist = _twist(medium, i, j)
            linear += twist * ((min(u, v) if twist < 0 else max(0.0, u + v - 1)) - u * v)
        if share == 0:
            return linear
    across, along, deep, smooth, table = (
        spline_basis(u),
        spline_basis(v),
        spline_basis(w),
        0.0,
        medium.coefficients,
    )
    i += part * (int(medium.last[0]) + 3)
    for c in range(4 if solid else 1):
        plane = 0.0
        for a in range(4):
            row = along[0] * table[i + a, j, k + c] + along[1] * table[i + a, j + 1, k + c]
            row += along[2] * table[i + a, j + 2, k + c] + along[3] * table[i + a, j + 3, k + c]
            plane += across[a] * row
        smooth += plane * deep[c] if solid else plane
    smooth = smooth if medium.is_height or medium.parts > 1 else np.exp(smooth / 2)
    return float(linear + share * (smooth - linear))


@compiled_inner
def _tensor_length(medium: Medium, x: float, y: float, z: float, v: Vector) -> float:
    g = medium.reference_metric
    a, b = v[0] * np.sqrt(g[0, 0, 0]), v[1] * np.sqrt(g[0, 0, 2])
    first = second = third = 0.0
    c = v[2] * np.sqrt(g[0, 0, 3])
    for part in range(medium.parts):
        # In the order xx, xy, yy, xz, yz, zz.
        entry = value_at(medium, x, y, z, part)
        first += entry * (a if part == 0 else b if part == 1 else c if part == 3 else 0.0)
        second += entry * (a if part == 1 else b if part == 2 else c if part == 4 else 0.0)
        third += entry * (a if part == 3 else b if part == 4 else c if part == 5 else 0.0)
    return float(np.sqrt(first * first + second * second + third * third))


@compiled_inner
def _crease_crossing(medium: Medium, x: float, y: float, v: Vector) -> float:
    """The share of v from (x, y) at which the line meets the crease of that point's cell."""
    x = x % medium.period if medium.period else x
    i = max(0, min(int(x), int(medium.last[0]) - 1))
    j = max(0, min(int(y), int(medium.last[1]) - 1))
    twist = _twist(medium, i, j)
    if twist == 0:
        return np.inf
    return (y - j - x + i) / (v[0] - v[1]) if twist < 0 else (1 - x + i - y + j) / (v[0] + v[1])


@compiled_inline
def level_length(medium: Medium, x: float, y: float, z: float, v: Vector) -> float:
    g = medium.reference_metric
    total = 0.0
    level = (medium.shrinking[0] - z * medium.shrinking[1]) ** 2
    x = (x % medium.period if medium.period else x) / medium.last[0] * (g.shape[0] - 1)
    y = y / medium.last[1] * (g.shape[1] - 1)
    i, j = max(0, min(int(x), g.shape[0] - 2)), max(0, min(int(y), g.shape[1] - 2))
    for a in range(min(2, g.shape[0])):
        for b in range(min(2, g.shape[1])):
            m, n = i + a, j + b
            square = g[m, n, 0] * v[0] ** 2 + 2 * g[m, n, 1] * v[0] * v[1] + g[m, n, 2] * v[1] ** 2
            total += abs((1 - a - x + i) * (1 - b - y + j)) * (
                level * square
                + v[2] * (g[m, n, 3] * v[2] + 2 * (g[m, n, 4] * v[0] + g[m, n, 5] * v[1]))
            )
    return float(np.sqrt(max(0.0, total)))


@compiled_inline
def _squared_rises(start: float, centre: float, stop: float) -> tuple[float, float]:
    """The squared slopes, at Gauss's two points, of the parabola through three heights."""
    rise, bow = stop - start, 4 * GAUSS * (start + stop - 2 * centre)
    return (rise - bow) ** 2, (rise + bow) ** 2


@compiled_inner
def symmetric_length(medium: Medium, a: Vector, v: Vector) -> float:
    """Of the line from a along v, whatever obstacles it meets."""
    (tx, dx) = first_crossing(a[0], v[0])
    (ty, dy) = first_crossing(a[1], v[1])
    (tz, dz) = first_crossing(a[2], v[2])
    t, total, run = 0.0, 0.0, level_length(medium, a[0], a[1], a[2], v)
    start = value_at(medium, a[0], a[1], a[2], 0) if medium.is_height else 0.0
    while t < 1:
        ahead = min(tx, ty, tz, 1.0)
        if medium.is_creased:
            middle = (t + ahead) / 2
            crease = middle + _crease_crossing(
                medium, a[0] + middle * v[0], a[1] + middle * v[1], v
            )
            ahead = crease if t + 1e-9 < crease < ahead - 1e-9 else ahead
        span, middle = ahead - t, (t + ahead) / 2
        x, y, z = a[0] + middle * v[0], a[1] + middle * v[1], a[2] + middle * v[2]
        if medium.curvature:
            run = level_length(medium, x, y, z, v)
        if span > 1e-12 and medium.is_height:
            centre = value_at(medium, x, y, z, 0)
            e, f, g = span / 2 * v[0], span / 2 * v[1], span / 2 * v[2]
            stop = value_at(medium, x + e, y + f, z + g, 0)
            early, late = _squared_rises(start, centre, stop)
            for part in range(1, medium.parts):
                more = _squared_rises(
                    value_at(medium, x - e, y - f, z - g, part),
                    value_at(medium, x, y, z, part),
                    value_at(medium, x + e, y + f, z + g, part),
                )
                early, late = early + more[0], late + more[1]
            flat = (span * run * (1 + centre * medium.lift)) ** 2
            total += (np.sqrt(flat + early) + np.sqrt(flat + late)) / 2
            start = stop
        elif span > 1e-12:
            e, f, g = span * GAUSS * v[0], span * GAUSS * v[1], span * GAUSS * v[2]
            if medium.parts > 1:
                both = _tensor_length(medium, x - e, y - f, z - g, v)
                both += _tensor_length(medium, x + e, y + f, z + g, v)
            else:
                both = value_at(medium, x - e, y - f, z - g, 0) + value_at(
                    medium, x + e, y + f, z + g, 0
                )
                both *= run
            total += span * both / 2
        t = ahead
        tx = tx + dx if tx == t else tx
        ty = ty + dy if ty == t else ty
        tz = tz + dz if tz == t else tz
    return total
