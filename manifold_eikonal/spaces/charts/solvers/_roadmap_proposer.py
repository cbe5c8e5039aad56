"""Above three dimensions, where no dense graph fits: the best of several candidate routes."""

from functools import partial

import torch
from torch import Tensor

from manifold_eikonal._core import building, built_once
from manifold_eikonal.geodesics import (
    Candidates,
    Effort,
    MultiStart,
    bent_routes,
    can_descend,
    fine_lengths,
    flow_routes,
    scouted,
    suits_first_order,
    trace,
)
from manifold_eikonal.geometry import (
    Domain,
    Geodesics,
    Guide,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    SmoothGeometry,
)
from manifold_eikonal.spaces.charts.solvers._probe import probe_by_bent_lines
from manifold_eikonal.spaces.charts.solvers._roadmap import Roadmap, roadmap_over
from manifold_eikonal.spaces.charts.solvers._solver import Proposal, Proposer

_PROBE_STARTS = 4
_MOST_NODES = 16384
# At each of these prices of the function, the probe and the roadmap are half as large.
_EXPENSIVE = (0.5, 2.0, 8.0)
# The roadmap's routes that compete with a field's flow.
_GUIDED_ROUTES = 8
# For a field's `tolerance=`: the first routes. A path may exceed the field's distance by this share
# before more are tried.
_FEW_ROUTES, _SUSPICIOUS = 2, 1.5e-2


