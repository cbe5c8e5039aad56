"""A grid whose axes are not those of its points, as a scanner's volumes often are.

The grid keeps its own coordinates, so nothing is resampled.
"""

from dataclasses import replace

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, beside
from manifold_eikonal.geometry import (
    ArrayLike,
    Change,
    Domain,
    Nodes,
    PointSet,
    SmoothGeometry,
    Space,
    first_point,
)
from manifold_eikonal.spaces.charts import ChangedClosePairs, through_change


class _Placement(Change):
    """A point is `matrix @ y + corner`, for the coordinates y of the `grid`."""

    def __init__(self, grid: Space, affine: list[list[float]]) -> None:
        given = torch.tensor(affine, dtype=torch.float64, device="cpu")
        self.inner, self.matrix, self._corner = grid, given[:, :-1], given[:, -1]
        self.inverse = torch.linalg.inv(self.matrix)
        corners = self.outward(grid.domain.lattice(2)).reshape(-1, grid.dim)
        self.domain = Domain(torch.stack(corners.aminmax(dim=0), -1))

    def inward(self, x: Tensor) -> Tensor:
        return (x - beside(self._corner, x)) @ beside(self.inverse, x).T

    def outward(self, y: Tensor) -> Tensor:
        return y @ beside(self.matrix, y).T + beside(self._corner, y)

    def outward_covectors(self, y: Tensor, covectors: Tensor) -> Tensor:
        return covectors @ self.inverse.to(covectors)


class _Geometry(SmoothGeometry):
    def __init__(self, placed: _Placement) -> None:
        self._placed, own = placed, placed.inner.geometry
        function = {"immersion": self._immersion} if own.has_immersion else {"metric": self._metric}
        super().__init__(placed.domain, **function, resolution=own.resolution)

    def _at(self, x: Tensor) -> Tensor:
        """The box's corners lie beyond the grid, where a spline would run wild."""
        y = self._placed.inward(x)
        return y + (self._placed.inner.domain.clamp(y) - y).detach()

    def _immersion(self, x: Tensor) -> Tensor:
        return self._placed.inner.geometry.immerse(self._at(x))

    def _metric(self, x: Tensor) -> Tensor:
        inverse = beside(self._placed.inverse, x)
        return inverse.T @ self._placed.inner.geometry.metric(self._at(x)) @ inverse


class _Points(PointSet):
    def __init__(self, placed: _Placement) -> None:
        self._placed, self._own, self.domain = placed, placed.inner.points, placed.domain

    def _is_outside(self, x: Tensor) -> Tensor:
        y = self._placed.inward(x.detach().double())
        beyond = (y - self._own.domain.clamp(y)).abs().amax(-1)
        return beyond > 2 * float(self.domain.rounding(x.dtype).max())

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.points(values, name)
        if not (free := self.admits(x)).all():
            raise InputError(
                f"{first_point(x, ~free, name)} {self.fault(x[~free][0])} ({int((~free).sum()):,} "
                "in all). manifold.project(points) moves each to the nearest free place."
            )
        return x

    def admits(self, x: Tensor) -> Tensor:
        return ~self._is_outside(x) & self._own.admits(self._placed.within(x))

    def fault(self, point: Tensor) -> str:
        return "is outside the oblique grid" if self._is_outside(point) else "is inside an obstacle"

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._placed.outward(self._own.draw(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self._placed.outward(self._own.spread(count, seed))

    def project(self, x: Tensor) -> Tensor:
        y = self._placed.inward(x)
        return x + (self._own.project(y) - y) @ beside(self._placed.matrix, x).T

    def canonical(self, x: Tensor) -> Tensor:
        return x

    def region(self, x: Tensor) -> Tensor | None:
        return self._own.region(self._placed.within(x))


class _ClosePairs(ChangedClosePairs):
    def __init__(self, placed: _Placement) -> None:
        super().__init__(placed)
        # No separation here is less than the grid's own, within which its distance holds.
        own = placed.inner.close_pairs.yardstick
        stretch = torch.linalg.matrix_norm(placed.inverse / own[:, None], 2)
        self.domain, self.yardstick = placed.domain, (1 / stretch).expand(placed.domain.dim)

    def placed(self, x: Tensor) -> Tensor:
        return x


class _Nodes(Nodes):
    def __init__(self, placed: _Placement) -> None:
        self._placed, self.storage = placed, placed.inner.nodes.storage

    @property
    def shape(self) -> tuple[int, ...]:
        return self._placed.inner.nodes.shape

    def points(self) -> Tensor:
        return self._placed.outward(self._placed.inner.nodes.points())


def oblique(grid: Space, affine: list[list[float]]) -> Space:
    """The space whose points are `affine` `(dim, dim + 1)` of the grid's. Lengths stay the same."""
    assert grid.spec is not None and grid.branchless is not None
    placed = _Placement(grid, affine)
    return replace(
        through_change(grid, placed),
        geometry=_Geometry(placed),
        points=_Points(placed),
        close_pairs=_ClosePairs(placed),
        nodes=_Nodes(placed),
        tags=replace(grid.tags, has_obstacles=True),
        spec={**grid.spec, "affine": affine},
    )
