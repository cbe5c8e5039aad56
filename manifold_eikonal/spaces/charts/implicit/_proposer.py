"""Routes in a part of a box, from a graph of scattered nodes."""

import math
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal.geodesics import (
    Effort,
    MultiStart,
    evenly_spaced,
    fine_lengths,
    laid,
    unit_covectors,
)
from manifold_eikonal.geometry import (
    Geodesics,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    rough_probe,
)
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._graph import ScatteredGraph
from manifold_eikonal.spaces.charts.solvers import Proposal, Proposer

# A laid chord is tried beside the graph's routes if it is at most this much longer.
_CHORD_SLACK = 1.2
# A geodesic that is this much longer than the graph's route is not the shortest.
_TOO_LONG = 1.01
# A subdomain is rough if more of its probe's pairs meet its edge, or have several geodesics.
_ROUGH_SHARE = 0.02


class ScatteredProposer(Proposer):
    geometry: ConstrainedGeometry

    def __init__(
        self, geometry: ConstrainedGeometry, points: PointSet, graph: ScatteredGraph
    ) -> None:
        self.geometry, self.points, self._graph = geometry, points, graph

    def propose(self, p: Tensor, q: Tensor, request: Request, again: bool = False) -> Proposal:
        geometry, graph, routes = self.geometry, self._graph.for_routes, request.starts
        if request.guide is not None:
            routes = 1 if request.care == "cheap" else 4
        if request.care != "cheap" and geometry.intrinsic_dim <= 3:
            # The lower the dimension, the surer the graph's own choice.
            routes = math.ceil(routes * geometry.intrinsic_dim / 8)
        found = graph.routes(p.cpu(), q.cpu())
        best = geometry.domain.unwrap(p.new_tensor(found.lines.padded()))
        lengths, pairs = p.new_tensor(found.lengths), torch.arange(len(p), device=p.device)
        candidates = [(best, pairs)]
        if routes > 1 or geometry.intrinsic_dim > 2:
            chords = torch.stack([p, p + geometry.domain.difference(p, q)], 1)
            rows = fine_lengths(geometry, chords, pieces=16)[:, 0] <= _CHORD_SLACK * lengths
            candidates.append((chords[rows], pairs[rows]))
        if routes > 1:
            others, owner = graph.alternatives(p.cpu(), q.cpu(), routes)
            # Each pair's first is its best again.
            is_later = owner.diff(prepend=owner.new_tensor([-1])) == 0
            candidates.append((others[is_later].to(p.device), owner[is_later].to(p.device)))
        return Proposal(candidates, review=partial(self._review, best, lengths))

    def _unshortened(self, routes: Tensor, lengths: Tensor, segments: int) -> Geodesics:
        """The routes themselves, as paths that have not converged."""
        geometry, ticks = self.geometry, torch.linspace(0, 1, segments + 1).to(lengths)
        points = evenly_spaced(geometry, routes, segments)
        points = torch.where((on_set := laid(geometry, points)).isnan(), points, on_set)
        along = (lengths[:, None] * ticks).nan_to_num(0, torch.inf)
        covectors = unit_covectors(geometry, points).nan_to_num()
        covectors[lengths.isinf()] = 0
        error = torch.full_like(lengths, torch.inf)
        return Geodesics(points, covectors, along, error, converged=error == 0, work=0)

    def _review(self, routes: Tensor, lengths: Tensor, paths: Geodesics, effort: Effort) -> None:
        if (lost := ~(paths.length <= _TOO_LONG * lengths)).any():
            paths.put(
                lost, self._unshortened(routes[lost], lengths[lost], paths.along.shape[1] - 1)
            )

    def probe(self, solver: PathSolver, draw: Sampler) -> Probe:
        """A level set is taken to close up, and so to have pairs with several geodesics."""
        probe = rough_probe(solver, self.points, draw)
        if not self.geometry.is_subdomain:
            return probe
        effort = Effort(1e-4, max_segments=256)
        candidates = self.propose(probe.p, probe.q, Request(starts=3, care="cheap")).candidates
        search = MultiStart(self.geometry, len(probe.p), candidates, effort, segments=16)
        leaders = search.leaders()
        inner = leaders.points[:, 1:-1]
        held = ~self.geometry.is_clear(inner, 1e-6).all(1) | (leaders.wall >= 0)
        rough = (held | search.has_several_geodesics()).double().mean() > _ROUGH_SHARE
        return probe._replace(smooth=not (rough or self.geometry.domain.periodic))
