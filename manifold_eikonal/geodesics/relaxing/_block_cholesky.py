"""Block-tridiagonal systems on the CPU, by a banded Cholesky factorisation of each path's.

Above three dimensions this is several times quicker than cyclic reduction in torch.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, Kernel, compiled, compiled_vector, in_threads, spans
from manifold_eikonal.geodesics.relaxing._tridiagonal import solve_tridiagonal


@compiled_vector
def _dot(a: Array, b: Array, count: int) -> Any:
    total = a.dtype.type(0)
    for k in range(count):
        total += a[k] * b[k]
    return total


@compiled_vector
def factorise(diagonal: Array, upper: Array, own: Array, link: Array) -> bool:
    """Write the factor's diagonal blocks into `own`, with their diagonals inverted, and those to
    their left into `link`. Returns whether the matrix is positive definite."""
    dim = diagonal.shape[1]
    for node in range(len(diagonal)):
        before = dim if node else 0
        for i in range(dim):
            left, row = link[node, i], own[node, i]
            for j in range(before):
                above = own[node - 1, j]
                left[j] = (upper[node - 1, j, i] - _dot(left, above, j)) * above[j]
            for j in range(i + 1):
                rest = diagonal[node, i, j] - _dot(left, link[node, j], before)
                rest -= _dot(row, own[node, j], j)
                if j == i and rest <= 0:
                    return False
                row[j] = rest * own[node, j, j] if j < i else 1 / np.sqrt(rest)
    return True


@compiled_vector
def substitute(own: Array, link: Array, x: Array) -> None:
    """Turn the right-hand side `x` `(nodes, dim)` into the solution."""
    nodes, dim = x.shape
    for node in range(nodes):
        for i in range(dim):
            known = _dot(link[node, i], x[node - 1], dim if node else 0)
            x[node, i] -= known + _dot(own[node, i], x[node], i)
            x[node, i] *= own[node, i, i]
    for node in range(nodes - 1, -1, -1):
        for i in range(dim - 1, -1, -1):
            value = x[node, i] = x[node, i] * own[node, i, i]
            for j in range(i):
                x[node, j] -= own[node, i, j] * value
            for j in range(dim if node else 0):
                x[node - 1, j] -= link[node, i, j] * value


@compiled
def _solve_all(diagonal: Array, upper: Array, x: Array, definite: Array) -> None:
    own, link = np.empty(diagonal.shape[1:]), np.empty(diagonal.shape[1:])
    for path in range(len(x)):
        definite[path] = factorise(diagonal[path], upper[path], own, link)
        if definite[path]:
            substitute(own, link, x[path])
            # The vector loops take all numbers to be finite.
            definite[path] = np.isfinite(x[path].sum())


@Kernel
def newton_moves(diagonal: Tensor, upper: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """As `solve_tridiagonal`, for one right-hand side."""
    return solve_tridiagonal(diagonal, upper, right)


@newton_moves.form("cpu", torch.float64, suits=lambda diagonal, *_: len(diagonal) > 3)
def solve_by_cholesky(diagonal: Tensor, upper: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    blocks, couplings, x = (
        np.array(part.detach().numpy().transpose(3, 2, 0, 1), order="C")
        for part in (diagonal, upper, right)
    )
    given = blocks, couplings, x.reshape(x.shape[:3]), np.empty(len(x), bool)
    in_threads(
        lambda some: _solve_all(*(part[some] for part in given)),
        spans(len(x), 2**18 // blocks[0].size + 1),
    )
    return torch.from_numpy(x).permute(2, 3, 1, 0), torch.from_numpy(given[3])
