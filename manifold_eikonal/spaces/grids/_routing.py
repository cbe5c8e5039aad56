"""The dense graph of a grid: as fine as the grid wherever it has a feature."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.graphs import (
    Lattice,
    Layout,
    directions,
    fine_blocks,
    in_three_axes,
    priority,
    unit_volume,
)
from manifold_eikonal.spaces.grids.geometries import SYMMETRIC, Medium, measure_lines
from manifold_eikonal.spaces.obstacles import Obstacles

# For each dimension: the most coarse nodes, the most fine ones, and the directions at a node.
_COARSE_NODES = {2: 90_000, 3: 45_000}
_MOST_FINE_NODES = {2: 16_000_000, 3: 6_000_000}
_DIRECTIONS = {2: 72, 3: 145}
# Under a tensor: the `priority` up to which offsets are used, and the steps in the longest.
_OWN_OFFSETS = {2: (17, 24), 3: (11, 6)}
_FINE_EDGES = 16_000_000


class Blueprint(NamedTuple):
    """A lattice has `factors` steps to a cell on each axis, and `stride` steps to a coarse edge."""

    factors: list[int]
    stride: int
    fine: Array | None


def subdivision(shape: Sequence[int], cell: Array, nodes: int, obstructed: bool) -> list[int]:
    """Into how many steps to cut each side of a `cell`, for about square steps and up to about
    `nodes` nodes."""
    best, step = np.ones(len(shape), int), float(cell.max())
    while True:
        step /= 1.02
        factors = np.floor(cell / step).astype(int)
        # With an even factor, nodes would lie on the sides of blocked cells.
        factors = (factors - (obstructed & (factors % 2 == 0))).clip(1)
        if (factors * shape).prod() > 1.1 * nodes:
            return list(best.tolist())
        best = factors


def is_too_large_for_every_node(shape: Sequence[int]) -> bool:
    return math.prod(shape) > _COARSE_NODES[len(shape)]


def blueprint(
    features: Array, cell: Array, wraps: Array, obstructed: bool, fewest_nodes: int
) -> Blueprint:
    """Choose the lattice. Too many `features` are an error."""
    dim, most, whole = features.ndim, _COARSE_NODES[features.ndim], [1] * features.ndim
    if not is_too_large_for_every_node(features.shape):
        # Oblong cells leave wide gaps between the directions.
        square = features.size * (cell / cell.min() / 1.5).clip(1).prod()
        nodes = int(min(most, max(fewest_nodes, square)))
        return Blueprint(subdivision(features.shape, cell, nodes, obstructed), stride=1, fine=None)
    stride = 2
    while math.prod(-(-size // stride) + 1 for size in features.shape) > most:
        stride += 1
    if not features.any():
        return Blueprint(whole, stride, fine=None)
    fine = fine_blocks(features, stride, wraps)
    count = int(fine.mean() * features.size)
    if count > _MOST_FINE_NODES[dim]:
        raise InputError(
            f"The grid has sharp detail at about {count:,} nodes, and the limit is "
            f"{_MOST_FINE_NODES[dim]:,}. Crop it (window=), thin it (stride=) or smooth it."
        )
    return Blueprint(whole, stride, fine)


def _first_directions(metric: Array, count: int) -> Array:
    """The `count` offsets that are needed first in this metric, and their equals."""
    dim, sides = len(metric), np.sqrt(metric.diagonal())
    reach = (2 * count ** (1 / dim) / (dim - 1) * np.exp(np.log(sides).mean()) / sides).clip(
        1, 128 // (dim - 1) ** 2
    )
    offsets, scaled = directions(np.ceil(reach).astype(int).tolist()), unit_volume(metric)
    priorities = np.concatenate([priority(scaled, offset) for offset in offsets])
    chosen: Array = offsets[priorities <= np.sort(priorities)[:count][-1] * (1 + 1e-9)]
    return chosen


def _own_directions(
    layout: Layout, metric_at: Callable[[Array], Array], always: Array | None
) -> tuple[Array, Callable[[Array, Array], Array]]:
    """The offsets that any coarse node may need, and the test of which nodes do."""
    coarse, (most, reach) = layout.masks()[0], _OWN_OFFSETS[len(layout.shape)]
    metrics = unit_volume(metric_at(np.argwhere(coarse)))
    offsets = directions([min(reach, max(1, size // layout.stride // 2)) for size in layout.shape])
    shared = set() if always is None else set(map(tuple, always.tolist()))

    def wanted(nodes: Array, offset: Array) -> Array:
        everywhere = tuple(offset.tolist()) in shared
        return np.ones(len(nodes), bool) if everywhere else priority(metrics, offset) <= most

    return offsets, wanted


def fine_directions(fine: Array, stride: int) -> int:
    """Fewer as the fine nodes grow in number; shortening makes up for it."""
    dim, nodes = fine.ndim, max(1, int(fine.sum()) * stride**fine.ndim)
    return max(3**dim // 2, min(_DIRECTIONS[dim] // 3, _FINE_EDGES // nodes))


def grid_layout(own: Layout, design: Blueprint, obstacles: Obstacles | None) -> Layout:
    """The lattice over a grid whose own nodes are laid out as `own`."""
    factor, free = np.array(design.factors), None
    shape = tuple(((np.array(own.shape) - 1 + own.wraps) * factor + 1 - own.wraps).tolist())
    if obstacles is not None:
        cells = [
            (np.arange(n) + cuts // 2) // cuts % size
            for n, size, cuts in zip(shape, own.shape, factor, strict=True)
        ]
        free = ~obstacles.blocked[np.ix_(*cells)]
    return Layout(
        own.low,
        step=own.step / factor,
        shape=shape,
        wraps=own.wraps,
        free=free,
        stride=design.stride,
        fine=design.fine,
    )


def grid_lattice(
    medium: Medium,
    layout: Layout,
    factor: Array,
    obstacles: Obstacles | None,
    metric_at: Callable[[Array], Array] | None = None,
    count: int | None = None,
) -> Lattice:
    """With `metric_at`, which is in lattice steps, each node has the directions that suit it.
    Otherwise all have the same, of which there may be a given `count`."""
    dim, corners = len(layout.shape), None
    if obstacles is not None and dim == 2:
        corners = (obstacles.convex_corners()[0] - 0.5) * factor % layout.shape

    def there_and_back(start: Array, stop: Array) -> Array:
        lengths = np.empty((2, len(start)))
        measure_lines(medium, in_three_axes(start / factor), in_three_axes(stop / factor), lengths)
        return lengths

    def measure(start: Array, stop: Array) -> Any:
        return there_and_back(start, stop)[0]

    xx, xy, yy, zz, xz, yz = np.median(medium.reference_metric, (0, 1))
    metric = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])[:dim, :dim]
    metric /= np.outer(factor, factor)
    few = None
    if layout.fine is not None:
        few = _first_directions(metric, fine_directions(layout.fine, layout.stride))
    if metric_at is not None:
        offsets, wanted = _own_directions(layout, metric_at, few)
        return Lattice(layout, measure, offsets, fine_offsets=few, corners=corners, wanted=wanted)
    offsets = _first_directions(metric, count or _DIRECTIONS[dim])
    return Lattice(
        layout,
        measure,
        offsets,
        few,
        corners,
        there_and_back=None if medium.law == SYMMETRIC else there_and_back,
    )
