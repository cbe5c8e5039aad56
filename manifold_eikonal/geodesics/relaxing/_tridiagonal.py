"""Symmetric block-tridiagonal systems, many at a time, by cyclic reduction.

Blocks are `(dim, dim, nodes, paths)`: with the paths last, a product of small blocks is a few
long elementwise operations rather than many tiny matrix products.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_SMALL = 4


def blocks_first(matrices: Tensor) -> Tensor:
    """`(nodes, paths, rows, columns)` to `(rows, columns, nodes, paths)`."""
    blocks = matrices.permute(2, 3, 0, 1)
    return blocks.contiguous() if max(blocks.shape[:2]) <= _SMALL else blocks


def product(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[1] > _SMALL:
        return (a.permute(2, 3, 0, 1) @ b.permute(2, 3, 0, 1)).permute(2, 3, 0, 1)
    total = a[:, 0, None] * b[0]
    for k in range(1, a.shape[1]):
        total.addcmul_(a[:, k, None], b[k])
    return total


def _inverse(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's inverse, and for each path whether all its blocks are positive definite."""
    if len(blocks) > _SMALL:
        matrices = blocks.permute(2, 3, 0, 1)
        definite = torch.linalg.cholesky_ex(matrices)[1] == 0
        return torch.linalg.inv_ex(matrices)[0].permute(2, 3, 0, 1), definite.all(0)
    # Gauss-Jordan without pivoting, whose pivots are positive exactly for a definite block.
    inverse = blocks.clone()
    smallest = inverse[0, 0].clone()
    for k in range(len(blocks)):
        smallest = smallest.minimum(inverse[k, k])
        scale = inverse[k, k].reciprocal()
        column = inverse[:, k].clone()
        inverse[:, k] = 0
        inverse[k, k] = 1
        row = inverse[k] * scale
        inverse.addcmul_(column[:, None], row, value=-1)
        inverse[k] = row
    return inverse, smallest.amin(0) > 0


def solve_tridiagonal(diagonal: Tensor, upper: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Solve for `(dim, 1, nodes, paths)`, and say which paths' matrices are positive definite.

    `nodes` is one less than a power of two, and `upper[:, :, i]` couples node i to node i + 1.
    """
    inverse, definite = _inverse(diagonal[:, :, ::2])
    alone = product(inverse, right[:, :, ::2])
    if diagonal.shape[2] == 1:
        return alone, definite
    to_previous, to_next = upper[:, :, ::2].transpose(0, 1), upper[:, :, 1::2]
    previous = product(inverse[:, :, :-1], to_previous.transpose(0, 1))
    following = product(inverse[:, :, 1:], to_next.transpose(0, 1))
    odd, rest_definite = solve_tridiagonal(
        diagonal[:, :, 1::2] - product(to_previous, previous) - product(to_next, following),
        -product(to_next[:, :, :-1], previous[:, :, 1:]),
        right[:, :, 1::2]
        - product(to_previous, alone[:, :, :-1])
        - product(to_next, alone[:, :, 1:]),
    )
    solution = torch.empty_like(right)
    solution[:, :, 1::2] = odd
    solution[:, :, ::2] = (
        alone
        - pad(product(previous, odd), (0, 0, 0, 1))
        - pad(product(following, odd), (0, 0, 1, 0))
    )
    return solution, definite & rest_definite
