"""Routes in a part of a box, from a graph of scattered nodes."""

import math
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal.geodesics import (
    Candidates,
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
    are_joined,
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
# So many lines are tried for a pair, bent by this share of their chord.
_CHORDS, _BEND = 4, 0.4
# In chords: a laid line that has no rival, and a path longer than any on a round set.
_NEARLY_STRAIGHT, _FOLDED = 1.15, 1.6


def _without_signs(is_plain: Tensor, paths: Geodesics, effort: Effort) -> None:
    if paths.thin is not None:
        paths.thin &= ~is_plain


class ScatteredProposer(Proposer):
    geometry: ConstrainedGeometry

    def __init__(
        self, geometry: ConstrainedGeometry, points: PointSet, graph: ScatteredGraph
    ) -> None:
        self.geometry, self.points, self._graph = geometry, points, graph

    @property
    def _tries_chords(self) -> bool:
        """Above three dimensions a graph is slow to build and coarse, so it is the second try."""
        geometry = self.geometry
        return (
            geometry.intrinsic_dim > 3
            and geometry.has_immersion
            and not geometry.constraints.inside
        )

    def _chords(self, p: Tensor, q: Tensor) -> Candidates:
        """Each pair's straight line and bent ones, as far as they can be laid on the set.

        A bent one's middle comes from a random step, as the straight one's may be singular.
        """
        geometry, step = self.geometry, self.geometry.domain.difference(p, q)
        noise = torch.randn(_CHORDS, 1, p.shape[1], generator=torch.Generator().manual_seed(0))
        noise[0] = 0
        bends = noise.to(p) * step.norm(dim=1, keepdim=True) * (_BEND / p.shape[1] ** 0.5)
        via = laid(geometry, p + step / 2 + bends)
        routes = torch.stack([p.expand_as(via), via, (p + step).expand_as(via)], 2).flatten(0, 1)
        is_whole = fine_lengths(geometry, routes, pieces=8).sum(1).isfinite()
        return routes[is_whole], torch.arange(len(p), device=p.device).repeat(_CHORDS)[is_whole]

    def are_joined(self, p: Tensor, q: Tensor) -> Tensor:
        joined = torch.zeros_like(p[:, 0], dtype=torch.bool)
        if self._tries_chords:
            joined[self._chords(p, q)[1]] = True
        if not joined.all():
            joined[~joined] = are_joined(self.points, p[~joined], q[~joined])
        return joined

    def propose(self, p: Tensor, q: Tensor, request: Request, again: bool = False) -> Proposal:
        if again or not self._tries_chords:
            return self._by_graph(p, q, request)
        routes, owner = self._chords(p, q)
        # A pair that is well short of opposite ends needs only its straight line.
        chords = (self.geometry.immerse(p) - self.geometry.immerse(q)).norm(dim=1)
        lengths = fine_lengths(self.geometry, routes, pieces=4).sum(1)
        least = torch.full_like(chords, torch.inf).scatter_reduce(0, owner, lengths, "amin")
        is_plain = (least <= _NEARLY_STRAIGHT * chords) | (request.care == "cheap")
        is_kept = ~is_plain[owner] | (lengths == least[owner])
        candidates = [(routes[is_kept], owner[is_kept])]
        if len(rows := least.isinf().nonzero()[:, 0]):
            found = self._by_graph(p[rows], q[rows], request).candidates
            candidates += [(some, rows[own]) for some, own in found]
        review = partial(_without_signs, is_plain)
        return Proposal(candidates, review=review, expected=_FOLDED * chords)

    def _by_graph(self, p: Tensor, q: Tensor, request: Request) -> Proposal:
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
