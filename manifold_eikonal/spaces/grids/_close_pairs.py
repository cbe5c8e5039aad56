"""Close pairs on a grid."""

import torch
from torch import Tensor

from manifold_eikonal.geometry import Sampler
from manifold_eikonal.spaces.charts import ChartClosePairs
from manifold_eikonal.spaces.grids.geometries import GridGeometry
from manifold_eikonal.spaces.obstacles import FreePoints


class GridClosePairs(ChartClosePairs):
    _geometry: GridGeometry

    def __init__(self, geometry: GridGeometry, points: FreePoints) -> None:
        super().__init__(geometry, points)
        self._points = points

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        if self._geometry.is_smooth:
            return super().radius(draw, generator, tolerance)
        # Any longer, and a step could pass over a contrast unseen.
        return float((self._geometry.grid.spacing / self.yardstick).min())

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return self._points.infinite_if_hidden(super().distance(p, q), p, q)
