"""A graph on a regular lattice, with many directions at each node."""

import itertools
from collections.abc import Callable

import numpy as np

from manifold_eikonal._core import Array, in_threads, spans
from manifold_eikonal.graphs._graph import Graph, Routes, both_ways
from manifold_eikonal.graphs._layout import Layout
from manifold_eikonal.graphs._nearest import Nearest, Sources, nearest_to_nodes, nearest_to_points
from manifold_eikonal.graphs._ragged import Links, Polylines
from manifold_eikonal.graphs._sweeps import LANES, swept_rows

_ACCESS_REACH = {1: 1, 2: 4, 3: 2}
_ALONG_VALLEYS = np.array([-22, -15, -10, -6.5, 6.5, 10, 15, 22])
# The lengths `(n,)` of the ways from points to points, both `(n, dim)` in lattice steps.
Measure = Callable[[Array, Array], Array]


class Lattice:
    """The graph of a layout. Every edge is measured, so coarse ones cannot pass through a wall.

    Coarse nodes are joined along `offsets` where `wanted(nodes, offset)`, and fine ones along
    `fine_offsets`. `corners` `(k, dim)` are further nodes, half a step off on each axis. A directed
    one has `there_and_back`, which measures both ways `(2, n)`. `valleys` `(*shape, dim)` are
    unit steps along which the way is far cheaper than across, or 0.
    """

    def __init__(
        self,
        layout: Layout,
        measure: Measure,
        offsets: Array,
        fine_offsets: Array | None = None,
        corners: Array | None = None,
        wanted: Callable[[Array, Array], Array] | None = None,
        there_and_back: Measure | None = None,
        valleys: Array | None = None,
    ) -> None:
        self._valleys = valleys
        self.layout, self._measure, self._there_and_back = layout, measure, there_and_back
        self.directed = directed = there_and_back is not None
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
            links = self._access_edges(corners)
            owner, back = np.repeat(own, np.diff(links.starts)), links.costs[:0]
            if directed:
                start = np.concatenate([points, corners])
                step = self._short_way(start[links.nodes] - start[owner])
                back = measure(start[owner] + step, start[owner]).astype(np.float32)
            edges.append((owner, links.nodes, links.costs, back))
            points = np.concatenate([points, corners])
        first, second, costs, back = map(np.concatenate, zip(*edges, strict=True))
        del edges
        onward = both_ways(len(points), first, second, costs, back if directed else None)
        self.graph = Graph(
            points, onward, self._access_edges, self._exit_edges if directed else None
        )
        # The same with every edge turned round.
        self._backward = self.graph
        if directed:
            turned = both_ways(len(points), first, second, back, costs)
            self._backward = Graph(
                points, turned._replace(nodes=onward.nodes), self._exit_edges, self._access_edges
            )

    def _number(self, table: Array, index: Array) -> Array:
        """The entries of `table` at `(..., dim)`, or -1 beyond the lattice."""
        flat, inside = 0, True
        # Axis by axis, as operations along a short last axis are slow.
        for along, size, wraps in zip(
            np.moveaxis(index, -1, 0), self._size, self.layout.wraps, strict=True
        ):
            inside = inside if wraps else inside & (along >= 0) & (along < size)
            flat = flat * size + (along % size if wraps else along)
        return np.where(inside, table.take(flat, mode="clip"), -1)

    def _edges(
        self,
        start: Array,
        offset: Array,
        stride: int,
        wanted: Callable[[Array, Array], Array] | None,
    ) -> tuple[Array, ...]:
        """Their two nodes and their costs; and if they are directed, those of the ways back."""
        if wanted is not None:
            start = start[wanted(start, offset)]
        stop = start + offset if stride == 1 else self._coarse(-(-start // stride) + offset)
        second = self._number(self.numbers, stop)
        start, stop, second = start[second >= 0], stop[second >= 0], second[second >= 0]
        ends = start.astype(np.float64), stop.astype(np.float64)
        costs = (
            self._measure(*ends)[None]
            if self._there_and_back is None
            else self._there_and_back(*ends)
        )
        real = np.isfinite(costs).all(0)
        costs = costs[:, real].astype(np.float32)
        return self.numbers[tuple(start[real].T)], second[real], costs[0], costs[1:].ravel()

    def _coarse(self, tick: Array) -> Array:
        """The nodes at coarse positions `(..., dim)`, unwrapped; -1 beyond a wall."""
        stride, wraps = self.layout.stride, self.layout.wraps
        last = self._size - 1 + wraps
        blocks = -(-last // stride)
        around = tick // blocks * self._size + tick % blocks * stride
        return np.where(wraps, around, np.where(tick > blocks, -1, np.minimum(tick * stride, last)))

    def _access_edges(self, x: Array, leaving: bool = False) -> Links:
        parts = spans(len(x), least=64, most=4096)
        return Links.joined(
            in_threads(lambda part: self._some_access_edges(x[part], leaving), parts)
        )

    def _exit_edges(self, x: Array) -> Links:
        return self._access_edges(x, leaving=self.directed)

    def _some_access_edges(self, x: Array, leaving: bool) -> Links:
        reach, stride = _ACCESS_REACH[x.shape[1]], self.layout.stride
        box = np.array(list(itertools.product(range(1 - reach, reach + 1), repeat=x.shape[1])))
        near = np.floor(x).astype(int)[:, None] + box
        places, numbers = [near], [self._number(self.numbers, near)]
        if self._valleys is not None:
            # A point between two valleys' nodes is reached far more cheaply from further along.
            way = self._valleys[tuple((np.rint(x).astype(int) % self._size).T)][:, None]
            stops = np.floor(x[:, None] + way * _ALONG_VALLEYS[:, None]).astype(int)
            cell = box[((box == 0) | (box == 1)).all(1)]
            places.append((stops[:, :, None] + cell).reshape(len(x), -1, x.shape[1]))
            numbers.append(np.where(way.any(2), self._number(self.numbers, places[-1]), -1))
        if stride > 1:
            places.append(self._coarse(np.floor(x / stride).astype(int)[:, None] + box))
            numbers.append(self._number(self.numbers, places[-1]))
        if self._corner_numbers is not None:
            places.append(near + 0.5)
            numbers.append(self._number(self._corner_numbers, near))
        number = np.concatenate(numbers, 1)
        chosen = np.flatnonzero(number >= 0)
        owner, stop = chosen // number.shape[1], np.concatenate(places, 1, dtype=np.float64)
        ends = x.take(owner, 0), stop.reshape(-1, x.shape[1]).take(chosen, 0)
        costs = self._measure(*ends[:: -1 if leaving else 1])
        real = np.isfinite(costs)
        counts = np.bincount(owner[real], minlength=len(x))
        return Links.of(counts, number.take(chosen[real]), costs[real])

    def _short_way(self, step: Array) -> Array:
        short: Array = step - np.round(step / self._size) * self._size * self.layout.wraps
        return short

    @property
    def points(self) -> Array:
        """`(nodes, dim)` coordinates."""
        points: Array = self.layout.low + self.graph.points * self.layout.step
        return points

    def rows(self, nodes: Array, back: bool = False) -> Array:
        """`(k, lattice nodes)` distances from some nodes, or `back` to them. The corners are left
        out."""
        graph, turned = (self.graph, self._backward)[:: -1 if back else 1]
        rows = np.empty((len(nodes), self.numbers.max() + 1), np.float32)

        def fill(part: slice) -> None:
            found = swept_rows(turned.edges, nodes[part])
            found = graph.rows(Links.at(nodes[part])) if found is None else found
            rows[part] = found[:, : rows.shape[1]]

        in_threads(fill, spans(len(nodes), LANES, LANES))
        return rows

    def in_steps(self, x: Array) -> Array:
        """Coordinates `(..., dim)` in lattice steps."""
        steps: Array = (x - self.layout.low) / self.layout.step
        return steps

    def _direct(self, start: Array, stop: Array) -> Array:
        """The straight ways between points in lattice steps, or inf if they are not close."""
        step = self._short_way(stop - start)
        # A directed cost can be so lopsided that no chain of edges comes near the straight way.
        reach = 8 * self.layout.stride if self._valleys is None else 2 * _ALONG_VALLEYS[-1]
        close = (np.abs(step).max(1) <= reach) | self.directed
        direct = np.full(len(start), np.inf)
        direct[close] = self._measure(start[close], (start + step)[close])
        return direct

    def _node_at(self, x: Array) -> Array:
        """The nodes that points `(n, dim)` in lattice steps are, or -1."""
        index = np.rint(x).astype(int)
        return np.where(np.abs(x - index).max(1) < 1e-7, self._number(self.numbers, index), -1)

    def _searched(self, sources: Sources) -> Nearest:
        """For all nodes, from sources in lattice steps."""
        at_node = self._node_at(sources.points)
        return nearest_to_nodes(self.graph.edges, self._access_edges, sources, at_node)

    def _at_nodes(self, searched: Nearest, sources: Sources, nodes: Array) -> Nearest:
        found = searched.take(nodes)
        if self.directed:
            rows = np.flatnonzero(found.source >= 0)
            own, ends, x = found.source[rows], self.graph.points[nodes[rows]], sources.points
            parts = in_threads(lambda k: self._direct(x[own[k]], ends[k]), spans(len(rows), 4096))
            straight = sources.offsets[own] + np.concatenate([np.zeros(0), *parts])
            found.distance[rows] = np.fmin(found.distance[rows], straight)
        return found

    def nearest_to_nodes(self, sources: Sources, nodes: Array) -> Nearest:
        """For some `nodes` `(n,)`, of which -1 is none."""
        sources = sources._replace(points=self.in_steps(sources.points))
        return self._at_nodes(self._searched(sources), sources, nodes)

    def nearest(self, sources: Sources, targets: Array) -> Nearest:
        """For points `(n, dim)`."""
        sources, x = sources._replace(points=self.in_steps(sources.points)), self.in_steps(targets)
        searched, nodes = self._searched(sources), self._node_at(x)
        found, rest = self._at_nodes(searched, sources, nodes), np.flatnonzero(nodes < 0)
        found.put(
            rest, nearest_to_points(searched, self._exit_edges, self._direct, sources, x[rest])
        )
        return found

    def routes(self, p: Array, q: Array, connected: Array | None = None) -> Routes:
        """Routes between points `(n, dim)`, as polylines of coordinates, unwrapped across seams."""
        layout, start, stop = self.layout, self.in_steps(p), self.in_steps(q)
        routes = self.graph.routes(start, stop, self._direct(start, stop), connected)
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
