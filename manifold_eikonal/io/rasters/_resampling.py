"""Putting uneven and rotated grids on even axes, which is what the solver needs."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

from manifold_eikonal._core import Array, DataWarning, warn
from manifold_eikonal.spaces import check_grid_shape, filled_from_nearest

# Resampling makes a grid finer only while it stays below this many nodes.
_AMPLE_NODES = 4_000_000


def is_even(ticks: Array) -> bool:
    """Coordinates in files are often rounded, or stored as float32."""
    even = np.linspace(ticks[0], ticks[-1], len(ticks))
    step = abs(even[1] - even[0])
    rounding = np.abs(ticks).max() * 1.2e-7 * np.array_equal(ticks, ticks.astype(np.float32))
    return bool(np.abs(ticks - even).max() <= max(0.01 * step, min(rounding, 0.4 * step)))


def _even_count(ticks: Array, most: int) -> int:
    """If it can, a number of even nodes that has all the given ones among them."""
    gaps, shares = np.diff(ticks), (ticks - ticks[0]) / np.ptp(ticks)
    fewest = math.ceil(np.ptp(ticks) / max(gaps.min(), np.ptp(ticks) / most) - 1e-3)
    for cells in range(fewest, min(most, 8 * fewest, fewest + 512) + 1):
        if np.abs(shares * cells - np.rint(shares * cells)).max() < 1e-3:
            return cells + 1
    return min(most, fewest * (1 if gaps.max() < 1.5 * gaps.min() else 2)) + 1


def evened(
    values: Array, ticks: list[Array], smooth: bool, are_speeds: bool
) -> tuple[Array, list[Array]]:
    """Between nodes it is linear or, if `smooth`, a cubic that cannot overshoot.

    Across a contrast of speeds the slowness is linear, as it is on an even grid.
    """
    uneven, ticks = [k for k, own in enumerate(ticks) if not is_even(own)], list(ticks)
    growth = max(2.0, _AMPLE_NODES / values.size) ** (1 / max(1, len(uneven)))
    for axis in uneven:
        given, blocked = ticks[axis], np.isnan(values)
        count = _even_count(given, min(int(growth * len(given)), max(2**16, 4 * len(given))))
        ticks[axis] = even = np.linspace(given[0], given[-1], count)
        check_grid_shape(tuple(map(len, ticks)), (2, 3))
        if even[1] - even[0] > 1.01 * np.diff(given).min():
            warn(
                f"Coordinate {axis} is resampled in steps of {even[1] - even[0]:.3g}, which "
                f"blurs its closest nodes, {np.diff(given).min():.3g} apart. A window= keeps more.",
                DataWarning,
            )
        known = filled_from_nearest(values, blocked)
        curve = (
            scipy.interpolate.PchipInterpolator(given, known, axis)
            if smooth
            else scipy.interpolate.make_interp_spline(given, known, 1, axis=axis)
        )
        nearest = np.rint(np.interp(even, given, np.arange(len(given)))).astype(int)
        values = curve(even)
        if are_speeds:
            cell = np.searchsorted(given, even).clip(1, len(given) - 1)
            is_contrast = np.abs(np.diff(np.log(known), axis=axis)).take(cell - 1, axis) > np.log(
                1.99
            )
            slowness = scipy.interpolate.make_interp_spline(given, 1 / known, 1, axis=axis)(even)
            values = np.where(is_contrast, 1 / slowness, values)
        values = np.where(blocked.take(nearest, axis), np.nan, values)
    return values, ticks


def unturned(
    values: Array, first: Array, matrix: Array, interpolate: Callable[[Array], Array]
) -> tuple[Array, list[Array]]:
    """A north-up grid around the one whose node i lies at `first + matrix @ i`.

    `interpolate` gives values at places `(n, 2)` in nodes. What lies outside is blocked.
    """
    last = np.array(values.shape) - 1
    corners = first + np.array(list(itertools.product(*zip((0, 0), last, strict=True)))) @ matrix.T
    inverse = np.linalg.inv(matrix)
    # At half a cell, a gap one cell wide stays open.
    steps = 1 / np.linalg.norm(inverse, axis=0) / (2 if 4 * values.size < _AMPLE_NODES else 1)
    counts = np.ceil(np.ptp(corners, axis=0) / steps).clip(1, 1e9).astype(int) + 1
    check_grid_shape(tuple(counts.tolist()), (2,))
    ticks = [
        np.linspace(side.min(), side.max(), n) for side, n in zip(corners.T, counts, strict=True)
    ]
    margin, result = 0.51 * np.abs(inverse) @ steps, np.full(counts, np.nan)
    for rows in np.array_split(np.arange(counts[0]), 1 + result.size // 2**18):
        x = np.stack(np.meshgrid(ticks[0][rows], ticks[1], indexing="ij"), -1)
        place = (x - first) @ inverse.T
        node = np.rint(place).clip(0, last).astype(int)
        free = ((place >= -margin) & (place <= last + margin)).all(-1)
        free &= ~np.isnan(values[node[..., 0], node[..., 1]])
        block = np.full(free.shape, np.nan)
        block[free] = interpolate(place[free]) if free.any() else 0
        result[rows] = block
    return result, ticks
