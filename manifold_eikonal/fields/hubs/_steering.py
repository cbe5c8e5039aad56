"""The direction of a path at its ends, from the hubs that lie in line with it.

The hub that gives the best bound may lie right beside an end, and then has any direction there. So
every hub has a say. One that is a from this end and b from the other misses the line of a pair of
distance d by e = min(|a + b - d|, ||a - b| - d|). In a plane it is off by the angle
√(2 e b / a d). Its slope is weighed by the inverse sixth power of that.
Lengths are in typical distances.
"""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, Kernel, compiled_vector, in_threads, spans

# The table's own error, and what keeps a hub beside the other end from counting as exact.
_NOISE, _NEAR = 2e-4, 0.1
# No hub is better than this squared angle, as the table's slopes have errors of their own.
_FLOOR = 2e-4
_TINY = 1e-6
_ENTRIES_AT_ONCE, _MANY_PAIRS = 2**23, 2**14


def _at_one_end(own: Tensor, other: Tensor, distance: Tensor) -> Tensor:
    a, b = own[..., 0, :].clamp_min(_TINY), other[..., 0, :].clamp_min(_TINY)
    between, beyond = (a + b - distance).abs(), ((a - b).abs() - distance).abs()
    share = (
        a
        * distance
        / (2 * (between.minimum(beyond) + _NOISE) * (b + _NEAR) + _FLOOR * a * distance)
    )
    weights = share**3 + 1e-20
    total = weights.sum(-1, keepdim=True)
    signed = torch.where((beyond < between) & (b > a), -weights, weights)
    slope = (signed[..., None, :] * own[..., 1:, :]).sum(-1)
    return torch.cat([slope, share.square().sum(-1, keepdim=True) + 1e-10], -1) / total


@Kernel
def steering(first: Tensor, second: Tensor, distances: Tensor) -> Tensor:
    """`(n, m, 2, dim + 1)`: at each end, the mean slope and the mean squared angle.

    A point has float32 rows `(1 + dim, hubs)` of its distances from the hubs and their slopes.
    `first` has n points, `second` `(n or 1, m, ...)` their partners, and `distances` is `(n, m)`.
    """

    def some(a: Tensor, b: Tensor, d: Tensor) -> Tensor:
        a, d = a[:, None], d[..., None]
        return torch.stack([_at_one_end(a, b, d), _at_one_end(b, a, d)], 2)

    if torch.compiler.is_compiling() or len(second) == len(first):
        return some(first, second, distances)
    size = max(1, _ENTRIES_AT_ONCE // second.numel())
    parts = zip(first.split(size), distances.split(size), strict=True)
    return torch.cat([some(a, second, d) for a, d in parts])


steering.fuse(lambda first, second, distances: distances.numel() >= _MANY_PAIRS, is_search=True)


@compiled_vector
def _weigh(own: Array, other: Array, d: np.float32, weights: Array) -> tuple[float, float]:
    """Writes the signed weights, and gives their sum and that of the squared angles."""
    f, total, squares = np.float32, np.float32(0), np.float32(0)
    for hub in range(len(own)):
        a, b = max(own[hub], f(_TINY)), max(other[hub], f(_TINY))
        between, beyond = abs(a + b - d), abs(abs(a - b) - d)
        miss = f(2) * (min(between, beyond) + f(_NOISE)) * (b + f(_NEAR))
        share = a * d / (miss + f(_FLOOR) * a * d)
        weight = share * share * share + f(1e-20)
        weights[hub] = -weight if (beyond < between) & (b > a) else weight
        total += weight
        squares += share * share
    return float(total), float(squares + f(1e-10))


@compiled_vector
def _weighted_sum(weights: Array, values: Array) -> float:
    total = np.float32(0)
    for hub in range(len(weights)):
        total += weights[hub] * values[hub]
    return float(total)


@compiled_vector
def _fill(first: Array, second: Array, distances: Array, weights: Array, found: Array) -> None:
    dim = first.shape[1] - 1
    for j in range(distances.shape[1]):
        for i in range(len(first)):
            ends = first[i], second[min(i, len(second) - 1), j]
            for end in range(2):
                own = ends[end]
                total, squares = _weigh(own[0], ends[1 - end][0], distances[i, j], weights)
                for axis in range(dim):
                    found[i, j, end, axis] = _weighted_sum(weights, own[1 + axis]) / total
                found[i, j, end, dim] = squares / total


@steering.form("cpu", torch.float32, is_search=True)
def _compiled_steering(first: Tensor, second: Tensor, distances: Tensor) -> Tensor:
    a, b, d = (part.contiguous().numpy() for part in (first, second, distances))
    found = np.empty((*d.shape, 2, a.shape[1]), np.float32)

    def some(rows: slice) -> None:
        weights = np.empty(a.shape[2], np.float32)
        _fill(a[rows], b if len(b) == 1 else b[rows], d[rows], weights, found[rows])

    # Of a matrix, so few rows stay in the cache.
    in_threads(some, spans(len(a), 32, 32 if len(b) == 1 else 1024))
    return torch.from_numpy(found)
