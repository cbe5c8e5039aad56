"""Nearest neighbours among points, and thinning them where they are densest."""

import numpy as np
import torch
from scipy.spatial import KDTree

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
