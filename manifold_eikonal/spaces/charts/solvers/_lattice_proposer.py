"""Up to three dimensions, a lattice's route is taken to be the best."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.geodesics import (
    Effort,
    bent_routes,
    fine_lengths,
    flow_routes,
    from_polylines,
    shorten,
    shortest_of,
)
from manifold_eikonal.geometry import (
    Geodesics,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    SmoothGeometry,
)
from manifold_eikonal.graphs import Routes
from manifold_eikonal.spaces.charts._poles import Pole, through
from manifold_eikonal.spaces.charts.lattice import LatticeGraph
from manifold_eikonal.spaces.charts.solvers._probe import probe_by_bent_lines
from manifold_eikonal.spaces.charts.solvers._solver import Proposal, Proposer


class LatticeProposer(Proposer):
    knows_best_route = True

    def __init__(
        self, geometry: SmoothGeometry, points: PointSet, graph: LatticeGraph, poles: Iterable[Pole]
    ) -> None:
        self.geometry, self.points, self._graph, self._poles = geometry, points, graph, poles

    def probe(self, solver: PathSolver, draw: Sampler) -> Probe:
        return probe_by_bent_lines(self.geometry, draw)

    def _from_lines(
        self, p: Tensor, q: Tensor, effort: Effort, segments: int, starts: int = 1
    ) -> Geodesics:
        routes, owner = bent_routes(self.geometry, p, q, starts)
        return shortest_of(shorten(self.geometry, routes, effort, segments), owner, len(p))

    def _try_pole(self, pole: Pole, paths: Geodesics, p: Tensor, q: Tensor, effort: Effort) -> None:
        """Where a pole is the tip of a cone, or has no regular chart: solve each side alone."""
        geometry, domain = self.geometry, self.geometry.domain
        on_pole = pole.holds(p, domain) | pole.holds(q, domain)
        gap = (paths.points[..., pole.axis] - pole.value).abs().amin(1)
        near = gap < 0.55 * float(domain.width[pole.axis])
        rows = ((on_pole & (geometry.regular_chart is None)) | (near & ~paths.converged)).nonzero()[
            :, 0
        ]
        if len(rows):
            p, q, segments = p[rows], q[rows], paths.along.shape[1] - 1
            there = self._from_lines(p, pole.facing(p), effort, segments)
            onward = self._from_lines(pole.facing(q), q, effort, segments)
            both = through(there, onward)
            both.converged &= on_pole[rows] | pole.is_on_the_way(geometry, p, q)
            paths.keep_shorter(rows, both, handicap=1e-4)

    def _try_routes(self, routes: Routes, paths: Geodesics) -> None:
        """Newton's method stalls on a cost with corners, where the route itself may be shorter."""

        def measure(start: Array, stop: Array) -> Array:
            lines = torch.from_numpy(np.stack([start, stop], 1))
            return fine_lengths(self.geometry, lines, pieces=16)[:, 0].numpy()

        is_longer = paths.length > paths.length.new_tensor(routes.lengths) * (1 + 1e-5)
        if len(rows := is_longer.nonzero()[:, 0]):
            joined, segments = np.isfinite(routes.lengths), paths.along.shape[1] - 1
            own = from_polylines(self.geometry, routes.lines, measure, joined, segments)
            paths.keep_shorter(rows, own.to(rows.device).take(rows), handicap=0)

    def _review(
        self, routes: Routes, p: Tensor, q: Tensor, starts: int, paths: Geodesics, effort: Effort
    ) -> None:
        if self.geometry.dim == 3 and starts > 3 and not self.geometry.resolution:
            # The graph is coarse here, and may have chosen the wrong one of two close routes.
            bent = self._from_lines(p, q, effort, paths.along.shape[1] - 1, starts // 4)
            paths.keep_shorter(torch.arange(len(p), device=p.device), bent)
        for pole in self._poles:
            self._try_pole(pole, paths, p, q, effort)
        if self.geometry.directed and not self.geometry.resolution:
            self._try_routes(routes, paths)
        self._graph.vet(paths, routes, p, q)

    def propose(self, p: Tensor, q: Tensor, request: Request, again: bool = False) -> Proposal:
        # The graph finds a route as quickly as a flow, which is only for a second opinion.
        if request.guide is not None and request.care == "cheap" and request.starts > 1:
            return Proposal(flow_routes(self.geometry, request.guide, p, q, both_ends=True))
        routes = self._graph.routes(p, q)
        starts = request.starts if request.care == "careful" and request.guide is None else 1
        best = p.new_tensor(routes.lines.padded()), torch.arange(len(p), device=p.device)
        return Proposal([best], is_best=True, review=partial(self._review, routes, p, q, starts))
