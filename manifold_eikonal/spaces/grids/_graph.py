"""A grid's dense graph, and its distance maps."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, building, built_once, in_threads
from manifold_eikonal.geometry import PointSet
from manifold_eikonal.graphs import Lattice, Layout, Nearest, Polylines, Routes, Sources, starts_of
from manifold_eikonal.spaces.charts import LatticeGraph
from manifold_eikonal.spaces.grids._marching import MOST_MARCHED_NODES, March
from manifold_eikonal.spaces.grids._routing import (
    Blueprint,
    blueprint,
    fine_directions,
    grid_lattice,
    grid_layout,
    is_too_large_for_every_node,
    subdivision,
)
from manifold_eikonal.spaces.grids.geometries import GridGeometry

# For a distance map, the cells of a small grid are cut to about so many nodes.
_MAP_NODES, _MARCHED_NODES = 25_000, 300_000
# On foot the best way winds within each cell, so more nodes gain far more than directions do.
_WINDING_NODES, _WINDING_PER_CELL, _WINDING_DIRECTIONS = 800_000, 64, 24
# A share of the nodes.
_RUGGED = 0.15


class GridGraph(LatticeGraph):
    _geometry: GridGeometry

    def __init__(self, geometry: GridGeometry, points: PointSet) -> None:
        super().__init__(geometry, points, geometry.is_smooth)
        self._grid = grid = geometry.grid
        self._obstructed = grid.obstacles is not None

    @built_once
    def _blueprint(self) -> Blueprint:
        return blueprint(
            self._geometry.features,
            self._grid.cell,
            self._grid.domain.wraps.numpy(),
            self._obstructed,
            self._geometry.fewest_nodes,
        )

    @property
    def step(self) -> float:
        """The spacing of the graph's nodes, in the grid's."""
        return self._blueprint.stride / min(self._blueprint.factors)

    @property
    def error(self) -> float:
        (_, stride, fine), dim = self._blueprint, self._geometry.dim
        few_directions = fine is not None and fine_directions(fine, stride) < 16 * (dim - 1)
        # Only in two dimensions are the obstacles' corners nodes.
        misses_corners = dim == 3 and self._obstructed
        error = super().error + 0.1 * few_directions + 0.2 * misses_corners
        # The gaps between the graph's directions widen with the anisotropy.
        return float(min(0.7, error * self._geometry.anisotropy ** (0.5 * (dim - 1))))

    def _factors(self, nodes: int) -> list[int]:
        return subdivision(self._grid.shape, self._grid.cell, nodes, self._obstructed)

    @built_once
    def _route_values(self) -> dict[str, Any]:
        fine = self._blueprint.fine
        return {
            **self._blueprint._asdict(),
            "fine": None if fine is None else torch.from_numpy(fine),
        }

    def _table_values(self, nodes: int) -> dict[str, Any]:
        factors, own, shape = self._factors(nodes), self._route_values, self._grid.shape
        if len(shape) == 3 and own["stride"] > 1 and math.prod(shape) <= 1.25 * nodes:
            # A routing graph that is thinned has few directions, which would spoil the table.
            return {"factors": factors, "stride": 1, "fine": None}
        finer = math.prod(factors) > math.prod(own["factors"]) and own["stride"] == 1
        return {**own, "factors": factors} if finer else own

    def _layout_of(self, values: dict[str, Any]) -> Layout:
        grid, fine = self._grid, None if values["fine"] is None else values["fine"].numpy()
        own = Layout(
            grid.origin.numpy(), grid.spacing.numpy(), grid.shape, grid.domain.wraps.numpy()
        )
        return grid_layout(
            own, Blueprint(values["factors"], values["stride"], fine), grid.obstacles
        )

    def _lattice_of(self, layout: Layout, directions: int | None = None) -> Lattice:
        geometry = self._geometry

        def metric_in_steps(nodes: Array) -> Array:
            x = torch.from_numpy(layout.low + nodes * layout.step)
            metric: Array = torch.cat([geometry.metric(some) for some in x.split(2**16)]).numpy()
            return metric * np.outer(layout.step, layout.step)

        factor = np.rint(self._grid.spacing.numpy() / layout.step)
        metric_at = metric_in_steps if geometry.is_tensor else None
        return grid_lattice(
            geometry.medium, layout, factor, self._grid.obstacles, metric_at, directions
        )

    @built_once
    @building("the graph for distance maps")
    def _map_lattice(self) -> Lattice:
        """Rays bend within the cells of a contrast, and no solver shortens a map's routes."""
        if self._is_smooth and not self._geometry.directed:
            return self._lattice
        if self._geometry.has_switchbacks:
            nodes = min(_WINDING_NODES, _WINDING_PER_CELL * self._grid.blocked.size)
            values = {"factors": self._factors(nodes), "stride": 1, "fine": None}
            return self._lattice_of(self._layout_of(values), _WINDING_DIRECTIONS)
        if self._table_values(_MAP_NODES) is self._route_values:
            return self._lattice
        return self._lattice_of(self._layout_of(self._table_values(_MAP_NODES)))

    @built_once
    def _march(self) -> March:
        grid, factors, corners = self._grid, self._factors(_MARCHED_NODES), None
        layout = self._layout_of({"factors": factors, "stride": 1, "fine": None})
        if grid.obstacles is not None and len(grid.shape) == 2:
            corners = grid.obstacles.convex_corners()[0] - 0.5
        return March(self._geometry, layout, factors, corners)

    @built_once
    def _is_rugged(self) -> bool:
        """Whether cliffs are everywhere, as in a photograph, so that the lattice's few directions
        choose the wrong way. Sliding a route's bends mends it at a few cliffs."""
        features = self._geometry.features
        is_rugged = self._geometry.has_cliffs and features.mean() > _RUGGED
        return bool(is_rugged and features.size <= MOST_MARCHED_NODES)

    def best_routes(self, p: Tensor, q: Tensor) -> Routes:
        """As `routes`, but never much longer than a distance map's ways."""
        if self._geometry.has_switchbacks and not is_too_large_for_every_node(self._grid.shape):
            return self._routes_on(self._map_lattice, p, q)
        return self._marched_routes(self.routes(p, q)) if self._is_rugged else self.routes(p, q)

    def _marched_routes(self, routes: Routes) -> Routes:
        grid, dim, lengths = self._grid, self._geometry.dim, routes.lengths.copy()
        lines = list(map(routes.lines.line, range(len(lengths))))
        p, q = (np.stack([line[end] for line in lines]) for end in (0, -1))
        sources, owner = np.unique(grid.in_nodes(p), axis=0, return_inverse=True)
        period = (grid.domain.width * grid.domain.wraps).numpy()

        def from_source(number: int) -> None:
            if len(rows := np.flatnonzero((owner == number) & np.isfinite(lengths))) == 0:
                return
            ways = self._march.ways(sources[number], grid.in_nodes(q[rows]), lengths[rows].max())
            for row, (length, bends) in zip(rows, ways, strict=True):
                if length < lengths[row]:
                    line = bends[:, :dim] * grid.spacing.numpy() + grid.origin.numpy()
                    turned = period * np.rint((p[row] - line[0]) / grid.domain.width.numpy())
                    lines[row] = np.vstack([p[row], line[1:-1] + turned, q[row] + turned])
                    lengths[row] = length

        in_threads(from_source, range(len(sources)))
        joined = Polylines(starts_of(list(map(len, lines))), np.concatenate(lines))
        return routes._replace(lines=joined, lengths=lengths)

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        if (
            self._geometry.dim == 3
            or self._geometry.has_cliffs
            or is_too_large_for_every_node(self._grid.shape)
        ):
            # The graph has too few directions there, or too few nodes.
            starts = sources._replace(points=self._grid.in_nodes(sources.points))
            ends = None if targets is None else self._grid.in_nodes(targets)
            return self._march.nearest(starts, ends)
        lattice = self._map_lattice
        if targets is not None:
            return lattice.nearest(sources, targets)
        first, second = np.rint(self._grid.spacing.numpy() / lattice.layout.step).astype(int)
        return lattice.nearest_to_nodes(sources, lattice.numbers[::first, ::second].ravel())
