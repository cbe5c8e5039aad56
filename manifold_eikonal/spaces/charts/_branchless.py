"""A smooth chart with no branch on values."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import built_once
from manifold_eikonal.geodesics import short_length_by_differences
from manifold_eikonal.geometry import (
    Branchless,
    PointSet,
    SmoothGeometry,
    Stencil,
    exports_in_float64,
)


class BranchlessChart(Branchless):
    def __init__(self, geometry: SmoothGeometry, points: PointSet) -> None:
        self._geometry, self._points = geometry, points

    @built_once
    def _exports_in_float64(self) -> bool:
        return exports_in_float64(self._geometry.function, self._geometry.samples(2))

    def located(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        return self._points.canonical(x), ~self._geometry.domain.outside(x), None

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        is_single = not self._exports_in_float64 and torch.compiler.is_exporting()
        dtype = p.dtype if is_single else torch.float64
        return short_length_by_differences(self._geometry, p.to(dtype), q.to(dtype))

    def interpolation(self, stencil: Stencil) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        return stencil
