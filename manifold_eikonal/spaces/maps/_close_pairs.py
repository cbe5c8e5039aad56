"""Close pairs on a map: the straight line if it is clear, and else the way round the corners."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import without_tracking
from manifold_eikonal.geometry import ClosePairs, Geometry, Sampler, dot, safe_sqrt
from manifold_eikonal.spaces.maps._graph import VisibilityGraph
from manifold_eikonal.spaces.obstacles import FreePoints

# The share of random pairs that count as close, and that do if they are loosely bounded.
_CLOSE_SHARE, _LOOSE_SHARE = 0.03, 0.09


class MapClosePairs(ClosePairs):
    holds_beyond = True

    def __init__(self, geometry: Geometry, points: FreePoints, graph: VisibilityGraph) -> None:
        self._immersion, self._points, self._graph = geometry.function, points, graph
        self.domain, self.yardstick = points.domain, points.domain.width.max().expand(2)

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        return self.quantile(draw, generator, _CLOSE_SHARE)

    def reach(self, draw: Sampler, generator: torch.Generator) -> float:
        return self.quantile(draw, generator, _LOOSE_SHARE)

    def _straight(self, p: Tensor, q: Tensor) -> Tensor:
        step = self._immersion(q) - self._immersion(p)
        return safe_sqrt(dot(step, step))

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return self._points.infinite_if_hidden(self._straight(p, q), p, q)

    def _routed(self, p: Tensor, q: Tensor, most: Tensor) -> Tensor:
        """`(n, 5)`: each route's length, its first corner and its last."""
        routes = self._graph.routes_within(self._points.project(p), self._points.project(q), most)
        starts, points = routes.lines
        lengths = np.where(np.diff(starts) > 2, routes.lengths, np.inf)
        parts = lengths[:, None], points[starts[:-1] + 1], points[starts[1:] - 2]
        return torch.cat([torch.from_numpy(part) for part in parts], 1).to(p)

    def detour(self, p: Tensor, q: Tensor, most: Tensor) -> Tensor:
        length, first, last = without_tracking(self._routed, p, q, most).split([1, 2, 2], 1)
        # Only the two outer legs move with the ends.
        legs = self._straight(p, first) + self._straight(last, q)
        return length[:, 0] + (legs - legs.detach())
