"""A space that is one smooth function on a box, whose paths Newton's method finds."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import Array, built_once
from manifold_eikonal.geodesics import (
    Effort,
    MultiStart,
    bent_routes,
    fine_lengths,
    flow_paths,
    flow_routes,
    refined_paths,
    short_length,
    shorten,
    shortest_of,
    trusted_radius,
    with_segments,
)
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Domain,
    Geodesics,
    Guide,
    HubSites,
    PointFunction,
    Probe,
    Sampler,
    Space,
    Stencil,
    dot,
)
from manifold_eikonal.graphs import (
    Lattice,
    LatticeStencil,
    Layout,
    Nearest,
    Polylines,
    Routes,
    Sources,
    SplineStencil,
    spline_coefficients,
)
from manifold_eikonal.spaces.charts._lattice import (
    chart_lattice,
    chart_layout,
    lattice_shape,
    nodes_needed,
)
from manifold_eikonal.spaces.charts._poles import Pole, find_poles, through
from manifold_eikonal.spaces.charts._route_search import RouteSearch

_GRAPH_DIMENSIONS = 3
# The roadmap's routes that race a field's flow.
_GUIDED_ROUTES = 8


def _good_enough(paths: Geodesics, tolerance: float) -> Geodesics:
    paths.converged |= (paths.error < 10 * tolerance) & paths.agrees
    return paths


class Chart(Space):
    def __init__(
        self,
        domain: Domain,
        immersion: PointFunction | None = None,
        metric: PointFunction | None = None,
        exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None,
        spec: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(domain, immersion, metric)
        self.exact_distance, self.spec = exact_distance, spec
        # The spaces that have a closed form are those with one geodesic for each pair.
        self._search = RouteSearch(self, one_route=exact_distance is not None)

    def around(self, draw: Sampler) -> Space:
        if self.searches_routes or self.exact_distance is not None:
            return self
        twin = copy.copy(self)
        twin._search = RouteSearch(self, draw)  # noqa: SLF001 (a copy of this very object)
        return twin

    @property
    def searches_routes(self) -> bool:
        return self.dim <= _GRAPH_DIMENSIONS

    def arguments(self, values: ArrayLike, name: str) -> Tensor:
        # A formula holds beyond its box.
        return self.domain.coordinates(values, name)

    @built_once
    def _route_layout(self) -> dict[str, Any]:
        return {"shape": list(lattice_shape(self, nodes_needed(self)))}

    @built_once
    def _lattice(self) -> Lattice:
        return self._lattice_of(self._layout_of(self._route_layout))

    def _layout_of(self, layout: dict[str, Any]) -> Layout:
        return chart_layout(self, layout["shape"])

    def _lattice_of(self, layout: Layout) -> Lattice:
        return chart_lattice(self, layout)

    def _table_lattice(self, nodes: int) -> dict[str, Any]:
        nodes = min(nodes, 4097) if self.dim == 1 else nodes
        similar = nodes / 1.5 < math.prod(self._route_layout["shape"]) < 1.5 * nodes
        return self._route_layout if similar else {"shape": list(lattice_shape(self, nodes))}

    @property
    def _is_smooth(self) -> bool:
        return True

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        """A spline would reach across an obstacle or a contrast, and has 27 nodes in a volume."""
        lattice = self._table_lattice(nodes)
        layout = self._layout_of(lattice)
        whole = layout.free is None and layout.stride == 1 and min(layout.shape) > 2
        return {**lattice, "spline": whole and self.dim < 3 and self._is_smooth}

    def stencil(self, layout: dict[str, Any]) -> Stencil:
        return (SplineStencil if layout.get("spline") else LatticeStencil)(self._layout_of(layout))

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        own = all(layout[key] is value for key, value in self._route_layout.items())
        nodes, smooth = self._layout_of(layout), bool(layout.get("spline"))
        lattice = self._lattice if own else self._lattice_of(nodes)

        def route_nodes(p: Tensor, q: Tensor) -> Polylines:
            return lattice.routes(p.numpy(), q.numpy(), self.joined(p, q).numpy()).nodes

        def coefficients(rows: Array) -> Array:
            return spline_coefficients(rows, nodes) if smooth else rows

        places = lattice.points[: lattice.numbers.max() + 1]
        return HubSites(
            lattice.points, route_nodes, lattice.rows, False, places, coefficients, smooth
        )

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        x = self.nodes().reshape(-1, self.dim).numpy() if targets is None else targets
        return self._lattice.nearest(sources, x)

    def close_radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        p, q = draw(2**16, generator).chunk(2)
        # A close pair costs many times what another does, so they must be rare among random ones.
        share = 0.016 * min(1, 6 / (self.dim * min(self.output_size, 32)))
        most = float(self.separation(p, q).quantile(share))
        return trusted_radius(self, p, most, tolerance)

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        return short_length(self, p, q)

    @property
    def _graph_error(self) -> float:
        """By what share of its length the graph's route can exceed the geodesic."""
        return 0.03 if self.dim < 3 else 0.1

    @built_once
    def _poles(self) -> list[Pole]:
        return find_poles(self)

    def canonical(self, x: Tensor) -> Tensor:
        for pole in self._poles:
            longitude = torch.arange(self.dim, device=x.device) == pole.longitude
            x = torch.where(pole.holds(x, self.domain)[..., None] & longitude, 0, x)
        return x

    def _careful_effort(self, tolerance: float | None = None) -> Effort:
        """Tabulated data, or a function with kinks, cannot repay 1e-6."""
        if self.resolution or self.kink is not None:
            return Effort(tolerance or 1e-4)
        return Effort(tolerance or 1e-6, max_segments=2048)

    def _routes(self, p: Tensor, q: Tensor) -> Routes:
        return self._lattice.routes(p.cpu().numpy(), q.cpu().numpy())

    def _finish(self, routes: Routes, like: Tensor, effort: Effort, segments: int) -> Geodesics:
        """The geodesics nearest to the graph's routes."""
        return shorten(self, like.new_tensor(routes.lines.padded()), effort, segments)

    def _bent(self, p: Tensor, q: Tensor, effort: Effort, starts: int, segments: int) -> Geodesics:
        routes, owner = bent_routes(self, p, q, starts)
        return shortest_of(shorten(self, routes, effort, segments), owner, len(p))

    def _shortest(
        self, p: Tensor, q: Tensor, effort: Effort, starts: int, segments: int
    ) -> Geodesics:
        if not self.searches_routes:
            return self._search.shortest(p, q, effort, segments, (starts + 2) // 3, starts)
        routes = self._routes(p, q)
        paths = self._finish(routes, p, effort, segments)
        if self.dim == 3 and starts > 3 and not self.resolution:
            # The graph is coarse here, and may have chosen the wrong one of two close routes.
            everyone = torch.arange(len(p), device=p.device)
            paths.keep_shorter(everyone, self._bent(p, q, effort, starts // 4, segments))
        for pole in self._poles:
            self._try_pole(pole, paths, p, q, effort)
        step = p.new_tensor(self._lattice.layout.step)
        cell = sum(dot(self.lower(x, step.expand_as(x)), step).abs().sqrt() for x in (p, q))
        longer = max(5e-3, self._graph_error / 6)
        paths.compare(p.new_tensor(routes.lengths), longer, self._graph_error, cell + 0 * p[:, 0])
        return paths

    def _try_pole(self, pole: Pole, paths: Geodesics, p: Tensor, q: Tensor, effort: Effort) -> None:
        """Newton's method cannot follow the jump of longitude at a pole: solve each side alone."""
        on_pole = pole.holds(p, self.domain) | pole.holds(q, self.domain)
        gap = (paths.points[..., pole.axis] - pole.value).abs().amin(1)
        near = gap < 0.55 * float(self.domain.width[pole.axis])
        rows = (on_pole | (near & ~paths.converged)).nonzero()[:, 0]
        if len(rows):
            p, q, segments = p[rows], q[rows], paths.along.shape[1] - 1
            legs = [(p, pole.facing(p)), (pole.facing(q), q)]
            through_pole = through(*(self._bent(a, b, effort, 1, segments) for a, b in legs))
            paths.keep_shorter(rows, through_pole, 1e-4)

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        effort = self._careful_effort(tolerance)
        return with_segments(partial(self._shortest, p, q, effort, starts), segments)

    def _cheap_effort(self, tolerance: float) -> Effort:
        return Effort(tolerance, max(256, min(1024, 2 * self.resolution)), 8)

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        effort = self._cheap_effort(tolerance)
        if routes == 0:
            paths = shorten(self, bent_routes(self, p, q, 1)[0], effort, segments)
        elif self.searches_routes:
            paths = self._shortest(p, q, effort, 1, segments)
        else:
            paths = self._search.cheapest(p, q, effort, segments, routes)
        return _good_enough(paths, tolerance)

    def solve_guided(
        self, guide: Guide, p: Tensor, q: Tensor, segments: int, tolerance: float, thorough: bool
    ) -> Geodesics:
        if self.searches_routes and not thorough:
            return super().solve_guided(guide, p, q, segments, tolerance, thorough)
        candidates = flow_routes(self, guide, p, q, both_ends=thorough)
        return _good_enough(
            self._best_of(candidates, self._cheap_effort(tolerance), segments), tolerance
        )

    def _best_of(
        self, candidates: list[tuple[Tensor, Tensor]], effort: Effort, segments: int
    ) -> Geodesics:
        """From entrants that each have one route for every pair."""
        return MultiStart(self, len(candidates[0][0]), candidates, effort, segments).finish()

    def follow(self, guide: Guide, p: Tensor, q: Tensor, segments: int, refine: bool) -> Geodesics:
        if not refine:
            return with_segments(partial(flow_paths, self, guide, p, q), segments)
        tolerance = max(1e-5, self._careful_effort().tolerance)
        if self.searches_routes:
            # The graph finds a route as quickly as the flow, and is a second opinion besides.
            return self.solve(p, q, segments, tolerance, 1)
        if self._search.has_several_geodesics:
            search = partial(self._search.shortest, p, q, self._careful_effort(tolerance))
            return with_segments(
                partial(search, bent=1, routes=_GUIDED_ROUTES, guide=guide), segments
            )
        return with_segments(
            partial(refined_paths, self, guide, p, q, tolerance=tolerance), segments
        )

    def probe(self, draw: Sampler) -> Probe:
        count, starts = max(12, min(256, 2048 // self.dim**2)), 3
        p, q = draw(2 * count, torch.Generator().manual_seed(0)).chunk(2)
        routes, owner = bent_routes(self, p, q, starts)
        solved = shorten(self, routes, Effort(1e-4, 32 if self.dim <= 3 else 16, 12), 8)
        best = shortest_of(solved, owner, count)
        converged = bool(best.converged.all())
        length = best.length if converged else fine_lengths(self, best.points, 8).sum(1)
        low, high = self.domain.walls(p, for_paths=True)
        inner = best.points[:, 1:-1]
        touches = ((inner <= low) | (inner >= high)).flatten(1).any(1)
        tied = solved.converged & (solved.length > best.length[owner] * (1 + 2e-3))
        awkward = touches.double().mean() > 0.02 or tied.any() or not (best.error < 1e-3).all()
        smooth = not (awkward or self.periodic or (self.resolution > 32 and not converged))
        return Probe(p, q, length, smooth)
