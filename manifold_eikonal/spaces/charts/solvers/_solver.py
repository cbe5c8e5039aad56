"""The one solver of smooth spaces. What differs between them is who proposes the routes."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from manifold_eikonal._core import BuildsOnce
from manifold_eikonal.geodesics import (
    Candidates,
    Effort,
    MultiStart,
    bent_routes,
    best_descended,
    flow_paths,
    shorten,
    suits_first_order,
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
    SmoothGeometry,
    are_joined,
)
from manifold_eikonal.spaces.charts.solvers._effort import accept_good_enough, effort_for

# The segments of a second try, which starts too fine to step over anything.
_FIRST_FINE, _MOST_FINE = 256, 8192
_FOR_POINTS = 128


class Proposal(NamedTuple):
    """The `candidates` for some pairs. A lone one for each pair may be taken as `is_best`.

    `widen` adds more, once it has seen where those led. `review` mends and flags the finished
    paths in place. A path that is longer than `expected` `(n,)` gets a second proposal.
    """

    candidates: list[Candidates]
    is_best: bool = False
    widen: Callable[[MultiStart], None] = lambda search: None
    review: Callable[[Geodesics, Effort], None] = lambda paths, effort: None
    expected: Tensor | None = None


class Proposer(BuildsOnce, Protocol):
    geometry: SmoothGeometry
    points: PointSet
    # Whether a careful proposal is one route for each pair, from a graph that sees them all.
    knows_best_route: bool = False

    @abstractmethod
    def propose(self, p: Tensor, q: Tensor, request: Request, again: bool = False) -> Proposal:
        """For joined pairs; `again` if the first proposal fell short."""

    @abstractmethod
    def probe(self, solver: PathSolver, draw: Sampler) -> Probe: ...

    def are_joined(self, p: Tensor, q: Tensor) -> Tensor:
        return are_joined(self.points, p, q)

    def around(self, draw: Sampler) -> "Proposer":
        return self


class NewtonSolver(PathSolver):
    def __init__(self, proposer: Proposer) -> None:
        self._proposer, self._geometry = proposer, proposer.geometry

    def around(self, draw: Sampler) -> PathSolver:
        proposer = self._proposer.around(draw)
        return self if proposer is self._proposer else NewtonSolver(proposer)

    def probe(self, draw: Sampler) -> Probe:
        return self._proposer.probe(self, draw)

    def _shortened(
        self, proposal: Proposal, pairs: int, effort: Effort, segments: int
    ) -> Geodesics:
        if proposal.is_best:
            paths = shorten(self._geometry, proposal.candidates[0][0], effort, segments)
        else:
            search = MultiStart(self._geometry, pairs, proposal.candidates, effort, segments)
            proposal.widen(search)
            paths = search.finish()
        if self._geometry.intrinsic_dim <= 3:
            paths.contested = paths.thin = None
        proposal.review(paths, effort)
        return paths

    def _refine(self, paths: Geodesics, p: Tensor, q: Tensor, request: Request) -> None:
        """Try the paths that have not converged again, far more finely."""
        geometry, rows = self._geometry, (~paths.converged).nonzero()[:, 0]
        # A grid has its own way, and no fineness settles a kink.
        if len(rows) == 0 or geometry.resolution or geometry.kink is not None:
            return
        start = paths.points[rows]
        if self._proposer.knows_best_route:
            start = self._proposer.propose(p[rows], q[rows], CAREFULLY).candidates[0][0]
        elif start.shape[1] <= _FIRST_FINE // 8:
            wanted = request._replace(segments=_FIRST_FINE // 4)
            start = self._searched(p[rows], q[rows], wanted).points
        effort = replace(
            effort_for(geometry, request),
            first_segments=_FIRST_FINE,
            max_segments=_MOST_FINE if geometry.dim <= 3 else _MOST_FINE // 4,
            iterations=32,
        )
        fine = shorten(geometry, start, effort, request.segments)
        # A length that is below its graph's has stepped over something, and is no rival.
        known = paths.length if paths.graph_length is None else paths.graph_length
        known = torch.where(paths.agrees, paths.length, known.maximum(paths.length))[rows]
        is_better = fine.length <= known * (1 + 0.05 * fine.converged)
        paths.put(rows[is_better], fine.take(is_better))
        if paths.disputed is not None:
            paths.disputed &= ~paths.converged

    def _searched(self, p: Tensor, q: Tensor, request: Request) -> Geodesics:
        effort, segments = effort_for(self._geometry, request), request.segments
        if request.starts == 0 and self._geometry.constraints is None:
            return shorten(
                self._geometry, bent_routes(self._geometry, p, q, 1)[0], effort, segments
            )
        proposal = self._proposer.propose(p, q, request)
        if request.care == "bulk":
            return best_descended(
                self._geometry, len(p), proposal.candidates, effort.tolerance, segments
            )
        paths = self._shortened(proposal, len(p), effort, segments)
        if proposal.expected is not None:
            rows = (~(paths.converged & (paths.length <= proposal.expected))).nonzero()[:, 0]
            if len(rows):
                second = self._proposer.propose(p[rows], q[rows], request, again=True)
                paths.keep_shorter(rows, self._shortened(second, len(rows), effort, segments))
        return paths

    def _solved(self, p: Tensor, q: Tensor, request: Request, segments: int) -> Geodesics:
        geometry, request = self._geometry, request._replace(segments=segments)
        if request.initial is not None:
            effort = effort_for(geometry, request)
            if request.for_points and not suits_first_order(geometry):
                effort = replace(effort, first_segments=_FOR_POINTS)
            return shorten(geometry, request.initial, effort, segments)
        if request.care == "flow" and request.guide is not None and geometry.constraints is None:
            return flow_paths(geometry, request.guide, p, q, segments)
        # A pair that no path joins stays at its start, until its end.
        apart = ~self._proposer.are_joined(p, q)
        stop = torch.where(apart[:, None], p, q)
        paths = self._searched(p, stop, request)
        if request.care in ("cheap", "bulk"):
            accept_good_enough(paths, request.tolerance or 0)
        else:
            self._refine(paths, p, stop, request)
        if request.for_points and not suits_first_order(geometry):
            rows = paths.converged & ~apart
            fine = self._solved(
                p[rows], q[rows], request._replace(initial=paths.points[rows]), segments
            )
            paths.put(rows.nonzero()[fine.converged, 0], fine.take(fine.converged))
        paths.points[apart, -1], paths.along[apart, -1] = q[apart], torch.inf
        return paths

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        return with_segments(self._geometry, partial(self._solved, p, q, request), request.segments)
