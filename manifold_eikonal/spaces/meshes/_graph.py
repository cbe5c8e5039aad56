"""A mesh's graph of unfolded lines, and the paths that follow from its routes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, spans
from manifold_eikonal.geodesics import from_polylines
from manifold_eikonal.geometry import (
    CAREFULLY,
    DenseGraph,
    Geodesics,
    Geometry,
    HubSites,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    are_joined,
    rough_probe,
)
from manifold_eikonal.graphs import Links, Nearest, Routes, Sources, table_rows
from manifold_eikonal.spaces.meshes._mesh import RepairedMesh
from manifold_eikonal.spaces.meshes._stencil import FaceStencil


class MeshGraph(DenseGraph):
    def __init__(self, mesh: RepairedMesh, points: PointSet) -> None:
        self._mesh, self._points = mesh, points

    def routes(self, p: Tensor, q: Tensor) -> Routes:
        joined = are_joined(self._points, p, q)
        return self._mesh.finder.routes(p.cpu().numpy(), q.cpu().numpy(), joined.cpu().numpy())

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        if targets is None:
            return self._mesh.finder.nearest_to_vertices(sources).take(self._mesh.numbers)
        return self._mesh.finder.nearest(sources, targets)

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        return {"cuts": max(1, int(math.sqrt(2.2 * nodes / len(self._mesh.faces))))}

    def stencil(self, layout: dict[str, Any]) -> FaceStencil:
        return FaceStencil(self._mesh.faces, layout["cuts"], self._mesh.place)

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        mesh, table = self._mesh, self.stencil(layout)
        parts = spans(table.size, least=1, most=8192) if layout["cuts"] > 1 else []
        to_table = [mesh.finder.links(table.faces[part], table.weights[part]) for part in parts]

        def rows(hubs: Array) -> Array:
            to_vertices = mesh.finder.graph.rows(Links.at(hubs))
            return table_rows(to_vertices, to_table) if to_table else to_vertices

        return HubSites(
            points=mesh.vertices,
            route_nodes=lambda p, q: self.routes(p, q).nodes,
            rows=rows,
            places=np.einsum("nk,nkd->nd", table.weights, mesh.vertices[mesh.faces[table.faces]]),
        )


class MeshSolver(PathSolver):
    """The graph's route, pulled tight across its faces."""

    def __init__(
        self, mesh: RepairedMesh, geometry: Geometry, points: PointSet, graph: MeshGraph
    ) -> None:
        self._mesh, self._geometry, self._points, self._graph = mesh, geometry, points, graph

    def probe(self, draw: Sampler) -> Probe:
        return rough_probe(self, self._points, draw)

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        finder, routes = self._mesh.finder, self._graph.routes(p, q)
        lines, whole = finder.polylines(routes)
        reachable = np.isfinite(routes.lengths)
        paths = from_polylines(self._geometry, lines, finder.measure, reachable, request.segments)
        paths.converged = torch.from_numpy(whole | ~reachable)
        paths.compare(
            torch.from_numpy(routes.lengths),
            longer=1e-5,
            shorter=0.02 + finder.angle**2,
            # Between close points, the graph's way by a vertex is far longer than the straight one.
            slack=torch.from_numpy(finder.rim_lengths(p.cpu().numpy())),
        )
        return paths.to(p.device)
