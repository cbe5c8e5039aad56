"""The search over hubs for the tightest bounds: compiled for the CPU, and in torch elsewhere."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._compiled import Array, compiled_vector, in_threads, spans

_EAGER_ENTRIES = 2**24


@compiled_vector
def _interpolate(table: Array, nodes: Array, weights: Array, row: Array) -> None:
    for hub in range(len(row)):
        row[hub] = 0
    for corner in range(len(nodes)):
        values, weight = table[nodes[corner]], weights[corner]
        for hub in range(len(row)):
            row[hub] += weight * np.float32(values[hub])


@compiled_vector
def _fill_rows(table: Array, nodes: Array, weights: Array, rows: Array) -> None:
    for n in range(len(rows)):
        _interpolate(table, nodes[n], weights[n], rows[n])


@compiled_vector
def _extremes(a: Array, b: Array, offset: np.float32) -> tuple[int, int]:
    """The least sum, plus `offset`, and the greatest difference, as the bits of float32 numbers.

    Positive floats are ordered as their bits are, and a minimum of integers is vectorised.
    """
    least, most = np.int32(2**31 - 1), np.int32(0)
    for hub in range(len(a)):
        least = min(least, np.float32(abs(a[hub] + b[hub] + offset)).view(np.int32))
        most = max(most, np.float32(abs(a[hub] - b[hub])).view(np.int32))
    return int(least), int(most)


@compiled_vector
def _fill_all_pairs(a: Array, b: Array, offset: np.float32, upper: Array, lower: Array) -> None:
    # In tiles that stay in the fastest cache.
    for first in range(0, len(b), 8):
        for i in range(len(a)):
            for j in range(first, min(first + 8, len(b))):
                upper[i, j], lower[i, j] = _extremes(a[i], b[j], offset)


@compiled_vector
def _fill_choices(
    table: Array, nodes: Array, weights: Array, offset: np.float32, rows: Array, chosen: Array
) -> None:
    a, b = rows[0], rows[1]
    for n in range(len(chosen)):
        _interpolate(table, nodes[n, 0], weights[n, 0], a)
        _interpolate(table, nodes[n, 1], weights[n, 1], b)
        least, most = _extremes(a, b, offset)
        upper = lower = np.int32(0)
        for hub in range(len(a)):
            total, gap = np.float32(abs(a[hub] + b[hub] + offset)), np.float32(abs(a[hub] - b[hub]))
            # A few bits to spare, as the sum may be reordered here.
            upper = max(upper, np.int32(hub if total.view(np.int32) <= least + 2 else 0))
            lower = max(lower, np.int32(hub if gap.view(np.int32) >= most else 0))
        chosen[n, 0], chosen[n, 1] = upper, lower


def _eager_rows(table: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    return (table[nodes] * weights[..., None].float()).sum(-2)


def _rows(table: Tensor, nodes: Tensor, weights: Tensor) -> Array:
    rows = np.empty((len(nodes), table.shape[1]), np.float32)
    _fill_rows(
        table.numpy(), nodes.contiguous().numpy(), weights.float().contiguous().numpy(), rows
    )
    return rows


def best_hubs(table: Tensor, offset: float, nodes: Tensor, weights: Tensor, eager: bool) -> Tensor:
    """`(n, 2)`: the hubs that give the upper and the lower bound of pairs `(n, 2, corners)`.

    `table` is `(nodes, hubs)`, and its entries plus `offset` are distances.
    """
    if eager:
        size = max(1, _EAGER_ENTRIES // (nodes.shape[1:].numel() * table.shape[1]))
        chunks = zip(nodes.split(size), weights.split(size), strict=True)
        ends = (_eager_rows(table, *chunk).unbind(1) for chunk in chunks)
        return torch.cat(
            [torch.stack([(a + b).argmin(1), (a - b).abs().argmax(1)], 1) for a, b in ends]
        )
    chosen = np.empty((len(nodes), 2), np.int64)
    values, index, weight = table.numpy(), nodes.numpy(), weights.float().numpy()

    def some(part: slice) -> None:
        rows = np.empty((2, table.shape[1]), np.float32)
        _fill_choices(values, index[part], weight[part], np.float32(2 * offset), rows, chosen[part])

    in_threads(some, spans(len(chosen), 8192))
    return torch.from_numpy(chosen)


def all_bounds(
    table: Tensor, offset: float, a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor], eager: bool
) -> tuple[Tensor, Tensor]:
    """`(n, m)` float32 upper and lower bounds between the stencils of two lists of points."""
    if eager:
        first, second = _eager_rows(table, *a) + offset, _eager_rows(table, *b) + offset
        chunks = first[:, None].split(max(1, _EAGER_ENTRIES // max(1, second.numel())))
        sums = torch.cat([(chunk + second).amin(-1) for chunk in chunks])
        return sums, torch.cdist(first, second, torch.inf)
    rows, columns = _rows(table, *a), _rows(table, *b)
    upper, lower = np.empty((2, len(rows), len(columns)), np.int32)
    in_threads(
        lambda part: _fill_all_pairs(
            rows[part], columns, np.float32(2 * offset), upper[part], lower[part]
        ),
        spans(len(rows), 128),
    )
    return torch.from_numpy(upper).view(torch.float32), torch.from_numpy(lower).view(torch.float32)