class RoadmapProposer(Proposer):
    """The candidates are bent lines, a roadmap's routes and a field's flow.

    With `draw`, the roadmap lies mostly around its points. A space that is known to have
    `one_route` for each pair needs none.
    """

    def __init__(
        self,
        geometry: SmoothGeometry,
        points: PointSet,
        one_route: bool = False,
        draw: Sampler | None = None,
    ) -> None:
        self.geometry, self.points = geometry, points
        self._one_route, self._draw = one_route, draw

    def around(self, draw: Sampler) -> Proposer:
        return self if self._one_route else RoadmapProposer(self.geometry, self.points, draw=draw)

    @property
    def _reduction(self) -> int:
        return int(2 ** sum(self.geometry.point_cost > cost for cost in _EXPENSIVE))

    @property
    def _may_hide_routes(self) -> bool:
        """Too few pairs of data cross the gaps between their clusters for a probe to see what lies
        there. A decoder bends gently, and is too expensive to search without cause."""
        return self._draw is not None and not suits_first_order(self.geometry)

    @built_once
    @building("a survey of the routes")
    def _has_several_geodesics(self) -> bool:
        """Whether any of a few pairs has more than one."""
        if self._one_route:
            return False
        if self._may_hide_routes:
            return True
        count = max(8, min(64, 2048 // self.geometry.dim**2) // self._reduction)
        draw = self._draw or self.points.draw
        p, q = draw(2 * count, torch.Generator().manual_seed(0)).chunk(2)
        search = MultiStart(self.geometry, count, [self._bent(p, q, _PROBE_STARTS)])
        return bool(search.has_several_geodesics().any())

    def _nodes(self) -> Tensor:
        domain, count = self.geometry.domain, _MOST_NODES // self._reduction
        if self._draw is not None:
            generator = torch.Generator().manual_seed(0)
            x = self._draw(count, generator)
            # Paths between data also cross the gaps between their clusters.
            start, stop = x[: count // 2].chunk(2)
            shares = torch.rand(len(start), 1, generator=generator, dtype=x.dtype)
            x[: len(start)] = domain.wrap(start + shares * domain.difference(start, stop))
            if self._may_hide_routes:
                # And the way round a slow zone may lie far from all data.
                x[-count // 8 :] = self.points.spread(count // 8)
            return x
        if torch.equal(domain.extent, domain.bounds):
            return self.points.spread(count)
        beyond = domain.wrap(Domain(domain.extent).spread(count // 4, 1))
        return torch.cat([self.points.spread(count - len(beyond)), beyond])

    @built_once
    @building("the roadmap for routes")
    def _roadmap(self) -> Roadmap:
        return roadmap_over(self.geometry, self._nodes())

    def _bent(self, p: Tensor, q: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return bent_routes(self.geometry, p, q, count + len(self.geometry.domain.periodic))

    def _cheapest(self, p: Tensor, q: Tensor, routes: int) -> Proposal:
        """So many of the roadmap's `routes`, and the straight line where that is about as short as
        one: a long line over hills is the slowest of all to shorten."""
        geometry, (proposed, owner) = self.geometry, self._roadmap.routes(p, q, routes)
        lines = torch.stack([p, p + geometry.domain.difference(p, q)], 1)
        detours = torch.full_like(p[:, 0], torch.inf)
        detours.scatter_reduce_(0, owner, fine_lengths(geometry, proposed, pieces=4).sum(1), "amin")
        rows = (~(fine_lengths(geometry, lines, pieces=32)[:, 0] > detours)).nonzero()[:, 0]
        return Proposal([(proposed, owner), (lines[rows], rows)])

    def _widen(self, p: Tensor, q: Tensor, routes: int, search: MultiStart) -> None:
        # The probe can miss a small obstacle, which a pair's own lines then show.
        rows = (search.has_several_geodesics() | self._has_several_geodesics).nonzero()[:, 0]
        if len(rows):
            proposed, owner = self._roadmap.routes(p[rows], q[rows], routes)
            search.add((proposed, rows[owner]))

    def _lines_and_routes(
        self, p: Tensor, q: Tensor, bent: int, routes: int, guide: Guide | None = None
    ) -> Proposal:
        flows = [] if guide is None else flow_routes(self.geometry, guide, p, q, both_ends=True)
        candidates = [self._bent(p, q, bent), *flows]
        if self._one_route:
            return Proposal(candidates, review=_without_signs)
        if routes > _FEW_ROUTES and can_descend(self.geometry) and self._has_several_geodesics:
            candidates.append(self._roadmap.routes(p, q, routes))
            finalists, thin = scouted(
                self.geometry, p, q, candidates, routes // 3 * (guide is None)
            )
            return Proposal([finalists], review=lambda paths, _: setattr(paths, "thin", thin))
        return Proposal(candidates, widen=partial(self._widen, p, q, routes))

    def _in_bulk(self, p: Tensor, q: Tensor, starts: int, guide: Guide | None) -> list[Candidates]:
        if guide is not None:
            return [self._bent(p, q, 1), *flow_routes(self.geometry, guide, p, q, starts > 1)]
        if starts <= 1 or not self._has_several_geodesics:
            return [self._bent(p, q, 1)]
        # The roadmap is on the host, where a decoder is slow. Bent lines alone miss a slalom.
        if suits_first_order(self.geometry):
            candidates = [self._bent(p, q, starts)]
        else:
            candidates = [self._bent(p, q, 1), self._roadmap.routes(p, q, starts)]
        return [scouted(self.geometry, p, q, candidates, starts // 4).finalists]

    def probe(self, solver: PathSolver, draw: Sampler) -> Probe:
        return probe_by_bent_lines(self.geometry, draw)

    def propose(self, p: Tensor, q: Tensor, request: Request, again: bool = False) -> Proposal:
        geometry, guide, starts = self.geometry, request.guide, request.starts
        if request.care == "bulk":
            return Proposal(self._in_bulk(p, q, starts, guide))
        if request.care == "cheap" and guide is not None:
            return Proposal(flow_routes(geometry, guide, p, q, both_ends=starts > 1))
        if request.care == "cheap" and self._has_several_geodesics:
            return self._cheapest(p, q, starts)
        if guide is None and starts == 1 and request.care == "careful" and not self._one_route:
            return Proposal([self._bent(p, q, 1)])
        if guide is None:
            bent = 1 if request.care == "cheap" else (starts + 2) // 3
            return self._lines_and_routes(p, q, bent, starts)
        if not again and request.tolerance is not None and suits_first_order(geometry):
            # A flow costs more than this solver does, so it is kept for paths that look too long.
            expected = guide.from_source(p)(q) * (1 + _SUSPICIOUS)
            return self._lines_and_routes(p, q, 1, _FEW_ROUTES)._replace(expected=expected)
        if again or request.tolerance is not None or self._has_several_geodesics:
            return self._lines_and_routes(p, q, 1, _GUIDED_ROUTES, guide)
        # The flow only has to choose the route, so a coarse trace serves.
        routes, distance = trace(geometry, guide, p, q, 16 if guide.any_source else 32)
        best = routes, torch.arange(len(p), device=p.device)
        return Proposal([best], is_best=True, expected=distance * (1 + _SUSPICIOUS))


def _without_signs(paths: Geodesics, effort: Effort) -> None:
    paths.contested = paths.thin = None
