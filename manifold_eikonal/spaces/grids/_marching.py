"""Distances to all nodes of a grid that is too large, or too solid, for a graph of many directions.

This is an any-angle search, after Theta*. Nodes are settled in order of distance. Each is reached
by a straight line from a parent some cells back, which it chooses among its neighbours' parents.
Every length is that of a real path.
"""

import math
from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import (
    Array,
    InputError,
    Vector,
    compiled,
    compiled_inner,
    in_threads,
    progress_bar,
    spans,
)
from manifold_eikonal.graphs import (
    Front,
    Layout,
    Nearest,
    Sources,
    improve,
    in_three_axes,
    new_front,
    pop,
)
from manifold_eikonal.spaces.grids.geometries import GridGeometry, Medium, line_length
from manifold_eikonal.spaces.obstacles import vector_at

MOST_MARCHED_NODES = 2**26
# In cells: how far back a parent may lie. The error falls with its square, and the time grows.
_REACH = 10.0
# How many times as far it may lie in a direction that is that much cheaper, as along a cliff.
_MOST_STRETCH = 256.0
_NODES_AT_ONCE = 2**17


class _Wave(NamedTuple):
    """Items are the grid's nodes, then the `extras` `(k, 3)`: obstacles' corners, then sources.

    An item's parent is `front.previous`, and it has an `owner` once it is settled. `corner_of`
    holds the corner, if any, in the cell that begins at each node. The grid's own cells are
    `factors` of these wide, and axis 0 repeats after `period` nodes, unless that is 0. `dearest`
    holds the highest cost of a unit step to each item, or is empty if all directions cost alike.
    """

    front: Front
    owner: Array
    shape: tuple[int, int, int]
    extras: Array
    corner_of: Array
    first_source: int
    factors: Vector
    period: int
    dearest: Array


@compiled_inner
def _length(medium: Medium, wave: _Wave, a: Vector, b: Vector) -> float:
    u, v, w = wave.factors
    return float(
        line_length(medium, (a[0] / u, a[1] / v, a[2] / w), (b[0] / u, b[1] / v, b[2] / w))
    )


@compiled_inner
def _node(wave: _Wave, i: int, j: int, k: int) -> int:
    i, (rows, columns, layers) = i % wave.period if wave.period else i, wave.shape
    inside = 0 <= i < rows and 0 <= j < columns and 0 <= k < layers
    return (i * columns + j) * layers + k if inside else -1


@compiled_inner
def _place(wave: _Wave, item: int, near: float) -> Vector:
    """In nodes, on the turn of a periodic axis that is `near`."""
    (rows, columns, layers), period = wave.shape, wave.period
    if item >= rows * columns * layers:
        x, y, z = vector_at(wave.extras, item - rows * columns * layers)
    else:
        x = item // (columns * layers) + 0.0
        y = item // layers % columns + 0.0
        z = item % layers + 0.0
    return x + period * np.rint((near - x) / period) if period else x, y, z


@compiled_inner
def _around(wave: _Wave, x: Vector, found: Array) -> int:
    """List the nodes and corners within a cell of a point, and return their number."""
    count = 0
    for i in range(math.ceil(x[0] - 1), math.floor(x[0] + 1) + 1):
        for j in range(math.ceil(x[1] - 1), math.floor(x[1] + 1) + 1):
            for k in range(math.ceil(x[2] - 1), math.floor(x[2] + 1) + 1):
                node = _node(wave, i, j, k)
                if node >= 0:
                    found[count], count = node, count + 1
                    if (
                        len(wave.corner_of)
                        and wave.corner_of[node] >= 0
                        and i <= x[0]
                        and j <= x[1]
                    ):
                        found[count], count = wave.corner_of[node], count + 1
    return count


@compiled_inner
def _reach(wave: _Wave, beside: int, parent: int, span: float) -> float:
    """How long a line may be that runs like the one, `span` long, from a parent to its child."""
    if len(wave.dearest) == 0 or span <= _REACH:
        return _REACH
    pace = (wave.front.distance[beside] - wave.front.distance[parent]) / span
    return _REACH * min(max(1.0, float(wave.dearest[beside] / (pace + 1e-300))), _MOST_STRETCH)


