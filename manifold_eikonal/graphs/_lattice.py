"""A graph on a regular lattice, with many directions at each node."""

import itertools
from collections.abc import Callable

import numpy as np

from manifold_eikonal._compiled import Array, in_threads, spans
from manifold_eikonal.graphs._graph import Graph, Routes, both_ways
from manifold_eikonal.graphs._layout import Layout
from manifold_eikonal.graphs._ragged import Links, Polylines

_DOOR_REACH = {1: 1, 2: 4, 3: 2}
# The lengths `(n,)` of the ways from points to points, both `(n, dim)` in lattice steps.
Measure = Callable[[Array, Array], Array]


class Lattice:
    """The graph of a layout. Every edge is measured, so coarse ones cannot pass through a wall.

    Coarse nodes are joined along `offsets` where `wanted(nodes, offset)`, and fine ones along
    `fine_offsets`. `corners` `(k, dim)` are further nodes, half a step off on each axis.
    """

    def __init__(
        self,
        layout: Layout,
        measure: Measure,
        offsets: Array,
        fine_offsets: Array | None = None,
        corners: Array | None = None,
        wanted: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.layout, self._measure = layout, measure
        self._size = np.array(layout.shape)
        (coarse, fine), self.numbers = layout.masks(), layout.numbers()
        nodes = np.argwhere(self.numbers >= 0)
        self._corner_numbers = None
        jobs = [(np.argwhere(coarse), offsets, layout.stride)]
        if fine_offsets is not None:
            jobs.append((np.argwhere(fine), fine_offsets, 1))
        edges = in_threads(
            lambda job: self._edges(*job, wanted),
            [(at, offset, stride) for at, some, stride in jobs for offset in some],
        )
        points = nodes.astype(np.float64)
        if corners is not None and len(corners):
            own = np.arange(len(nodes), len(nodes) + len(corners), dtype=np.int32)
            self._corner_numbers = np.full(layout.shape, -1, np.int32)
            self._corner_numbers[tuple(corners.astype(int).T)] = own
            links = self._doors(corners)
            edges.append((np.repeat(own, np.diff(links.starts)), links.nodes, links.costs))
            points = np.concatenate([points, corners])
        first, second, costs = map(np.concatenate, zip(*edges, strict=True))
        del edges
        self.graph = Graph(points, both_ways(len(points), first, second, costs), self._doors)

    def _number(self, table: Array, index: Array) -> Array:
        """The entries of `table` at `(..., dim)`, or -1 beyond the lattice."""
        inside = ((index >= 0) & (index < self._size) | self.layout.wraps).all(-1)
        return np.where(inside, table[tuple(np.moveaxis(index % self._size, -1, 0))], -1)

    def _edges(
        self,
        start: Array,
        offset: Array,
        stride: int,
        wanted: Callable[[Array, Array], Array] | None,
    ) -> tuple[Array, Array, Array]:
        if wanted is not None:
            start = start[wanted(start, offset)]
        stop = start + offset if stride == 1 else self._coarse(-(-start // stride) + offset)
        second = self._number(self.numbers, stop)
        start, stop, second = start[second >= 0], stop[second >= 0], second[second >= 0]
        costs = self._measure(start.astype(np.float64), stop.astype(np.float64))
        real = np.isfinite(costs)
        return self.numbers[tuple(start[real].T)], second[real], costs[real].astype(np.float32)

    def _coarse(self, tick: Array) -> Array:
        """The nodes at coarse positions `(..., dim)`, unwrapped; -1 beyond a wall."""
        stride, wraps = self.layout.stride, self.layout.wraps
        last = self._size - 1 + wraps
        blocks = -(-last // stride)
        around = tick // blocks * self._size + tick % blocks * stride
        return np.where(wraps, around, np.where(tick > blocks, -1, np.minimum(tick * stride, last)))

    def _doors(self, x: Array) -> Links:
        return Links.joined(
            in_threads(lambda part: self._some_doors(x[part]), spans(len(x), 64, 4096))
        )

    def _some_doors(self, x: Array) -> Links:
        reach, stride = _DOOR_REACH[x.shape[1]], self.layout.stride
        box = np.array(list(itertools.product(range(1 - reach, reach + 1), repeat=x.shape[1])))
        near = np.floor(x).astype(int)[:, None] + box
        places, numbers = [near], [self._number(self.numbers, near)]
        if stride > 1:
            places.append(self._coarse(np.floor(x / stride).astype(int)[:, None] + box))
            numbers.append(self._number(self.numbers, places[-1]))
        if self._corner_numbers is not None:
            places.append(near + 0.5)
            numbers.append(self._number(self._corner_numbers, near))
        number = np.concatenate(numbers, 1)
        owner, slot = np.nonzero(number >= 0)
        costs = self._measure(x[owner], np.concatenate(places, 1)[owner, slot].astype(np.float64))
        real = np.isfinite(costs)
        counts = np.bincount(owner[real], minlength=len(x))
        return Links.of(counts, number[owner, slot][real], costs[real])

    def _short_way(self, step: Array) -> Array:
        short: Array = step - np.round(step / self._size) * self._size * self.layout.wraps
        return short

    @property
    def points(self) -> Array:
        """`(nodes, dim)` coordinates."""
        points: Array = self.layout.low + self.graph.points * self.layout.step
        return points

    def rows(self, nodes: Array) -> Array:
        """`(k, lattice nodes)` distances from some nodes; the corners are left out."""
        return np.ascontiguousarray(self.graph.rows(Links.at(nodes))[:, : self.numbers.max() + 1])

    def in_steps(self, x: Array) -> Array:
        """Coordinates `(..., dim)` in lattice steps."""
        steps: Array = (x - self.layout.low) / self.layout.step
        return steps

    def routes(self, p: Array, q: Array, connected: Array | None = None) -> Routes:
        """Routes between points `(n, dim)`, as polylines of coordinates, unwrapped across seams."""
        layout, start, stop = self.layout, self.in_steps(p), self.in_steps(q)
        step = self._short_way(stop - start)
        close = np.abs(step).max(1) <= 8 * layout.stride
        direct = np.full(len(p), np.inf)
        direct[close] = self._measure(start[close], (start + step)[close])
        routes = self.graph.routes(start, stop, direct, connected)
        starts, points = routes.lines
        if layout.wraps.any():
            jumps = np.diff(points, axis=0, prepend=points[:1])
            turns = np.cumsum(np.round((self._short_way(jumps) - jumps) / self._size), 0)
            points = (
                points + (turns - np.repeat(turns[starts[:-1]], np.diff(starts), 0)) * self._size
            )
        points = layout.low + points * layout.step
        # The ends exactly as given, but for whole turns.
        period = self._size * layout.step
        turned = np.round((points[starts[1:] - 1] - q) / period) * period * layout.wraps
        points[starts[:-1]], points[starts[1:] - 1] = p, q + turned
        return routes._replace(lines=Polylines(starts, points))


def in_three_axes(x: Array, fill: float = 0.0) -> Array:
    """`(n, 3)` from `(n, dim)`, so that one compiled loop serves every dimension."""
    padded = np.full((len(x), 3), fill)
    padded[:, : x.shape[1]] = x
    return padded
