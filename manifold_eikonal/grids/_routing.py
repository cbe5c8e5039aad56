"""The dense graph of a grid: as fine as the grid wherever it has a feature."""

import math
from typing import NamedTuple

import numpy as np

from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import InputError
from manifold_eikonal.graphs import Lattice, Layout, directions, fine_blocks, in_three_axes
from manifold_eikonal.grids._lines import Medium, measure_lines
from manifold_eikonal.obstacles import Obstacles

# For each dimension: the most coarse nodes, the most fine ones, and the directions at a node.
_COARSE_NODES = {2: 90_000, 3: 45_000}
_MOST_FINE_NODES = {2: 16_000_000, 3: 6_000_000}
_DIRECTIONS = {2: 88, 3: 145}
_FINE_EDGES = 16_000_000


class Blueprint(NamedTuple):
    """A grid's lattice has `factor` steps to a cell, and `stride` steps to a coarse edge."""

    factor: int
    stride: int
    fine: Array | None


def blueprint(features: Array, wraps: Array, obstructed: bool, strict: bool) -> Blueprint:
    """Choose the lattice. Too many `features` are an error if `strict`, or else passed over."""
    dim, most = features.ndim, _COARSE_NODES[features.ndim]
    if features.size <= most:
        factor = int((0.75 * most / features.size) ** (1 / dim))
        # With an even factor, nodes would lie on the sides of blocked cells.
        return Blueprint(max(1, factor - (obstructed and factor % 2 == 0)), 1, None)
    stride = 2
    while math.prod(-(-size // stride) + 1 for size in features.shape) > most:
        stride += 1
    if not features.any():
        return Blueprint(1, stride, None)
    fine = fine_blocks(features, stride, wraps)
    count = int(fine.mean() * features.size)
    if count <= _MOST_FINE_NODES[dim]:
        return Blueprint(1, stride, fine)
    if strict:
        raise InputError(
            f"The grid has sharp detail at about {count:,} nodes, and the limit is "
            f"{_MOST_FINE_NODES[dim]:,}. Crop it (window=), thin it (stride=) or smooth it."
        )
    return Blueprint(1, stride, None)


def _nearest_directions(metric: Array, count: int) -> Array:
    """The `count` offsets that are shortest on the ground, and those to the nearest nodes."""
    dim = len(metric)
    sides = np.sqrt(metric.diagonal())
    reach = (1.3 * count ** (1 / dim) * np.exp(np.log(sides).mean()) / sides).clip(1, 48 // dim)
    offsets = directions(np.ceil(reach).astype(int).tolist())
    squares = np.einsum("ni,ij,nj->n", offsets, metric, offsets) * (np.abs(offsets).max(1) > 1)
    # Whole shells, so that no direction is favoured.
    chosen: Array = offsets[squares <= np.sort(squares)[:count][-1] * (1 + 1e-9)]
    return chosen


def fine_directions(design: Blueprint, dim: int) -> int:
    """Fewer as the fine nodes grow in number; shortening makes up for it."""
    nodes = 1 if design.fine is None else max(1, int(design.fine.sum()) * design.stride**dim)
    return max(3**dim // 2, min(_DIRECTIONS[dim] // 3, _FINE_EDGES // nodes))


def grid_lattice(
    medium: Medium, design: Blueprint, layout: Layout, obstacles: Obstacles | None
) -> Lattice:
    """`layout` has the grid's own nodes."""
    factor, dim = design.factor, len(layout.shape)
    shape = tuple(
        ((np.array(layout.shape) - 1 + layout.wraps) * factor + 1 - layout.wraps).tolist()
    )
    free = corners = None
    if obstacles is not None:
        cells = [
            (np.arange(n) + factor // 2) // factor % size
            for n, size in zip(shape, layout.shape, strict=True)
        ]
        free = ~obstacles.blocked[np.ix_(*cells)]
        if dim == 2:
            corners = (obstacles.convex_corners()[0] - 0.5) * factor % shape

    def measure(start: Array, stop: Array) -> Array:
        lengths = np.empty(len(start))
        measure_lines(medium, in_three_axes(start / factor), in_three_axes(stop / factor), lengths)
        return lengths

    xx, xy, yy, zz = np.median(medium.ground, (0, 1))
    metric = np.array([[xx, xy, 0], [xy, yy, 0], [0, 0, zz]])[:dim, :dim]
    offsets = _nearest_directions(metric, _DIRECTIONS[dim])
    few = None if design.fine is None else _nearest_directions(metric, fine_directions(design, dim))
    finer = Layout(
        layout.low, layout.step / factor, shape, layout.wraps, free, design.stride, design.fine
    )
    return Lattice(finer, measure, offsets, few, corners)
