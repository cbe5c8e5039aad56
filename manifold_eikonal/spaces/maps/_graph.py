"""A map's visibility graph, and the exact paths in it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError, building, built_once, in_threads, spans
from manifold_eikonal.geodesics import from_polylines
from manifold_eikonal.geometry import (
    CAREFULLY,
    DenseGraph,
    Geodesics,
    HubSites,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    rough_probe,
)
from manifold_eikonal.graphs import (
    Graph,
    Links,
    Nearest,
    Routes,
    Sources,
    nearest_to_nodes,
    table_rows,
)
from manifold_eikonal.spaces.maps._cells import Cells
from manifold_eikonal.spaces.maps._flooding import Parents, flooded, looked_up
from manifold_eikonal.spaces.maps._stencil import BlockStencil
from manifold_eikonal.spaces.maps._visibility import Sight, sight_of, visible_corners

_MOST_EDGES = 250_000_000


class VisibilityGraph(DenseGraph):
    """Its nodes are the obstacles' convex corners."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self._obstacles = cells, cells.obstacles

    @built_once
    def _sight(self) -> Sight:
        return sight_of(self._obstacles)

    def _links(self, places: Array, signs: Array | None = None, taut: bool = True) -> Links:
        sight, spacing = self._sight, self._cells.sides
        sides, total = np.zeros(len(places), np.int8) if signs is None else signs, [0]

        def some(part: slice) -> Links:
            links = Links.of(*visible_corners(sight, places[part], sides[part], spacing, taut))
            total[0] += len(links.nodes)
            if total[0] > _MOST_EDGES:
                raise InputError(
                    f"The map's {len(sight.corners):,} corners have over {_MOST_EDGES:,} lines of "
                    "sight, which is the limit. Crop the map, or remove its specks of noise."
                )
            return links

        return Links.joined(in_threads(some, spans(len(places), least=64, most=4096)))

    def _in_cells(self, x: Array) -> Array:
        return np.ascontiguousarray(self._obstacles.in_cells(x)[:, :2])

    def _access_edges(self, x: Array) -> Links:
        return self._links(self._in_cells(x))

    @built_once
    @building("the graph for routes")
    def _graph(self) -> Graph:
        corners, signs = self._sight.corners, self._sight.signs
        return Graph(
            self._cells.points_at(corners), self._links(corners, signs), self._access_edges
        )

    def routes(self, p: Tensor, q: Tensor) -> Routes:
        start, stop = p.cpu().numpy(), q.cpu().numpy()
        clear = self._obstacles.clear(start, stop)
        direct = np.where(clear, self._cells.line_lengths(start, stop), np.inf)
        return self._graph.routes(start, stop, direct, connected=~clear)

    def routes_within(self, p: Tensor, q: Tensor, most: Tensor) -> Routes:
        """For hidden pairs. One with no route shorter than `most` `(n,)` gets no nodes."""
        return self._graph.routes(*(part.cpu().numpy() for part in (p, q, most)))

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        count, sight = len(sources.points), self._sight
        # A path may leave a source in any direction, even if that is a corner.
        at_node = np.full(count, -1)
        corners = nearest_to_nodes(self._graph.edges, self._access_edges, sources, at_node)
        parents = Parents(
            places=np.concatenate([sight.corners, self._in_cells(sources.points)]),
            distance=np.concatenate([corners.distance, sources.offsets]),
            blocked=self._obstacles.volume,
            sides=self._cells.sides,
        )
        if targets is None:
            distance, parent = flooded(sight, parents, sources)
        else:
            distance, parent = looked_up(sight, parents, sources, self._in_cells(targets))
        owners = np.concatenate([corners.source, np.arange(count), [-1]], dtype=np.int32)
        return Nearest(distance, owners[parent])

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        ratio = (float((~self._obstacles.blocked).sum()) / nodes) ** 0.5
        return {"factor": max(1, int(1 / ratio)), "stride": max(1, math.ceil(ratio - 0.15))}

    def stencil(self, layout: dict[str, Any]) -> BlockStencil:
        return BlockStencil(self._obstacles, self._cells.origin, self._cells.spacing, **layout)

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        graph, places = self._graph, self.stencil(layout).places
        to_table = [
            self._links(places[part], taut=False) for part in spans(len(places), least=1, most=8192)
        ]

        def rows(hubs: Array) -> Array:
            # A path may leave a hub in any direction, so not by the graph's own edges.
            return table_rows(graph.rows(self._access_edges(graph.points[hubs])), to_table)

        return HubSites(
            points=graph.points,
            route_nodes=lambda p, q: self.routes(p, q).nodes,
            rows=rows,
            only_corners=True,
            places=self._cells.points_at(places),
        )


class VisibilitySolver(PathSolver):
    """The graph's routes are the shortest paths."""

    def __init__(self, cells: Cells, points: PointSet, graph: VisibilityGraph) -> None:
        self._cells, self._points, self._graph = cells, points, graph

    def _paths(self, p: Tensor, q: Tensor, segments: int, with_corners: bool) -> Geodesics:
        cells, (lines, _, lengths, _) = self._cells, self._graph.routes(p, q)
        corner, reachable = np.full(len(lines.points), with_corners), np.isfinite(lengths)
        paths = from_polylines(
            cells.geometry,
            lines,
            measure=cells.line_lengths,
            reachable=reachable,
            segments=segments,
            corner=corner,
        )
        rounding = 1e-6 * torch.from_numpy(cells.sides).max()
        paths.compare(torch.from_numpy(lengths), longer=1e-5, shorter=1e-5, slack=rounding)
        return paths.to(p.device)

    def probe(self, draw: Sampler) -> Probe:
        probe = rough_probe(self, self._points, draw)
        return probe._replace(smooth=not self._cells.obstacles.blocked.any())

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        return self._paths(p, q, request.segments, with_corners=request.care != "cheap")
