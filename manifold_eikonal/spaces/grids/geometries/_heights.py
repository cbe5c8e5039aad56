"""The surface through a 2-D grid of heights."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.spaces.grids._reference import Plane
from manifold_eikonal.spaces.grids.geometries._geometry import GridGeometry
from manifold_eikonal.spaces.grids.geometries._interpolant import overshooting


def cliffs(heights: Array, cell: Array) -> Array:
    """Real terrain is rough at every node; only a cliff, or a step in level ground, is sharp."""
    return overshooting(heights, np.minimum(0.06 * cell, 0.01 * np.ptp(heights)))


class HeightGeometry(GridGeometry):
    name, kind = "Terrain", "heights"
    is_height = True
    dimensions = (2,)

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        return [(values, values)]

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        return [(np.ones((len(values), 1)),) * 2]

    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        return cliffs(values, self.grid.cell)

    def _function(self, x: Tensor) -> Tensor:
        at = x.double() if self.reference.curvature else x
        height = self._interpolant.blend(at, self._interpolant.spline(at))
        return self.reference.surface(x, height)

    def immersion_derivatives(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        if not self._has_closed_forms or not isinstance(self.reference, Plane):
            return super().immersion_derivatives(x, weight)
        _, slope, bend = self._interpolant.spline.derivatives(self.domain.wrap(x))
        plane = self.reference.matrix.to(x).expand(*x.shape, 2)
        return torch.cat([plane, slope[..., None, :]], -2), bend * weight[..., 2, None, None]
