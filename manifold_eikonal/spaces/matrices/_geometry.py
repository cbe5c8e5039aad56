"""What the spaces of matrices share: their formulas take matrices, and points are flat."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal.geometry import (
    Connection,
    Constraints,
    LevelSetConnection,
    PointFunction,
    jacobian,
)
from manifold_eikonal.spaces.charts import ConstrainedGeometry

# Of any number of matrices `(..., rows, columns)` that broadcast.
Formula = Callable[..., Tensor]
# Closed forms serve matrices that are far too large for a solver or a field.
MOST_ROWS = 32


def _on_points(formula: Formula, shape: Sequence[int], is_scalar: bool, *points: Tensor) -> Tensor:
    found = formula(*(x.double().unflatten(-1, tuple(shape)) for x in points))
    return (found if is_scalar else found.flatten(-2)).to(points[0].dtype)


def flat(formula: Formula, shape: Sequence[int], is_scalar: bool = False) -> Formula:
    """The same of points `(..., dim)`, worked out in float64."""
    return partial(_on_points, formula, shape, is_scalar)


def entry_names(letter: str, rows: int, columns: int) -> list[str]:
    mark = "_" * (rows > 9)
    return [f"{letter}{i + 1}{mark}{j + 1}" for i in range(rows) for j in range(columns)]


class _Accelerations(LevelSetConnection):
    """From a geodesic's second derivative, which is quadratic in its velocity."""

    def __init__(self, geometry: "MatrixGeometry", acceleration: Formula, is_flat: bool) -> None:
        super().__init__(geometry.metric, geometry.constraints)
        self._acceleration, self._is_flat = acceleration, is_flat

    def riemann(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape, *x.shape[-1:] * 3) if self._is_flat else super().riemann(x)

    def turning(self, x: Tensor, v: Tensor) -> Tensor:
        return jacobian(partial(self._acceleration, x), v) / -2

    def christoffel(self, x: Tensor) -> Tensor:
        return jacobian(partial(self.turning, x), torch.zeros_like(x))


class MatrixGeometry(ConstrainedGeometry):
    """`lower` and `acceleration` take points and vectors. With `raised`, the inverse of `lower`,
    no matrix of the metric is made."""

    def __init__(
        self,
        constraints: Constraints,
        dimension: int,
        draw: Callable[[int, torch.Generator], Tensor],
        *,
        lower: Formula,
        raised: Formula,
        acceleration: Formula,
        immersion: PointFunction | None = None,
        is_flat: bool = False,
    ) -> None:
        super().__init__(constraints, immersion, self._matrix, dimension, draw)
        self._lower, self._raised, self._acceleration = lower, raised, acceleration
        self._is_flat = is_flat

    @property
    def kink(self) -> None:
        return None

    def _matrix(self, x: Tensor) -> Tensor:
        return self.lower(x[..., None, :], torch.eye(self.dim, dtype=x.dtype, device=x.device))

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        return self._lower(x, v).expand(torch.broadcast_shapes(x.shape, v.shape))

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        return self._raised(x, self.tangent(x, covectors))

    def regular_metric(self, x: Tensor) -> Tensor:
        return self.metric(x)

    def connection(self, purpose: str) -> Connection:
        return _Accelerations(self, self._acceleration, self._is_flat)


class MatrixSet(Constraints):
    """A set whose tangent spaces have a formula, and across which no chord can jump."""

    along: Formula

    def tangent(self, x: Tensor, vectors: Tensor) -> Tensor:
        return self.along(x, vectors).expand(torch.broadcast_shapes(x.shape, vectors.shape))

    def projector(self, x: Tensor) -> Tensor:
        axes = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return self.tangent(x[..., None, :], axes)

    def breaks(self, paths: Tensor, corners: bool = False) -> Tensor:
        return ~paths.diff(dim=1).isfinite().all(-1)
