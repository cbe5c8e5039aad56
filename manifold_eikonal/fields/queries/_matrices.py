"""A model's distances between two lists of points, a block at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal._core import (
    InputError,
    LinearMap,
    is_out_of_memory,
    is_tracked,
    lazy_product,
    pairs_at_once,
    without_tracking,
)
from manifold_eikonal.fields.model import DistanceModel, Encoded, steered_differentials

_COLUMNS_PER_BLOCK = 512


def empty_matrix(a: Tensor, columns: int) -> Tensor:
    try:
        return a.new_empty(len(a), columns)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"A matrix of {len(a):,} x {columns:,} distances does not fit in memory. Use "
            "kneighbors or radius_neighbors_graph, or call cdist on chunks of the rows."
        ) from None


def _block_size(model: DistanceModel, device: torch.device) -> int:
    room = min(4, pairs_at_once(device) // pairs_at_once(torch.device("cpu")))
    # Close pairs are measured once for each block, at a high fixed cost.
    size = room * _COLUMNS_PER_BLOCK * (2 if model.close_radius else 1)
    return max(8, min(size, int(room * 2048 / model.ansatz.entries**0.5)))


def _blocks(
    model: DistanceModel, a: Tensor, b: Tensor, upper_only: bool
) -> Iterator[tuple[slice, slice, Tensor]]:
    size = _block_size(model, a.device)

    def encoded(x: Tensor, first: int, stop: int) -> Iterator[tuple[slice, Encoded]]:
        for start in range(first, min(stop, len(x)), size):
            yield slice(start, start + size), model.encode(x[start : start + size])

    for first in range(0, len(b), 64 * size):
        band = list(encoded(b, first, first + 64 * size))
        for rows, sources in encoded(a, 0, len(a)):
            for columns, targets in band:
                if not upper_only or columns.start >= rows.start:
                    is_half = upper_only and rows == columns
                    yield rows, columns, model.all_pairs(sources, targets, is_half)


def filled_matrix(
    model: DistanceModel,
    a: Tensor,
    b: Tensor,
    among: bool,
    checked: Callable[[Tensor, Tensor, Tensor], Tensor],
) -> Tensor:
    """`(n, m)`, with each block `checked` beside its points. If `among`, the lists are the same,
    and each pair is measured once."""
    matrix = empty_matrix(a, len(b))
    for rows, columns, block in _blocks(model, a, b, upper_only=among):
        block = checked(block, a[rows], b[columns])
        if among and rows == columns:
            block = block.triu(1) + block.triu(1).T
        matrix[rows, columns] = block
        if among:
            matrix[columns, rows] = block.T
    return matrix


def with_steered_gradient(model: DistanceModel, a: Tensor, b: Tensor, matrix: Tensor) -> Tensor:
    """The `matrix`, whose gradient is worked out only when it is asked for, in little memory."""
    x, wanted = torch.cat([a, b]), (is_tracked(a), is_tracked(b))
    size, count = _block_size(model, a.device) // 2, len(a)
    # A caller may change the result in place.
    distances = matrix.clone()

    def blocks(x: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
        p, q = x[:count], x[count:]
        for rows in (slice(k, k + size) for k in range(0, len(p), size)):
            for columns in (slice(k, k + size) for k in range(0, len(q), size)):
                block = p[rows], q[columns], distances[rows, columns]
                yield rows, columns, steered_differentials(model, *block, wanted)

    def along(x: Tensor, moves: Tensor) -> Tensor:
        changes = moves.new_empty(distances.shape)
        for rows, columns, slopes in blocks(x):
            first = torch.einsum("nmi,ni->nm", slopes[:, :, 0], moves[:count][rows])
            second = torch.einsum("nmi,mi->nm", slopes[:, :, 1], moves[count:][columns])
            changes[rows, columns] = first + second
        return changes

    def back(x: Tensor, weights: Tensor) -> Tensor:
        gradient = torch.zeros_like(x)
        for rows, columns, slopes in blocks(x):
            weighted = slopes * weights[rows, columns, None, None]
            gradient[:count][rows] += weighted[:, :, 0].sum(1)
            gradient[count:][columns] += weighted[:, :, 1].sum(0)
        return gradient

    maps = without_tracking(lambda plain: (partial(along, plain), partial(back, plain)), x)
    return matrix + lazy_product(LinearMap(*maps, x.shape, matrix.shape), x - x.detach())
