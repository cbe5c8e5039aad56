"""Functions of symmetric matrices `(..., n, n)` that are differentiable where eigenvalues repeat.

The backward pass of `eigh` divides by the gaps between eigenvalues. So only plain values go through
it, and derivatives come from Newton's method with divided differences (Daleckii and Krein, 1965).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked

# Each of Newton's steps makes one more derivative right.
DERIVATIVES = 3
# Of two eigenvalues, `(..., n, 1)` and `(..., 1, n)`.
Slopes = Callable[[Tensor, Tensor], Tensor]
MatrixFunction = Callable[[Tensor], Tensor]


def symmetric(x: Tensor) -> Tensor:
    return (x + x.mT) / 2


def identity_like(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def power_series(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    identity = identity_like(x)
    total = coefficients[-1] * identity
    for coefficient in reversed(coefficients[:-1]):
        total = total @ x + coefficient * identity
    return total


def exp_rates(y: Tensor, a: Tensor, order: int = 1) -> Tensor:
    """The term in that power of t of exp(y + t a), by a block matrix (Najfeld and Havel, 1995)."""
    (y, a), n = torch.broadcast_tensors(y, a), y.shape[-1]
    rows = [
        torch.cat([y if j == i else a * (j == i + 1) for j in range(order + 1)], -1)
        for i in range(order + 1)
    ]
    return torch.matrix_exp(torch.cat(rows, -2))[..., :n, -n:]


def log_slopes(a: Tensor, b: Tensor) -> Tensor:
    half = (a.log() - b.log()) / 2
    return torch.where(half.abs() > 1e-8, half / half.sinh(), 1) / (a.sqrt() * b.sqrt())


def _root_slopes(a: Tensor, b: Tensor) -> Tensor:
    return 1 / (a.sqrt() + b.sqrt())


class Spectrum:
    """The plain `values` and `vectors` of a `matrix`, whose functions have so many derivatives."""

    def __init__(self, matrix: Tensor, derivatives: int = DERIVATIVES) -> None:
        self.matrix, self._steps = symmetric(matrix), derivatives * is_tracked(matrix)
        self.values, self.vectors = torch.linalg.eigh(self.matrix.detach().nan_to_num(0, 0, 0))

    def with_values(self, values: Tensor) -> Tensor:
        return (self.vectors * values[..., None, :]) @ self.vectors.mT

    def scaled(self, change: Tensor, slopes: Slopes) -> Tensor:
        """Each entry in the eigenbasis, times the slope between its two eigenvalues."""
        axes, factors = self.vectors, slopes(self.values[..., None], self.values[..., None, :])
        return axes @ (factors * (axes.mT @ change @ axes)) @ axes.mT

    def solved(self, forward: MatrixFunction, target: Tensor, slopes: Slopes) -> Tensor:
        """The y of `forward(y) = target`, for a linear map whose inverse has these `slopes`."""
        found = self.scaled(target, slopes)
        for _ in range(self._steps):
            miss = target - forward(found)
            found = found + self.scaled(miss - miss.detach(), slopes)
        return found

    def function(self, values: Tensor, inverse: MatrixFunction, slopes: Slopes) -> Tensor:
        """The function that gives these eigenvalues, of which `slopes` are divided differences."""
        found = self.with_values(values)
        for step in range(self._steps):
            miss = self.matrix - inverse(found) if step else self.matrix
            found = found + self.scaled(miss - miss.detach(), slopes)
        return found

    def log(self) -> Tensor:
        return self.function(self.values.log(), torch.matrix_exp, log_slopes)

    def root(self) -> Tensor:
        return self.function(self.values.clamp_min(0).sqrt(), lambda y: y @ y, _root_slopes)
