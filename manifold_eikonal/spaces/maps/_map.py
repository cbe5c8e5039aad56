"""A flat map of free and blocked cells. Its shortest paths lie in the visibility graph."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    InputError,
    built_once,
    exact_derivatives,
    in_threads,
    spans,
    without_tracking,
)
from manifold_eikonal.geodesics import from_polylines
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Domain,
    Geodesics,
    HubSites,
    Manifold,
    Probe,
    Sampler,
    checked_steps,
    dot,
    identity_matrix,
    per_axis,
    regular_nodes,
    safe_sqrt,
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
from manifold_eikonal.spaces.maps._flooding import Parents, flooded, looked_up
from manifold_eikonal.spaces.maps._stencil import BlockStencil
from manifold_eikonal.spaces.maps._visibility import Sight, sight_of, visible_corners
from manifold_eikonal.spaces.obstacles import Obstacles, TurnedObstacles, Walled

MAX_MAP_CELLS = 2**26
_MOST_EDGES = 250_000_000


def check_map_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"The map has shape {shape}; it needs two axes of at least one cell each.")
    if shape[0] * shape[1] > MAX_MAP_CELLS:
        raise InputError(
            f"The map has {shape[0] * shape[1]:,} cells, and the limit is {MAX_MAP_CELLS:,}. "
            "Crop it or resample it."
        )


class OccupancyMap(Walled):
    """Cell (i, j) of `blocked` spans `origin + (i, j) * spacing` to one spacing on.

    The cells are then turned by `yaw` about the origin. A step along their sides is `unit` long.
    """

    obstacles: Obstacles
    has_straight_paths = True

    def __init__(
        self,
        blocked: Tensor,
        spacing: ArrayLike,
        origin: ArrayLike,
        yaw: float = 0.0,
        unit: ArrayLike = 1.0,
        georeference: dict[str, Any] | None = None,
        storage: dict[str, Any] | None = None,
    ) -> None:
        check_map_shape(tuple(blocked.shape))
        self.storage = storage
        self._spacing, self._origin = checked_steps(spacing, origin, 2)
        self._unit, self.georeference = per_axis(unit, 2, "unit", 1.0), georeference
        far = self._origin + self._spacing * self._origin.new_tensor(blocked.shape)
        spec = {
            "kind": "occupancy",
            "blocked": blocked,
            "spacing": self._spacing.tolist(),
            "origin": self._origin.tolist(),
            "yaw": yaw,
            "unit": self._unit.tolist(),
            "georeference": georeference,
            "storage": storage,
        }
        domain = Domain(torch.stack([self._origin, far], -1))
        if yaw:
            self.obstacles = TurnedObstacles(blocked.numpy(), self._spacing, domain, yaw)
            corners = self.obstacles.turned(domain.lattice(2)).flatten(0, 1)
            domain = Domain(torch.stack(corners.aminmax(dim=0), -1))
        else:
            self.obstacles = Obstacles(blocked.numpy(), self._origin, self._spacing, domain)
        if (self._unit == 1).all():
            super().__init__(domain, torch.clone, identity_matrix, spec=spec)
        else:
            super().__init__(domain, self._in_lengths, spec=spec)
        self.resolution = max(blocked.shape)
        self.facts = {"cells": list(blocked.shape), "blocked": float(blocked.numpy().mean())}
        self.coordinate_aliases = (("easting", "northing"),)

    def _in_lengths(self, x: Tensor) -> Tensor:
        along = self.obstacles.unturned(x.double()) - self._origin.to(x.device)
        return (along * self._unit.to(x.device)).to(x.dtype)

    def _straight(self, start: Array, stop: Array) -> Array:
        first, second = (self.function(torch.from_numpy(x)) for x in (start, stop))
        return (second - first).norm(dim=-1).numpy()

    def fault(self, point: Tensor) -> str:
        cells = self.obstacles.in_cells(point.detach().cpu().double().numpy()[None])[0, :2]
        beside = (cells < 0).any() or (cells > self.obstacles.blocked.shape).any()
        return (
            "is beside the map"
            if beside and not self.domain.outside(point)
            else super().fault(point)
        )

    def nodes(self) -> Tensor:
        first, shape = self._origin + self._spacing / 2, self.obstacles.blocked.shape
        return self.obstacles.turned(regular_nodes(first, self._spacing, shape))

    @built_once
    def _sight(self) -> Sight:
        return sight_of(self.obstacles)

    def _links(self, places: Array, signs: Array | None = None, taut: bool = True) -> Links:
        sight, spacing = self._sight, (self._spacing * self._unit).numpy()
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

        return Links.joined(in_threads(some, spans(len(places), 64, 4096)))

    def _access_edges(self, x: Array) -> Links:
        return self._links(np.ascontiguousarray(self.obstacles.in_cells(x)[:, :2]))

    @built_once
    def _graph(self) -> Graph:
        corners = self._sight.corners
        return Graph(
            self._points_at(corners), self._links(corners, self._sight.signs), self._access_edges
        )

    def _points_at(self, places: Array) -> Array:
        along = torch.from_numpy(places) * self._spacing + self._origin
        return self.obstacles.turned(along).numpy()

    def _routes(self, p: Tensor, q: Tensor) -> Routes:
        start, stop = p.cpu().numpy(), q.cpu().numpy()
        clear = self.obstacles.clear(start, stop)
        return self._graph.routes(
            start, stop, np.where(clear, self._straight(start, stop), np.inf), ~clear
        )

    def _taut(self, p: Tensor, q: Tensor, segments: int, with_corners: bool) -> Geodesics:
        lines, _, lengths, _ = self._routes(p, q)
        corner = np.full(len(lines.points), with_corners)
        paths = from_polylines(self, lines, self._straight, np.isfinite(lengths), segments, corner)
        paths.compare(
            torch.from_numpy(lengths), 1e-5, 1e-5, 1e-6 * (self._spacing * self._unit).max()
        )
        return paths.to(p.device)

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        return self._taut(p, q, segments, with_corners=True)

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        return self._taut(p, q, segments, with_corners=False)

    @property
    def node_shape(self) -> tuple[int, ...]:
        return self.obstacles.blocked.shape

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        count, sight = len(sources.points), self._sight
        # A path may leave a source in any direction, even if that is a corner.
        corners = nearest_to_nodes(
            self._graph.edges, self._access_edges, sources, np.full(count, -1)
        )
        parents = Parents(
            np.concatenate([sight.corners, self.obstacles.in_cells(sources.points)[:, :2]]),
            np.concatenate([corners.distance, sources.offsets]),
            self.obstacles.volume,
            (self._spacing * self._unit).numpy(),
        )
        if targets is None:
            distance, parent = flooded(sight, parents, sources)
        else:
            places = np.ascontiguousarray(self.obstacles.in_cells(targets)[:, :2])
            distance, parent = looked_up(sight, parents, sources, places)
        owners = np.concatenate([corners.source, np.arange(count), [-1]], dtype=np.int32)
        return Nearest(distance, owners[parent])

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        ratio = (float((~self.obstacles.blocked).sum()) / nodes) ** 0.5
        return {"factor": max(1, int(1 / ratio)), "stride": max(1, math.ceil(ratio - 0.15))}

    def stencil(self, layout: dict[str, Any]) -> BlockStencil:
        return BlockStencil(self.obstacles, self._origin, self._spacing, **layout)

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        graph, places = self._graph, self.stencil(layout).places
        access_edges = [
            self._links(places[part], taut=False) for part in spans(len(places), 1, 8192)
        ]

        def rows(hubs: Array) -> Array:
            # A path may leave a hub in any direction, so not by the graph's own edges.
            return table_rows(graph.rows(self._access_edges(graph.points[hubs])), access_edges)

        points = self._points_at(places)
        return HubSites(graph.points, lambda p, q: self._routes(p, q).nodes, rows, True, points)

    @property
    def yardstick(self) -> Tensor:
        return self.domain.width.max().expand(2)

    def close_radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        return float(self.separation(*draw(2**14, generator).chunk(2)).quantile(0.03))

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        clear = without_tracking(self._sees, p, q)
        step = self.function(q) - self.function(p)
        return safe_sqrt(dot(step, step)).masked_fill(~clear, torch.inf)

    def probe(self, draw: Sampler) -> Probe:
        probe = self.rough_probe(draw)
        return probe._replace(smooth=not self.obstacles.blocked.any())


@exact_derivatives
def occupancy(*arguments: Any, **options: Any) -> Manifold:
    return Manifold("Occupancy", OccupancyMap(*arguments, **options))
