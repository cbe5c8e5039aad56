"""Shortest paths in a part of a box: a graph's routes, shortened by Newton's method."""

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
    with_segments,
)
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    Geodesics,
    Guide,
    PathSolver,
    PointSet,
    Probe,
    Sampler,
    are_joined,
    rough_probe,
)
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._graph import ScatteredGraph
from manifold_eikonal.spaces.charts.solvers import (
    accept_good_enough,
    careful_effort,
    cheap_effort,
    refining_tolerance,
    shortened_again,
)

# A laid chord is tried beside the graph's routes if it is at most this much longer.
_CHORD_SLACK = 1.2
# A geodesic that is this much longer than the graph's route is not the shortest.
_TOO_LONG = 1.01
# A subdomain is rough if more of its probe's pairs meet its edge, or have several geodesics.
_ROUGH_SHARE = 0.02


class ScatteredSolver(PathSolver):
    def __init__(
        self, geometry: ConstrainedGeometry, points: PointSet, graph: ScatteredGraph
    ) -> None:
        self._geometry, self._points, self._graph = geometry, points, graph

    def _search(
        self, p: Tensor, q: Tensor, effort: Effort, segments: int, routes: int
    ) -> tuple[MultiStart, Tensor, Tensor]:
        """The search for joined pairs, and the graph's best routes with their lengths."""
        geometry, graph = self._geometry, self._graph.for_routes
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
        return MultiStart(geometry, len(p), candidates, effort, segments), best, lengths

    def _unshortened(self, routes: Tensor, lengths: Tensor, segments: int) -> Geodesics:
        """The routes themselves, as paths that have not converged."""
        geometry, ticks = self._geometry, torch.linspace(0, 1, segments + 1).to(lengths)
        points = evenly_spaced(geometry, routes, segments)
        points = torch.where((on_set := laid(geometry, points)).isnan(), points, on_set)
        along = (lengths[:, None] * ticks).nan_to_num(0, torch.inf)
        covectors = unit_covectors(geometry, points).nan_to_num()
        covectors[lengths.isinf()] = 0
        error = torch.full_like(lengths, torch.inf)
        return Geodesics(points, covectors, along, error, converged=error == 0, work=0)

    def _joined(
        self, p: Tensor, q: Tensor, effort: Effort, routes: int, segments: int
    ) -> Geodesics:
        search, best, lengths = self._search(p, q, effort, segments, routes)
        paths = search.finish()
        if (lost := ~(paths.length <= _TOO_LONG * lengths)).any():
            paths.put(lost, self._unshortened(best[lost], lengths[lost], segments))
        if self._geometry.intrinsic_dim <= 3:
            paths.contested = paths.thin = None
        return paths

    def _shortest(
        self, p: Tensor, q: Tensor, effort: Effort, routes: int, segments: int
    ) -> Geodesics:
        apart = ~are_joined(self._points, p, q)
        # Such a pair stays at its start, until its end.
        paths = self._joined(p, torch.where(apart[:, None], p, q), effort, routes, segments)
        paths.points[apart, -1], paths.along[apart, -1] = q[apart], torch.inf
        return paths

    def probe(self, draw: Sampler) -> Probe:
        """A level set is taken to close up, and so to have pairs with several geodesics."""
        probe = rough_probe(self, self._points, draw)
        if not self._geometry.is_subdomain:
            return probe
        effort = Effort(1e-4, max_segments=256)
        search = self._search(probe.p, probe.q, effort, segments=16, routes=3)[0]
        leaders = search.leaders()
        inner = leaders.points[:, 1:-1]
        held = ~self._geometry.is_clear(inner, 1e-6).all(1) | (leaders.wall >= 0)
        rough = (held | search.has_several_geodesics()).double().mean() > _ROUGH_SHARE
        return probe._replace(smooth=not (rough or self._geometry.domain.periodic))

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        geometry, effort = self._geometry, careful_effort(self._geometry, tolerance)
        # The lower the dimension, the surer the graph's own choice.
        routes = (
            starts if geometry.intrinsic_dim > 3 else math.ceil(starts * geometry.intrinsic_dim / 8)
        )
        return with_segments(geometry, partial(self._shortest, p, q, effort, routes), segments)

    def resume(self, routes: Tensor, segments: int, tolerance: float | None) -> Geodesics | None:
        return shortened_again(self._geometry, routes, segments, tolerance)

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        paths = self._shortest(p, q, cheap_effort(self._geometry, tolerance), routes, segments)
        return accept_good_enough(paths, tolerance)

    def follow(self, guide: Guide, p: Tensor, q: Tensor, segments: int, refine: bool) -> Geodesics:
        return self.solve(p, q, segments, refining_tolerance(self._geometry), starts=4)
