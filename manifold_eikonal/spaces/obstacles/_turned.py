"""A 2-D mask that is turned about its corner. What lies beside it is blocked."""

import math

import torch
from torch import Tensor

from manifold_eikonal._core import Array, beside
from manifold_eikonal.geometry import Domain
from manifold_eikonal.spaces.obstacles._obstacles import Obstacles


class TurnedObstacles(Obstacles):
    """`domain` is the mask's box before it is turned anticlockwise by `yaw` radians."""

    def __init__(self, blocked: Array, spacing: Tensor, domain: Domain, yaw: float) -> None:
        super().__init__(blocked, domain.low, spacing, domain)
        cosine, sine = math.cos(yaw), math.sin(yaw)
        self._rotation = spacing.new_tensor([[cosine, -sine], [sine, cosine]])

    def _about_corner(self, x: Tensor, matrix: Tensor) -> Tensor:
        corner = beside(self._corner, x.device)
        return (corner + (x - corner) @ beside(matrix, x.device)).to(x.dtype)

    def unturned(self, x: Tensor) -> Tensor:
        return self._about_corner(x, self._rotation)

    def turned(self, x: Tensor) -> Tensor:
        return self._about_corner(x, self._rotation.T)

    def in_cells(self, x: Array) -> Array:
        return super().in_cells(self.unturned(torch.from_numpy(x)).numpy())

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        along = self.unturned(x.detach())
        cell, region = super().locate(along)
        return cell, region.masked_fill(self._domain.outside(along), 0)

    def nearest_free(self, x: Tensor) -> Tensor:
        along = self.unturned(x)
        free = super().nearest_free(self._domain.clamp(along))
        return torch.where((free == along).all(-1, keepdim=True), x, self.turned(free))

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.turned(super().from_unit(unit))
