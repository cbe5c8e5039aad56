"""Scattered nodes: their nearest neighbours, thinning them, and interpolating between them."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import Array

# Beyond this many coordinates, a matrix product beats a tree.
TREE_AXES = 12


def nearest_among(points: Array, queries: Array, k: int) -> tuple[Array, Array]:
    """Distances and indices `(queries, k)`, nearest first."""
    k = min(k, len(points))
    if points.shape[1] <= TREE_AXES:
        gaps, index = KDTree(points).query(
            queries, range(1, k + 1), workers=torch.get_num_threads()
        )
        return gaps, index
    among = torch.from_numpy(points)
    parts = torch.from_numpy(queries).split(2**23 // len(points) + 1)
    found = [torch.cdist(part, among).topk(k, largest=False) for part in parts]
    gaps, index = (torch.cat(side).numpy() for side in zip(*found, strict=True))
    return gaps, index


def thinned(points: Array, count: int) -> Array:
    """The rows of `count` of the points, which are in random order. Crowded ones go first."""
    rows = np.arange(min(len(points), (4 if points.shape[1] <= TREE_AXES else 1) * count))
    while len(rows) > count:
        gaps, index = nearest_among(points[rows], points[rows], k=2)
        own, partner = np.arange(len(rows)), index[:, 1]
        crowded = np.flatnonzero((partner[partner] == own) & (own > partner))
        crowded = crowded[np.argsort(gaps[crowded, 1])][: min(len(rows) - count, len(rows) // 5)]
        rows = np.delete(rows, crowded if len(crowded) else -1)
    return rows


def _solved(matrices: Tensor, right: Tensor) -> Tensor:
    solution: Tensor = torch.linalg.solve_ex(matrices, right)[0]
    return solution


def moving_least_squares(
    ring: Tensor, u: Tensor, corners: int, solve: Callable[[Tensor, Tensor], Tensor] = _solved
) -> tuple[Tensor, Tensor]:
    """The nodes `(n, corners)` and weights of a linear fit at each of n points.

    `ring` `(n, k)` lists nodes around it, filled up with -1, and `u` `(n, k, dimension)` their
    offsets, in about the ring's radius. A node's weight fades to 0 before another takes its place.
    """
    dimension = u.shape[-1]
    squares = (u * u) @ u.new_ones(dimension)
    squares, nearest = squares.masked_fill(ring < 0, 1e6).topk(corners + 1, 1, False)
    rim, squares, nearest = squares[:, -1:], squares[:, :-1], nearest[:, :-1]
    pull = (1 - squares / (rim + 1e-9)).square() / (squares + 0.1) + 1e-12
    u = u.gather(1, nearest[..., None].expand(-1, -1, dimension))
    pull = pull / pull.sum(1, keepdim=True)
    mean = pull[:, None] @ u
    # The ridge keeps the weights small where the nodes lie in a line.
    spread = ((u - mean) * pull[..., None]).mT @ (u - mean)
    spread = spread + 1e-4 * torch.eye(dimension).to(spread)
    slope = solve(spread, mean.mT)
    index = ring.gather(1, nearest)
    return torch.where(index < 0, ring[:, :1], index), pull * (1 - ((u - mean) @ slope)[..., 0])