@compiled_inner
def _candidate(wave: _Wave, x: Vector, beside: int, slide: bool) -> int:
    """A neighbour's parent, or the node as far from `x` as that is from the neighbour."""
    parent = np.int64(wave.front.previous[beside])
    if parent < 0:
        return -1 if slide else beside
    a = _place(wave, parent, x[0])
    u, v, w = a[0] - x[0], a[1] - x[1], a[2] - x[2]
    if slide:
        b = _place(wave, beside, x[0])
        u, v, w = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    span = np.sqrt(u * u + v * v + w * w)
    reach = _reach(wave, beside, parent, span)
    if not slide and span <= reach * (2 if parent >= wave.first_source else 1):
        return int(parent)
    share = 1.0 if span <= reach else 0.55 * reach / span
    return int(
        _node(wave, round(x[0] + share * u), round(x[1] + share * v), round(x[2] + share * w))
    )


@compiled_inner
def _best_parent(
    medium: Medium, wave: _Wave, x: Vector, near: Array, tried: Array, best: float, parent: int
) -> tuple[float, int]:
    """Improve on a known way to `x`, by the parents of the settled items `near` it."""
    count, distance, first = 0, wave.front.distance, parent
    for beside in near:
        if wave.owner[beside] < 0 or distance[beside] >= best:
            continue
        b = _place(wave, beside, x[0])
        diagonal = abs(b[0] - x[0]) + abs(b[1] - x[1]) + abs(b[2] - x[2]) > 1.75
        if diagonal and beside != first and first >= 0:
            continue
        for slide in (False, True):
            other = _candidate(wave, x, beside, slide)
            fresh = other >= 0 and other != first and wave.owner[other] >= 0
            for k in range(count):
                fresh &= tried[k] != other
            if fresh and distance[other] < best:
                tried[count], count = other, count + 1
                start = _place(wave, other, x[0])
                length = distance[other] + _length(medium, wave, start, x)
                # A tie goes to the longer line, which has more directions to choose from.
                farther = parent < 0 or distance[other] < distance[parent]
                if length < best + (1e-9 * (length - distance[other]) if farther else 0.0):
                    best, parent = length, other
    return best, parent


@compiled
def _advance(medium: Medium, wave: _Wave, cutoff: float, most: int) -> int:
    """Settle up to `most` items, and return how many."""
    front = wave.front
    near, tried = np.empty(64, np.int64), np.empty(128, np.int64)
    for settled in range(most):
        if front.counts[0] == 0 or front.key[1] > cutoff:
            return settled
        item = np.int64(pop(front))
        x = _place(wave, item, 0.0)
        count = _around(wave, x, near)
        if item < wave.first_source:
            known = front.distance[item], np.int64(front.previous[item])
            front.distance[item], parent = _best_parent(
                medium, wave, x, near[:count], tried, *known
            )
            front.previous[item], wave.owner[item] = parent, wave.owner[parent]
        else:
            wave.owner[item] = item - wave.first_source
        for other in near[:count]:
            if wave.owner[other] < 0 and front.distance[other] > front.distance[item]:
                y = _place(wave, other, x[0])
                # In a volume, the longest diagonals would cost much and add little.
                if abs(y[0] - x[0]) + abs(y[1] - x[1]) + abs(y[2] - x[2]) < 2.75:
                    step = _length(medium, wave, x, y)
                    if len(wave.dearest) and step < np.inf:
                        span = np.sqrt((y[0] - x[0]) ** 2 + (y[1] - x[1]) ** 2 + (y[2] - x[2]) ** 2)
                        wave.dearest[other] = max(wave.dearest[other], step / (span + 1e-9))
                    length = front.distance[item] + step
                    if length < front.distance[other]:
                        improve(front, other, length, item, length)
    return most


@compiled_inner
def _way_to(medium: Medium, wave: _Wave, x: Vector, near: Array, tried: Array) -> tuple[float, int]:
    """The distance of any point, and its parent."""
    best, parent, count = np.inf, np.int64(-1), _around(wave, x, near)
    for other in near[:count]:
        start = _place(wave, other, x[0])
        length = wave.front.distance[other] + _length(medium, wave, start, x)
        if wave.owner[other] >= 0 and length < best:
            best, parent = length, other
    return _best_parent(medium, wave, x, near[:count], tried, best, parent)


@compiled
def _arrive(medium: Medium, wave: _Wave, targets: Array, found: Nearest) -> None:
    near, tried = np.empty(64, np.int64), np.empty(128, np.int64)
    for n in range(len(targets)):
        best, parent = _way_to(medium, wave, vector_at(targets, n), near, tried)
        found.distance[n], found.source[n] = best, wave.owner[parent] if parent >= 0 else -1


