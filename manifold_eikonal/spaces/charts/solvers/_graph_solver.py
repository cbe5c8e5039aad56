"""Up to three dimensions: the graph's route, shortened by Newton's method."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal.geodesics import Effort, flow_paths, shorten, with_segments
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    Geodesics,
    Guide,
    PathSolver,
    Probe,
    Sampler,
    SmoothGeometry,
)
from manifold_eikonal.graphs import Routes
from manifold_eikonal.spaces.charts._poles import Pole, through
from manifold_eikonal.spaces.charts.lattice import LatticeGraph
from manifold_eikonal.spaces.charts.solvers._effort import (
    accept_good_enough,
    careful_effort,
    cheap_effort,
    refining_tolerance,
)
from manifold_eikonal.spaces.charts.solvers._unsearched import (
    best_of_bent_lines,
    best_of_flows,
    from_straight_lines,
    probe_by_bent_lines,
    shortened_again,
)


class GraphSolver(PathSolver):
    def __init__(
        self, geometry: SmoothGeometry, graph: LatticeGraph, poles: Iterable[Pole]
    ) -> None:
        self._geometry, self._graph, self._poles = geometry, graph, poles

    def _shortened(self, routes: Routes, like: Tensor, effort: Effort, segments: int) -> Geodesics:
        return shorten(self._geometry, like.new_tensor(routes.lines.padded()), effort, segments)

    def _try_pole(self, pole: Pole, paths: Geodesics, p: Tensor, q: Tensor, effort: Effort) -> None:
        """Where a pole is the tip of a cone, or has no regular chart: solve each side alone."""
        geometry, domain = self._geometry, self._geometry.domain
        on_pole = pole.holds(p, domain) | pole.holds(q, domain)
        gap = (paths.points[..., pole.axis] - pole.value).abs().amin(1)
        near = gap < 0.55 * float(domain.width[pole.axis])
        rows = ((on_pole & (geometry.regular_chart is None)) | (near & ~paths.converged)).nonzero()[
            :, 0
        ]
        if len(rows):
            p, q, segments = p[rows], q[rows], paths.along.shape[1] - 1
            there = from_straight_lines(geometry, p, pole.facing(p), effort, segments)
            onward = from_straight_lines(geometry, pole.facing(q), q, effort, segments)
            both = through(there, onward)
            both.converged &= on_pole[rows] | pole.is_on_the_way(geometry, p, q)
            paths.keep_shorter(rows, both, handicap=1e-4)

    def _shortest(
        self, p: Tensor, q: Tensor, effort: Effort, starts: int, segments: int
    ) -> Geodesics:
        geometry, routes = self._geometry, self._graph.routes(p, q)
        paths = self._shortened(routes, p, effort, segments)
        if geometry.dim == 3 and starts > 3 and not geometry.resolution:
            # The graph is coarse here, and may have chosen the wrong one of two close routes.
            bent = best_of_bent_lines(geometry, p, q, effort, starts=starts // 4, segments=segments)
            paths.keep_shorter(torch.arange(len(p), device=p.device), bent)
        for pole in self._poles:
            self._try_pole(pole, paths, p, q, effort)
        self._graph.vet(paths, routes, p, q)
        return paths

    def probe(self, draw: Sampler) -> Probe:
        return probe_by_bent_lines(self._geometry, draw)

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        effort = careful_effort(self._geometry, tolerance)
        return with_segments(
            self._geometry, partial(self._shortest, p, q, effort, starts), segments
        )

    def resume(self, routes: Tensor, segments: int, tolerance: float | None) -> Geodesics | None:
        return shortened_again(self._geometry, routes, segments, tolerance)

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        effort = cheap_effort(self._geometry, tolerance)
        if routes == 0:
            paths = from_straight_lines(self._geometry, p, q, effort, segments)
        else:
            paths = self._shortest(p, q, effort, starts=1, segments=segments)
        return accept_good_enough(paths, tolerance)

    def solve_guided(
        self, guide: Guide, p: Tensor, q: Tensor, segments: int, tolerance: float, thorough: bool
    ) -> Geodesics:
        if not thorough:
            return self.solve_many(p, q, segments, tolerance, routes=1)
        return best_of_flows(self._geometry, guide, p, q, segments, tolerance, both_ends=True)

    def follow(self, guide: Guide, p: Tensor, q: Tensor, segments: int, refine: bool) -> Geodesics:
        if not refine:
            return with_segments(
                self._geometry, partial(flow_paths, self._geometry, guide, p, q), segments
            )
        # The graph finds a route as quickly as the flow, and is a second opinion besides.
        return self.solve(p, q, segments, refining_tolerance(self._geometry), starts=1)
