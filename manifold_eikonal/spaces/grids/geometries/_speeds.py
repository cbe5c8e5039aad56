"""A 2-D or 3-D grid of speeds or costs: the reference metric over speed², or times cost²."""

import numpy as np
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.spaces.grids.geometries._geometry import GridGeometry
from manifold_eikonal.spaces.grids.geometries._interpolant import bends, overshooting
from manifold_eikonal.spaces.surfaces import Plane

# A metric cannot vanish, so a cost of 0 is this share of the usual one.
_FREE = 1e-7


class SpeedGeometry(GridGeometry):
    name, kind = "Speed", "speeds"
    dimensions = (2, 3)

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        # A logarithm, so that no overshoot can make a speed negative; and slowness, so that the
        # time across a layer is the sum over its cells.
        return [(-2 * np.log(values), 1 / values)]

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        return [(-2 / values[:, None], -1 / values[:, None] ** 2)]

    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        return overshooting(smooth[0], np.full(values.ndim, 2e-3))

    def _features(self, profile: Array, sharp: Array) -> Array:
        features = sharp.copy()
        for axis in range(profile.ndim):
            np.moveaxis(features, axis, 0)[...] |= np.abs(bends(profile, axis)) > 0.1
        return features

    def _squared_slowness(self, x: Tensor) -> Tensor:
        logarithm = self._interpolant.spline(x)
        if self._interpolant.is_spline:
            return logarithm.exp()
        return self._interpolant.blend(x, (logarithm / 2).exp()).square()

    def _function(self, x: Tensor) -> Tensor:
        return self._squared_slowness(x)[..., None, None] * self.reference.metric(x)

    def _reference_lowered(self, x: Tensor, v: Tensor) -> Tensor:
        if isinstance(self.reference, Plane):
            return v @ (self.reference.matrix.T @ self.reference.matrix).to(v)
        return (self.reference.metric(x) * v[..., None, :]).sum(-1)

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        x = self.domain.wrap(x)
        return self._squared_slowness(x)[..., None] * self._reference_lowered(x, v)

    def metric_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        if not self._has_closed_forms:
            return super().metric_derivatives(x, v)
        logarithm, slope, bend = self._interpolant.spline.derivatives(self.domain.wrap(x))
        lowered = logarithm.exp()[..., None] * self._reference_lowered(x, v)
        energy = (lowered * v).sum(-1)[..., None, None]
        return (
            lowered[..., None] * slope[..., None, :],
            energy * (bend + slope[..., None] * slope[..., None, :]),
        )


class CostGeometry(SpeedGeometry):
    """A cost is a slowness. A road may be one node wide and run diagonally, and may be free."""

    name, kind = "Cost", "costs"
    is_creased = True

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        positive = values[values > 0]
        usual = float(np.median(positive[:: 1 + len(positive) // 10**6]))
        least = min(_FREE * usual, float(positive.min()))
        return super()._forms(1 / np.maximum(values, least))

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        # A free node lies at a contrast, where only the linear form counts.
        costs = np.where(values > 0, values, np.inf)[:, None]
        return [(2 / costs, np.ones_like(costs))]
