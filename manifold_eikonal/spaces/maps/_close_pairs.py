"""Close pairs on a map: the straight line, if it is clear."""

import torch
from torch import Tensor

from manifold_eikonal.geometry import ClosePairs, Geometry, Sampler, dot, safe_sqrt
from manifold_eikonal.spaces.obstacles import FreePoints

# The share of random pairs that count as close.
_CLOSE_SHARE = 0.03


class MapClosePairs(ClosePairs):
    def __init__(self, geometry: Geometry, points: FreePoints) -> None:
        self._immersion, self._points = geometry.function, points
        self.domain, self.yardstick = points.domain, points.domain.width.max().expand(2)

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        return float(self.separation(*draw(2**14, generator).chunk(2)).quantile(_CLOSE_SHARE))

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        step = self._immersion(q) - self._immersion(p)
        return self._points.infinite_if_hidden(safe_sqrt(dot(step, step)), p, q)
