"""A chart that may have obstacles."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, without_tracking
from manifold_eikonal.geometry import ArrayLike, Domain, Geodesics, Guide, first_point
from manifold_eikonal.spaces.charts import Chart
from manifold_eikonal.spaces.obstacles._obstacles import Obstacles


class Walled(Chart):
    obstacles: Obstacles | None = None

    def admits(self, x: Tensor) -> Tensor:
        inside = super().admits(x)
        return inside if self.obstacles is None else inside & (self.obstacles.locate(x)[1] > 0)

    def points(self, values: ArrayLike, name: str) -> Tensor:
        x = super().points(values, name)
        if self.obstacles is not None and not (free := self.admits(x)).all():
            raise InputError(
                f"{first_point(x, ~free, name)} {self.fault(x[~free][0])}. Move it out."
            )
        return x

    def fault(self, point: Tensor) -> str:
        return super().fault(point) if self.domain.outside(point) else "is inside an obstacle"

    def arguments(self, values: ArrayLike, name: str) -> Tensor:
        # There are no data beyond the box, but the metric goes on under obstacles.
        return self.domain.points(values, name)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        if self.obstacles is None:
            return super().draw(count, generator)
        return self.obstacles.from_unit(Domain([[0, 1]] * (1 + self.dim)).uniform(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        if self.obstacles is None:
            return super().spread(count, seed)
        return self.obstacles.from_unit(Domain([[0, 1]] * (1 + self.dim)).spread(count, seed))

    def project(self, x: Tensor) -> Tensor:
        x = super().project(x)
        return x if self.obstacles is None else self.obstacles.nearest_free(x)

    def region(self, x: Tensor) -> Tensor | None:
        connected = self.obstacles is None or self.obstacles.regions == 1
        return None if connected or self.obstacles is None else self.obstacles.locate(x)[1]

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        length = super().close_distance(p, q)
        if self.obstacles is None:
            return length
        return length.masked_fill(~without_tracking(self._sees, p, q), torch.inf)

    def _sees(self, p: Tensor, q: Tensor) -> Tensor:
        assert self.obstacles is not None
        start, stop = self.project(p), p + self.domain.difference(p, self.project(q))
        clear = self.obstacles.clear(start.cpu().numpy(), stop.cpu().numpy())
        return torch.from_numpy(clear).to(p.device)

    def solve_guided(
        self, guide: Guide, p: Tensor, q: Tensor, segments: int, tolerance: float, thorough: bool
    ) -> Geodesics:
        by_flow = thorough and self.obstacles is None
        return super().solve_guided(guide, p, q, segments, tolerance, by_flow)

    def follow(self, guide: Guide, p: Tensor, q: Tensor, segments: int, refine: bool) -> Geodesics:
        # A learned flow can cut a corner, and no path may.
        return super().follow(guide, p, q, segments, refine or self.obstacles is not None)
