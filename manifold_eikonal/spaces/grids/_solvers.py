"""Shortest paths on a grid: by Newton's method if it is smooth, and else by tightening."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, in_threads
from manifold_eikonal.geodesics import (
    Effort,
    flow_paths,
    flow_routes,
    from_polylines,
    shortest_of,
    wall_holding_routes,
    with_segments,
)
from manifold_eikonal.geometry import (
    CAREFULLY,
    Geodesics,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    rough_probe,
)
from manifold_eikonal.graphs import Polylines, Routes, starts_of
from manifold_eikonal.spaces.charts import LatticeProposer, accept_good_enough, careful_effort
from manifold_eikonal.spaces.grids._graph import GridGraph
from manifold_eikonal.spaces.grids._grid import GridPoints
from manifold_eikonal.spaces.grids._tightening import slid, tightened
from manifold_eikonal.spaces.grids.geometries import GridGeometry

# Tightening converges slowly, and a grid with sharp contrasts is not this exact itself.
_TIGHTEST = 1e-5
# A tighter default would take ten times as long, and gain less than the choice of route can lose.
_FOR_SWITCHBACKS = 1e-3


def _cut(lines: Polylines, corner: Array | None, cell: Array) -> tuple[Polylines, Array | None]:
    """In pieces of half a cell, along which the cost is about even; and which are corners then."""
    starts, points = lines
    steps = np.diff(points, axis=0, append=points[-1:])
    steps[starts[1:] - 1] = 0
    counts = np.ceil(2 * np.abs(steps / cell).max(1)).clip(1).astype(int)
    first, owner = starts_of(counts), np.repeat(np.arange(len(points)), counts)
    shares = (np.arange(first[-1]) - first[owner]) / counts[owner]
    finer = Polylines(first[starts], points[owner] + shares[:, None] * steps[owner])
    return finer, None if corner is None else corner[owner] & (shares == 0)


class TighteningSolver(PathSolver):
    """The graph's route, shortened by dynamic programming. It crosses a pole by itself."""

    def __init__(self, geometry: GridGeometry, points: PointSet, graph: GridGraph) -> None:
        self._geometry, self._points, self._graph = geometry, points, graph
        self._obstacles = geometry.grid.obstacles

    def _tolerance(self, given: float | None) -> float:
        usual = _FOR_SWITCHBACKS if self._geometry.has_switchbacks else None
        return careful_effort(self._geometry, given or usual).tolerance

    def _tighten(
        self, routes: list[Array], reachable: Array, tolerance: float, segments: int
    ) -> Geodesics:
        geometry, grid, tolerance = self._geometry, self._geometry.grid, max(tolerance, _TIGHTEST)
        medium = geometry.medium

        def one(route: Array) -> tuple[Array, float]:
            start, step = grid.in_nodes(route), self._graph.step
            if geometry.is_stretched:
                start = slid(medium, start, step)
            found, error = tightened(medium, start, step, tolerance)
            line = found[:, : geometry.dim] * grid.spacing.numpy() + grid.origin.numpy()
            line[[0, -1]] = route[[0, -1]]
            return line, error

        found, errors = zip(*in_threads(one, routes), strict=True)
        lines = Polylines(starts_of([len(line) for line in found]), np.concatenate(found))
        corner = None
        if self._obstacles is not None and tolerance <= 1e-4:
            corner = self._obstacles.corners_of(lines)
        along = partial(
            from_polylines, geometry, measure=geometry.line_lengths, reachable=reachable
        )
        paths = along(lines, segments=1)
        if segments > 1:
            length, (pieces, corner) = paths.length, _cut(lines, corner, grid.spacing.numpy())
            paths = along(pieces, segments=segments, corner=corner)
            # So that a length does not depend on the number of points.
            paths.along *= (length / paths.length).nan_to_num(1)[:, None]
        paths.error = paths.error.new_tensor(errors)
        paths.converged = paths.error <= tolerance
        paths.wall[reachable] = wall_holding_routes(
            geometry, torch.from_numpy(lines.padded()[reachable])
        )
        return paths

    def along(self, routes: Routes, rows: Array, tolerance: float, segments: int) -> Geodesics:
        """The paths of some `rows` of the routes, on the CPU."""
        lines, reachable = list(map(routes.lines.line, rows)), np.isfinite(routes.lengths[rows])
        return self._tighten(lines, reachable, tolerance, segments)

    def probe(self, draw: Sampler) -> Probe:
        return rough_probe(self, self._points, draw)

    def _from_routes(self, routes: Tensor, tolerance: float, segments: int) -> Geodesics:
        lines, reachable = list(routes.cpu().numpy()), np.ones(len(routes), bool)
        return self._tighten(lines, reachable, tolerance, segments).to(routes.device)

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        segments, given, starts, care, guide, initial, *_ = request
        tolerance = self._tolerance(given if guide is None or care == "cheap" else None)
        if self._obstacles is not None:
            # An earlier path's points can cut a corner, as a learned flow can, and no path may.
            guide = initial = None
        if initial is not None:
            return self._from_routes(initial, tolerance, segments)
        if guide is not None and care == "flow":
            flow = partial(flow_paths, self._geometry, guide, p, q)
            return with_segments(self._geometry, flow, segments)
        if guide is not None and care == "cheap" and starts > 1:
            flows = flow_routes(self._geometry, guide, p, q, both_ends=True)
            lines, owner = map(torch.cat, zip(*flows, strict=True))
            paths = shortest_of(self._from_routes(lines, tolerance, segments), owner, len(p))
        else:
            is_thorough = care == "careful" and starts > 1
            routes = (self._graph.best_routes if is_thorough else self._graph.routes)(p, q)
            paths = self.along(routes, np.arange(len(p)), tolerance, segments).to(p.device)
            self._graph.vet(paths, routes, p, q)
        return accept_good_enough(paths, tolerance) if care == "cheap" else paths


class SmoothGridProposer(LatticeProposer):
    """With tightening for the paths on which Newton's method fails."""

    def __init__(self, geometry: GridGeometry, points: GridPoints, graph: GridGraph) -> None:
        super().__init__(geometry, points, graph, points.poles)
        self._tightening = TighteningSolver(geometry, points, graph)

    def _review(
        self, routes: Routes, p: Tensor, q: Tensor, starts: int, paths: Geodesics, effort: Effort
    ) -> None:
        astray = paths.length > p.new_tensor(routes.lengths) * (1 + 10 * effort.tolerance)
        failed, segments = (~paths.converged | astray).nonzero()[:, 0], paths.along.shape[1] - 1
        if len(failed):
            tight = self._tightening.along(routes, failed.cpu().numpy(), effort.tolerance, segments)
            paths.keep_shorter(failed, tight.to(p.device), handicap=1e-2)
        super()._review(routes, p, q, starts, paths, effort)

    def probe(self, solver: PathSolver, draw: Sampler) -> Probe:
        probe = super().probe(solver, draw)
        if not probe.smooth:
            return probe
        # Straight starts can all miss a narrow fast lane.
        shortest = probe.length.new_tensor(self._graph.routes(probe.p, probe.q).lengths)
        return probe._replace(smooth=bool((probe.length <= shortest * (1 + 1e-3)).all()))
