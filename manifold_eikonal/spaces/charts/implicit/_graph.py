"""Neighbour graphs of scattered nodes as a space's dense graph."""

from typing import Any

from torch import Tensor

from manifold_eikonal._core import Array, building, built_once
from manifold_eikonal.geometry import DenseGraph, HubSites, Nodes, Stencil, identity_matrix
from manifold_eikonal.graphs import Links, Nearest, Sources
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._neighbour_graph import NeighbourGraph
from manifold_eikonal.spaces.charts.implicit._sites import Sites

# By the dimension: the nodes and each one's neighbours for routes. Maps and tables take the
# graph's own lengths, whose error falls with more neighbours, as they are more directions.
_FOR_ROUTES = {1: (2048, 32), 2: (10_000, 64), 3: (12_000, 96)}
_FOR_ROUTES_ABOVE = (8192, 48)
_MAP_NEIGHBOURS = {1: 32, 2: 160, 3: 224}
_TABLE_NEIGHBOURS = {1: 32, 2: 96, 3: 128}
_MOST_ON_CURVES = 4096


class ScatteredGraph(DenseGraph):
    """One graph finds routes, and finer ones fill distance maps and the hubs' table.

    A subdomain's results lie on its `lattice`, and a level set's on the first graph's nodes.
    """

    def __init__(self, geometry: ConstrainedGeometry, lattice: Nodes | None = None) -> None:
        self._geometry, self._nodes = geometry, lattice

    @property
    def _sizes(self) -> tuple[int, int]:
        return _FOR_ROUTES.get(self._geometry.intrinsic_dim, _FOR_ROUTES_ABOVE)

    @built_once
    @building("a sample of the set")
    def sites(self) -> Sites:
        return Sites.scattered(self._geometry, self._sizes[0]).with_missed_parts()

    @built_once
    @building("the graph for routes")
    def for_routes(self) -> NeighbourGraph:
        return NeighbourGraph(self._geometry, self.sites, self._sizes[1])

    @built_once
    @building("the graph for distance maps")
    def _for_maps(self) -> NeighbourGraph:
        return NeighbourGraph(
            self._geometry, self.sites, _MAP_NEIGHBOURS[self._geometry.intrinsic_dim]
        )

    @property
    def may_be_coarse(self) -> bool:
        """Its nodes are even in the coordinates, whatever the metric."""
        return self._geometry.given_metric is not identity_matrix

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        if targets is not None or self._nodes is None:
            return self._for_maps.nearest(sources, targets)
        nodes = self._nodes.points().reshape(-1, self._geometry.dim)
        inside, found = self._geometry.constraints.is_inside(nodes), Nearest.nowhere(len(nodes))
        found.put(inside.numpy(), self._for_maps.nearest(sources, nodes[inside].numpy()))
        return found

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        on_curve = self._geometry.intrinsic_dim == 1
        return Sites.scattered(
            self._geometry, min(nodes, _MOST_ON_CURVES) if on_curve else nodes
        ).layout

    def stencil(self, layout: dict[str, Any]) -> Stencil:
        return Sites(self._geometry, layout)

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        neighbours = min(_TABLE_NEIGHBOURS[self._geometry.intrinsic_dim], len(layout["nodes"]) - 1)
        neighbour_graph = NeighbourGraph(self._geometry, Sites(self._geometry, layout), neighbours)
        return HubSites(
            points=neighbour_graph.graph.points,
            route_nodes=lambda p, q: neighbour_graph.routes(p.cpu(), q.cpu()).nodes,
            rows=lambda hubs: neighbour_graph.graph.rows(Links.at(hubs)),
            places=neighbour_graph.graph.points,
        )


class ScatteredNodes(Nodes):
    def __init__(self, graph: ScatteredGraph) -> None:
        self._graph = graph

    def points(self) -> Tensor:
        return self._graph.sites.nodes.clone()
