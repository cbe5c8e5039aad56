"""Close pairs on a grid."""

import torch
from torch import Tensor

from manifold_eikonal.geometry import PathSolver, Sampler, solved_lengths
from manifold_eikonal.spaces.charts import ChartClosePairs
from manifold_eikonal.spaces.grids.geometries import GridGeometry
from manifold_eikonal.spaces.obstacles import FreePoints

# Among this share of random pairs, those that an obstacle hides from each other are solved.
_HIDDEN_SHARE = 0.003


class GridClosePairs(ChartClosePairs):
    _geometry: GridGeometry

    def __init__(self, geometry: GridGeometry, points: FreePoints, solver: PathSolver) -> None:
        super().__init__(geometry, points)
        self._points, self._solver = points, solver

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        if self._geometry.is_smooth:
            return super().radius(draw, generator, tolerance)
        # Any longer, and a step could pass over a contrast unseen.
        return float((self._geometry.grid.spacing / self.yardstick).min())

    def reach(self, draw: Sampler, generator: torch.Generator) -> float:
        return (
            0.0 if self._points.obstacles is None else self.quantile(draw, generator, _HIDDEN_SHARE)
        )

    def detour(self, p: Tensor, q: Tensor, most: Tensor) -> Tensor:
        return solved_lengths(self._solver, self._points, p, q)

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return self._points.infinite_if_hidden(super().distance(p, q), p, q)
