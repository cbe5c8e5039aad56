"""The search for routes above three dimensions, where no dense graph fits."""

from dataclasses import replace

import torch
from torch import Tensor

from manifold_eikonal._core import built_once, without_built
from manifold_eikonal.geodesics import Effort, MultiStart, bent_routes, fine_lengths, flow_routes
from manifold_eikonal.geometry import Domain, Geodesics, Guide, Sampler, Space
from manifold_eikonal.spaces.charts._roadmap import Roadmap

_PROBE_STARTS = 4
_MOST_NODES = 16384
# At each of these prices of the function, the probe and the roadmap are half as large.
_EXPENSIVE = (0.5, 2.0, 8.0)


class RouteSearch:
    """Races bent lines, a roadmap's routes and a field's flow.

    With `draw`, only the ground around its points is searched. A space that is known to have
    `one_route` for each pair is spared the probe.
    """

    def __init__(self, space: Space, draw: Sampler | None = None, one_route: bool = False) -> None:
        self._space, self._draw, self._one_route = space, draw, one_route

    def __getstate__(self) -> dict[str, object]:
        return without_built(self)

    @property
    def _reduction(self) -> int:
        return int(2 ** sum(self._space.point_cost > cost for cost in _EXPENSIVE))

    @built_once
    def has_several_geodesics(self) -> bool:
        """Whether any of a few pairs has more than one geodesic."""
        if self._one_route:
            return False
        space = self._space
        count = max(8, min(64, 2048 // space.dim**2) // self._reduction)
        p, q = (self._draw or space.draw)(2 * count, torch.Generator().manual_seed(0)).chunk(2)
        return bool(
            MultiStart(space, count, [self._bent(p, q, _PROBE_STARTS)])
            .has_several_geodesics()
            .any()
        )

    def _nodes(self) -> Tensor:
        space, domain = self._space, self._space.domain
        count = _MOST_NODES // self._reduction
        if self._draw is not None:
            generator = torch.Generator().manual_seed(0)
            x = self._draw(count, generator)
            # Paths between data also cross the gaps between their clusters.
            start, stop = x[: count // 2].chunk(2)
            shares = torch.rand(len(start), 1, generator=generator, dtype=x.dtype)
            x[: len(start)] = domain.wrap(start + shares * domain.difference(start, stop))
            return x
        if torch.equal(domain.extent, domain.bounds):
            return space.spread(count)
        beyond = domain.wrap(Domain(domain.extent).spread(count // 4, 1))
        return torch.cat([space.spread(count - len(beyond)), beyond])

    @built_once
    def _roadmap(self) -> Roadmap:
        return Roadmap(self._space, self._nodes())

    def _bent(self, p: Tensor, q: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return bent_routes(self._space, p, q, count + len(self._space.periodic))

    def cheapest(
        self, p: Tensor, q: Tensor, effort: Effort, segments: int, routes: int
    ) -> Geodesics:
        """The best of so many roadmap `routes`, and of the straight line where that is about as
        short as one: a long line over hills is the slowest of all to shorten."""
        if not self.has_several_geodesics:
            return self.shortest(p, q, effort, segments, 1, routes)
        space, (proposed, owner) = self._space, self._roadmap.routes(p, q, routes)
        lines = torch.stack([p, p + space.domain.difference(p, q)], 1)
        detours = torch.full_like(p[:, 0], torch.inf)
        detours.scatter_reduce_(0, owner, fine_lengths(space, proposed, 4).sum(1), "amin")
        rows = (~(fine_lengths(space, lines, 32)[:, 0] > detours)).nonzero()[:, 0]
        return MultiStart(
            space, len(p), [(proposed, owner), (lines[rows], rows)], effort, segments
        ).finish()

    def shortest(
        self,
        p: Tensor,
        q: Tensor,
        effort: Effort,
        segments: int,
        bent: int,
        routes: int,
        guide: Guide | None = None,
    ) -> Geodesics:
        """The best of so many `bent` lines and roadmap `routes`, and of the guide's flow."""
        candidates = [self._bent(p, q, bent)]
        if guide is not None:
            candidates += flow_routes(self._space, guide, p, q, both_ends=True)
        search = MultiStart(self._space, len(p), candidates, effort, segments)
        if self._one_route:
            return replace(search.finish(), contested=None, thin=None)
        if routes:
            # The probe can miss a small obstacle, which a pair's own lines then show.
            rows = (search.has_several_geodesics() | self.has_several_geodesics).nonzero()[:, 0]
            if len(rows):
                proposed, owner = self._roadmap.routes(p[rows], q[rows], routes)
                search.add((proposed, rows[owner]))
        return search.finish()
