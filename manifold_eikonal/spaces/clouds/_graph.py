"""A cloud's graph: the ways over its support."""

from typing import Any

import numpy as np
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.geometry import DenseGraph, HubSites, Stencil
from manifold_eikonal.graphs import Links, Nearest, Sources, nearest_to_nodes, nearest_to_points
from manifold_eikonal.spaces.clouds._cloud import Cloud


class _CloudStencil:
    def __init__(self, cloud: Cloud, layout: dict[str, Any]) -> None:
        self._cloud, self._layout, self.size = cloud, layout, cloud.support.table_size(layout)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        nodes, weights = self._cloud.support.weights(self._layout, *self._cloud.placed(x))
        shape = (*x.shape[:-1], nodes.shape[1])
        return nodes.view(shape), weights.to(x.dtype).view(shape)


class CloudGraph(DenseGraph):
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        support, x = self._cloud.support, self._cloud.given if targets is None else targets
        real = np.flatnonzero(np.isfinite(x).all(1))
        starts, ends = (self._cloud.subspace.reduced(a) for a in (sources.points, x[real]))
        ends = support.projected(ends) if targets is None else ends
        search = sources._replace(points=starts)
        at_nodes = nearest_to_nodes(
            support.graph.edges, support.access_edges, search, np.full(len(starts), -1)
        )
        found = Nearest.nowhere(len(x))
        found.put(
            real, nearest_to_points(at_nodes, support.access_edges, support.direct, search, ends)
        )
        return found

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        return self._cloud.support.table_layout(nodes)

    def stencil(self, layout: dict[str, Any]) -> Stencil:
        return _CloudStencil(self._cloud, layout)

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        cloud, support = self._cloud, self._cloud.support
        points = cloud.subspace.restored(support.nodes)
        return HubSites(
            points=points,
            route_nodes=lambda p, q: cloud.routes(p, q).nodes,
            rows=lambda hubs: support.table_rows(layout, support.graph.rows(Links.at(hubs))),
            only_corners=support.only_corners,
            places=None if support.only_corners else points,
        )