@compiled
def _way_back(medium: Medium, wave: _Wave, x: Vector) -> tuple[float, list[Vector]]:
    """The distance of a point, and the bends from it to its source."""
    length, parent = _way_to(medium, wave, x, np.empty(64, np.int64), np.empty(128, np.int64))
    bends = [x]
    while parent >= 0:
        bends.append(_place(wave, parent, bends[-1][0]))
        parent = np.int64(wave.front.previous[parent])
    return length, bends


@compiled
def _start(wave: _Wave, offsets: Array) -> None:
    for source, offset in enumerate(offsets):
        improve(wave.front, wave.first_source + source, offset, np.int64(-1), offset)


def _new_wave(
    layout: Layout, factors: Array, corners: Array | None, sources: Array, stretched: bool
) -> _Wave:
    size, corner_of, extras = math.prod(layout.shape), np.zeros(0, np.int32), sources * factors
    if corners is not None:
        corners = in_three_axes(corners) * factors
        corner_of = np.full(size, -1, np.int32)
        cells = tuple(np.floor(corners[:, :2]).astype(int).T)
        corner_of[np.ravel_multi_index(cells, layout.shape, "wrap")] = size + np.arange(
            len(corners)
        )
        extras = np.concatenate([corners, extras])
    items, (rows, columns, layers) = size + len(extras), (*layout.shape, 1)[:3]
    u, v, w = factors.tolist()
    return _Wave(
        front=new_front(items),
        owner=np.full(items, -1, np.int32),
        shape=(rows, columns, layers),
        extras=extras,
        corner_of=corner_of,
        first_source=items - len(sources),
        factors=(u, v, w),
        period=rows * int(layout.wraps[0]),
        dearest=np.zeros(items * stretched, np.float32),
    )


def check_mapped_nodes(size: int) -> None:
    if size > MOST_MARCHED_NODES:
        raise InputError(
            f"A distance map takes up to {MOST_MARCHED_NODES:,} nodes, and this grid has {size:,}. "
            "Crop it with window=, or thin it with stride=."
        )


class March:
    """Over a `layout` that cuts the grid's cells by `factors`. Points are `(n, 3)` and `corners`
    `(k, 2)`, in the grid's nodes."""

    def __init__(
        self, geometry: GridGeometry, layout: Layout, factors: list[int], corners: Array | None
    ) -> None:
        check_mapped_nodes(math.prod(layout.shape))
        self._geometry, self._medium, self._layout = geometry, geometry.medium, layout
        self._factors, self._scale = factors, np.array([*factors, 1.0][:3], float)
        self._corners = corners

    def _spread(self, sources: Sources, limit: float) -> _Wave:
        stretched, size = self._geometry.is_stretched, math.prod(self._layout.shape)
        wave = _new_wave(self._layout, self._scale, self._corners, sources.points, stretched)
        _start(wave, sources.offsets)
        with progress_bar(size, "distances", "node", sources.progress) as bar:
            while settled := _advance(self._medium, wave, limit, _NODES_AT_ONCE):
                bar.update(min(settled, size - bar.n))
        return wave

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        """For `targets`, or else for the grid's nodes."""
        # The order is that of short steps, which are a little too long.
        limit = sources.cutoff + 0.5 * (sources.cutoff - sources.offsets.min())
        wave, shape = self._spread(sources, limit), self._layout.shape
        if targets is None:
            wave.front.distance[wave.owner < 0] = np.inf
            own = tuple(slice(None, None, k) for k in self._factors)
            parts = (part[: math.prod(shape)] for part in (wave.front.distance, wave.owner))
            return Nearest(*(part.reshape(shape)[own].ravel() for part in parts))
        found, places = Nearest.nowhere(len(targets)), targets * self._scale

        def arrive(rows: slice) -> None:
            _arrive(self._medium, wave, places[rows], Nearest(*(part[rows] for part in found)))

        in_threads(arrive, spans(len(targets), least=1024, most=2**16))
        return found

    def ways(self, source: Array, targets: Array, most: float) -> list[tuple[float, Array]]:
        """The length and the bends of the way to each target. It is inf beyond about `most`."""
        wave = self._spread(Sources(source[None], np.zeros(1), most, progress=False), most)
        found = (_way_back(self._medium, wave, tuple(x)) for x in targets * self._scale)
        return [(length, np.array(bends[::-1]) / self._scale) for length, bends in found]
