"""Scattered nodes, each joined to its nearest by a chord that is laid on the set."""

from functools import partial

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from manifold_eikonal._core import Array, spans
from manifold_eikonal.geodesics import laid_length, nodes_per_chunk, routes_through
from manifold_eikonal.graphs import (
    Graph,
    Links,
    Nearest,
    Routes,
    Sources,
    alternative_routes,
    both_ways,
    nearest_to_nodes,
    nearest_to_points,
)
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._sites import Sites

# Enough to measure an edge that ends a millionth of the box from a boundary at infinity.
_HALVINGS = 16
_MOST_HOPS = 160
_LONG_CHORDS = 16_000
_MOST_ACCESS_EDGES = 64
# Fewer nodes that are joined only to each other are strays, and no region of their own.
_LEAST_IN_A_REGION = 3


class NeighbourGraph:
    """`regions` `(size,)` labels the nodes that routes join. Points are float64, on the CPU."""

    def __init__(self, geometry: ConstrainedGeometry, sites: Sites, neighbours: int) -> None:
        self._geometry, self.sites, self._neighbours = geometry, sites, neighbours
        nodes, size = sites.nodes, sites.size
        near = sites.around(nodes, neighbours + 1)[:, 1:].numpy()
        own = np.arange(size)[:, None]
        keys = np.unique(np.minimum(own, near) * size + np.maximum(own, near))
        first, second = keys // size, keys % size
        parts = spans(len(keys), 2**18, 2**18)
        costs = np.concatenate([self.lengths(nodes[first[s]], nodes[second[s]]) for s in parts])
        first, second, costs = (part[np.isfinite(costs)] for part in (first, second, costs))
        self.graph = Graph(nodes.numpy(), both_ways(size, first, second, costs), self._access_edges)
        self.regions = self._regions(first, second)
        self._reach = np.linalg.norm(sites.places - sites.places[near[:, -1]], axis=1).max()

    def _regions(self, first: Array, second: Array) -> Tensor:
        sites = self.sites
        links = coo_array((np.ones(len(first), bool), (first, second)), (sites.size, sites.size))
        labels = connected_components(links, directed=False)[1]
        counts = np.bincount(labels)
        is_stray = counts[labels] < _LEAST_IN_A_REGION
        labels[is_stray] = counts.argmax()
        return torch.from_numpy(np.unique(labels, return_inverse=True)[1])

    @torch.no_grad()
    def lengths(self, start: Tensor, stop: Tensor) -> Array:
        size = nodes_per_chunk(self._geometry) // 2
        pairs = zip(start.split(size), stop.split(size), strict=True)
        return torch.cat([laid_length(self._geometry, *pair, _HALVINGS) for pair in pairs]).numpy()

    def _access_edges(self, points: Array, count: int | None = None) -> Links:
        x = torch.from_numpy(points)
        near = self.sites.around(x, count or min(_MOST_ACCESS_EDGES, self._neighbours // 2))
        costs = self.lengths(
            x.repeat_interleave(near.shape[1], 0), self.sites.nodes[near.flatten()]
        )
        real = np.isfinite(costs)
        return Links.of(real.reshape(near.shape).sum(1), near.flatten().numpy()[real], costs[real])

    def _direct(self, start: Array, stop: Array, reach: float = 1.0) -> Array:
        """The chord's length, for points within so many times the `reach` of an edge."""
        p, q, lengths = torch.from_numpy(start), torch.from_numpy(stop), np.full(len(start), np.inf)
        near = (
            np.linalg.norm(self.sites.placed(p) - self.sites.placed(q), axis=1)
            <= reach * self._reach
        )
        lengths[near] = self.lengths(p[near], q[near])
        return lengths

    def routes(self, p: Tensor, q: Tensor) -> Routes:
        start, stop = p.numpy(), q.numpy()
        return self.graph.routes(start, stop, self._direct(start, stop))

    def alternatives(self, p: Tensor, q: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Up to `count` diverse routes `(m, nodes, dim)` for each pair, and their pairs `(m,)`."""
        ends = np.stack([self.sites.placed(p), self.sites.placed(q)], 1).astype(np.float32)
        edges = self.graph.edges
        links = edges, edges, self._access_edges(p.numpy()), self._access_edges(q.numpy())
        found = alternative_routes(
            links, self.sites.places.astype(np.float32), ends, count, _MOST_HOPS
        )
        return routes_through(self._geometry.domain, self.sites.nodes, found, p, q)

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        """For points `(n, dim)`, or else for the nodes."""
        at_node = np.full(len(sources.points), -1)
        # Sources are few, and may have as many edges as a node.
        reach = self._neighbours
        if self._geometry.constraints.inside is None:
            # A long chord that can be laid on a level set is straighter than any chain of edges.
            reach = max(reach, min(self.sites.size, _LONG_CHORDS // len(sources.points)))
        from_sources = partial(self._access_edges, count=reach)
        at_nodes = nearest_to_nodes(self.graph.edges, from_sources, sources, at_node)
        direct = self._direct if reach == self._neighbours else partial(self._direct, reach=np.inf)
        points = self.graph.points if targets is None else targets
        return nearest_to_points(at_nodes, self._access_edges, direct, sources, points)
