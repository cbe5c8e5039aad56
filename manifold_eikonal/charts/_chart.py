"""A space that is one smooth function on a box, whose paths Newton's method finds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal.geodesics import (
    Effort,
    Roadmap,
    bent_routes,
    fine_lengths,
    flow_paths,
    refined_paths,
    shorten,
    shortest_of,
)
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Domain,
    Geodesics,
    Guide,
    PointFunction,
    Probe,
    Space,
)

_ROADMAP_DIMENSIONS = 3


class Chart(Space):
    def __init__(
        self,
        domain: Domain,
        immersion: PointFunction | None = None,
        metric: PointFunction | None = None,
        exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None,
        recipe: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(domain, immersion, metric)
        self.exact_distance, self.recipe = exact_distance, recipe

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_roadmap"}

    @property
    def searches_routes(self) -> bool:
        return self.dim <= _ROADMAP_DIMENSIONS

    def arguments(self, values: ArrayLike, name: str) -> Tensor:
        # A formula holds beyond its box.
        return self.domain.coordinates(values, name)

    @cached_property
    def _roadmap(self) -> Roadmap:
        return Roadmap(self)

    def _careful_effort(self, tolerance: float | None = None) -> Effort:
        """Tabulated data, or a function with kinks, cannot repay 1e-6."""
        if self.detail or self.kink is not None:
            return Effort(tolerance or 1e-4)
        return Effort(tolerance or 1e-6, max_segments=2048)

    def _shortest(
        self, p: Tensor, q: Tensor, effort: Effort, starts: int, segments: int, slack: float
    ) -> Geodesics:
        if self.searches_routes:
            routes, owner = self._roadmap.routes(p.cpu(), q.cpu(), starts, slack)
            routes, owner = routes.to(p.device), owner.to(p.device)
        else:
            routes, owner = bent_routes(self, p, q, (starts + 2) // 3 + len(self.periodic))
        return shortest_of(shorten(self, routes, effort, segments), owner, len(p))

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        return self._shortest(p, q, self._careful_effort(tolerance), starts, segments, 0.03)

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, smooth: bool
    ) -> Geodesics:
        effort = Effort(tolerance, max(256, min(1024, 2 * self.detail)), 8)
        if smooth:
            paths = shorten(self, bent_routes(self, p, q, 1)[0], effort, segments)
        else:
            paths = self._shortest(p, q, effort, 2 if self.searches_routes else 1, segments, 0.004)
        # A grid may be too fine for any path to converge; the measured polyline then serves.
        paths.converged |= (paths.error < 10 * tolerance) | bool(self.detail)
        return paths

    def follow(self, guide: Guide, p: Tensor, q: Tensor, segments: int, refine: bool) -> Geodesics:
        if not refine:
            return flow_paths(self, guide, p, q, segments)
        tolerance = max(1e-5, self._careful_effort().tolerance)
        return refined_paths(self, guide, p, q, segments, tolerance)

    def probe(self) -> Probe:
        count, starts = max(12, min(256, 2048 // self.dim**2)), 3
        p, q = self.draw(2 * count, torch.Generator().manual_seed(0)).chunk(2)
        routes, owner = bent_routes(self, p, q, starts)
        solved = shorten(self, routes, Effort(1e-4, 32 if self.dim <= 3 else 16, 12), 8)
        best = shortest_of(solved, owner, count)
        settled = bool(best.converged.all())
        length = best.length if settled else fine_lengths(self, best.points, 8).sum(1)
        low, high = self.domain.walls(p, for_paths=True)
        inner = best.points[:, 1:-1]
        touches = ((inner <= low) | (inner >= high)).flatten(1).any(1)
        tied = solved.converged & (solved.length > best.length[owner] * (1 + 2e-3))
        awkward = touches.double().mean() > 0.02 or tied.any() or not (best.error < 1e-3).all()
        smooth = not (awkward or self.periodic or (self.detail > 32 and not settled))
        return Probe(p, q, length, smooth)
