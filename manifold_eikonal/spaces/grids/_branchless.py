"""A grid with no branch on values."""

import torch
from torch import Tensor

from manifold_eikonal._core import beside
from manifold_eikonal.spaces.charts import BranchlessChart
from manifold_eikonal.spaces.grids._grid import GridPoints
from manifold_eikonal.spaces.grids.geometries import GridGeometry


class BranchlessGrid(BranchlessChart):
    _points: GridPoints

    def __init__(self, geometry: GridGeometry, points: GridPoints) -> None:
        super().__init__(geometry, points)
        self._grid = geometry.grid

    def located(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        x, admitted, _ = super().located(self._points.turned(x))
        if (obstacles := self._grid.obstacles) is None:
            return x, admitted, None
        region = obstacles.region_without_branching(x)
        return x, admitted & (region > 0), None if obstacles.regions == 1 else region

    def _is_hidden(self, p: Tensor, q: Tensor) -> Tensor:
        """Close points are at most a cell apart, so their line enters one new cell on each axis."""
        grid, step = self._grid, self._grid.domain.difference(p, q)
        assert grid.obstacles is not None
        origin, spacing = beside(grid.origin, p), beside(grid.spacing, p)
        border = origin + spacing * (((p + step / 2 - origin) / spacing).floor() + 0.5)
        shares = (border - p) / torch.where(step == 0, spacing, step)
        shares = torch.cat([shares - 1e-3, shares + 1e-3], 1).clamp(0, 1)
        near = p[:, None] + shares[..., None] * step[:, None]
        return (grid.obstacles.region_without_branching(near) == 0).any(1)

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        length = super().close_distance(p, q)
        if self._grid.obstacles is None:
            return length
        return length.masked_fill(
            self._is_hidden(p.detach().double(), q.detach().double()), torch.inf
        )
