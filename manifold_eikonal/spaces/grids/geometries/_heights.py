"""The surface through a 2-D grid of heights, or through an image's channels."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, beside
from manifold_eikonal.spaces.grids.geometries._geometry import GridGeometry
from manifold_eikonal.spaces.grids.geometries._interpolant import overshooting
from manifold_eikonal.spaces.surfaces import Plane

# Beyond this slope, a lattice's directions are too few.
_CLIFF = 3.0


def steepest_slope(heights: Array, cell: Array) -> float:
    return max(float(np.abs(np.diff(heights, axis=k)).max() / side) for k, side in enumerate(cell))


def cliffs(heights: Array, cell: Array) -> Array:
    """Real terrain is rough at every node; only a cliff, or a step in level ground, is sharp."""
    return overshooting(heights, np.minimum(0.06 * cell, 0.01 * np.ptp(heights)))


class HeightGeometry(GridGeometry):
    name, kind = "Terrain", "heights"
    is_height = True
    dimensions: ClassVar[tuple[int, ...]] = (2,)

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        return [(values, values)]

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        return [(np.ones((len(values), 1)),) * 2]

    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        steepest = math.hypot(*(steepest_slope(part, self.grid.cell) for part in smooth))
        if steepest > _CLIFF:
            self.has_cliffs, self.anisotropy = True, steepest
        return np.logical_or.reduce([cliffs(part, self.grid.cell) for part in smooth])

    def _function(self, x: Tensor) -> Tensor:
        at = x.double() if self.reference.curvature else x
        height = self._interpolant.blend(at, self._interpolant.spline(at))
        return self.reference.surface(x, height)

    def immersion_derivatives(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        if not self._has_closed_forms or not isinstance(self.reference, Plane):
            return super().immersion_derivatives(x, weight)
        _, slope, bend = self._interpolant.spline.derivatives(self.domain.wrap(x))
        plane = beside(self.reference.matrix, x).expand(*x.shape, 2)
        return torch.cat([plane, slope[..., None, :]], -2), bend * weight[..., 2, None, None]


class ImageGeometry(HeightGeometry):
    """Each channel is one more height, over a picture or a volume."""

    name, kind = "Image", "image"
    dimensions = (2, 3)
    value_axes = 1
    is_for_maps = True

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        channels = [np.ascontiguousarray(part) for part in np.moveaxis(values, -1, 0)]
        return [(channel, channel) for channel in channels]

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        return [(np.broadcast_to(own, values.shape),) * 2 for own in np.eye(values.shape[-1])]

    def _function(self, x: Tensor) -> Tensor:
        channels = torch.stack([part.blend(x, part.spline(x)) for part in self.interpolants], -1)
        ground = self.reference.surface(x, torch.zeros_like(x[..., 0]))
        return torch.cat([ground if self.reference.curvature else ground[..., :-1], channels], -1)

    def immersion_derivatives(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        if not self._has_closed_forms or not isinstance(self.reference, Plane):
            return GridGeometry.immersion_derivatives(self, x, weight)
        found = [part.spline.derivatives(self.domain.wrap(x))[1:] for part in self.interpolants]
        slopes, bends = (torch.stack(own, x.ndim - 1) for own in zip(*found, strict=True))
        plane = beside(self.reference.matrix, x).expand(*x.shape, self.dim)
        return torch.cat([plane, slopes], -2), (bends * weight[..., self.dim :, None, None]).sum(-3)
