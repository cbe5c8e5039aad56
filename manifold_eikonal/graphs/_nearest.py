"""The distance to the nearest of many sources, by one search from all of them at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from manifold_eikonal._core import Array, compiled, compiled_inner, progress_bar, spans
from manifold_eikonal.graphs._ragged import Links
from manifold_eikonal.graphs._search import expand, improve, new_front

_TARGETS_AT_ONCE = 2**15
# To so many sources around a target the straight way is tried, besides the graph's own choice.
_NEARBY = 2

AccessEdges = Callable[[Array], Links]
# The lengths `(n,)` of the straight ways between points `(n, dim)`, or inf.
Direct = Callable[[Array, Array], Array]


class Sources(NamedTuple):
    """`points` `(k, dim)` that start at `offsets` `(k,)`. Nothing beyond `cutoff` is needed."""

    points: Array
    offsets: Array
    cutoff: float
    progress: bool


class Nearest(NamedTuple):
    """The `distance` to the nearest source and its number: inf and -1 if none reaches."""

    distance: Array
    source: Array

    @classmethod
    def nowhere(cls, count: int) -> "Nearest":
        return cls(np.full(count, np.inf), np.full(count, -1, np.int32))

    def take(self, nodes: Array) -> "Nearest":
        """At these nodes, of which -1 is none."""
        real = nodes >= 0
        return Nearest(
            np.where(real, self.distance[nodes], np.inf), np.where(real, self.source[nodes], -1)
        )

    def put(self, rows: Array | slice, found: "Nearest") -> None:
        self.distance[rows], self.source[rows] = found


@compiled
def _search(
    edges: Links, access_edges: Links, offsets: Array, cutoff: float
) -> tuple[Array, Array]:
    front = new_front(len(edges.starts) - 1)
    owner = np.full(len(front.distance), -1, np.int32)
    none, goal = np.empty((0, 0), np.float32), np.empty((2, 0))
    for source in range(len(offsets)):
        for link in range(access_edges.starts[source], access_edges.starts[source + 1]):
            node = np.int64(access_edges.nodes[link])
            cost = offsets[source] + access_edges.costs[link]
            if cost < front.distance[node]:
                improve(front, node, cost, np.int64(-1), cost)
                owner[node] = source
    while front.counts[0] and front.key[1] <= cutoff:
        node = expand(front, edges, none, goal)
        if front.previous[node] >= 0:
            owner[node] = owner[front.previous[node]]
    for node in front.heap[1 : front.counts[0] + 1]:
        front.distance[node], owner[node] = np.inf, -1
    return front.distance, owner


def nearest_to_nodes(
    edges: Links, access_edges: AccessEdges, sources: Sources, at_node: Array
) -> Nearest:
    """For every node. `at_node` holds the node that each source is, or -1 if it is none."""
    order = np.argsort(at_node < 0, stable=True).astype(np.int32)
    parts = [Links.at(at_node[at_node >= 0])]
    if (at_node < 0).any():
        parts.append(access_edges(sources.points[at_node < 0]))
    distance, owner = _search(edges, Links.joined(parts), sources.offsets[order], sources.cutoff)
    return Nearest(distance, np.append(order, np.int32(-1))[owner])


@compiled_inner
def _arrive(access_edges: Links, at_nodes: Nearest, found: Nearest) -> None:
    for target in range(len(found.distance)):
        for link in range(access_edges.starts[target], access_edges.starts[target + 1]):
            length = at_nodes.distance[access_edges.nodes[link]] + access_edges.costs[link]
            if length < found.distance[target]:
                found.distance[target] = length
                found.source[target] = at_nodes.source[access_edges.nodes[link]]


def nearest_to_points(
    at_nodes: Nearest, access_edges: AccessEdges, direct: Direct, sources: Sources, targets: Array
) -> Nearest:
    """For points `(n, dim)` between the nodes."""
    found, tree = Nearest.nowhere(len(targets)), KDTree(sources.points)
    with progress_bar(len(targets), "distances", "point", sources.progress) as bar:
        for part in spans(len(targets), _TARGETS_AT_ONCE, _TARGETS_AT_ONCE) if len(targets) else ():
            x, some = targets[part], Nearest(found.distance[part], found.source[part])
            _arrive(access_edges(x), at_nodes, some)
            near = tree.query(x, range(1, min(_NEARBY, tree.n) + 1))[1]
            chosen = np.where((near == some.source[:, None]).any(1), -1, some.source)
            for candidate in (*near.T, chosen):
                rows = np.flatnonzero(candidate >= 0)
                source = candidate[rows]
                length = sources.offsets[source] + direct(sources.points[source], x[rows])
                better = length < some.distance[rows]
                some.put(rows[better], Nearest(length[better], source[better]))
            bar.update(len(x))
    return found
