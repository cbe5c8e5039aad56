"""Neighbours as the sparse matrices that scikit-learn's estimators take."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array, csr_matrix
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.graphs import starts_of


class Edges(NamedTuple):
    """From the points `rows` to the points `columns`. A distance of 0 is an edge like any other."""

    rows: Array
    columns: Array
    distances: Array

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, distances: Tensor) -> "Edges":
        """From tensors that broadcast, without the unreachable."""
        parts = torch.broadcast_tensors(rows, columns, distances.double())
        return cls(*(part[parts[2].isfinite()].cpu().numpy() for part in parts))

    @classmethod
    def joined(cls, parts: Sequence["Edges"]) -> "Edges":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def symmetric(self) -> "Edges":
        """Each edge both ways, with one distance: rounding can make the two differ."""
        both = Edges.joined([self, Edges(self.columns, self.rows, self.distances)])
        order = np.lexsort(both[::-1])
        keys = both.rows[order] << 32 | both.columns[order]
        return Edges(*(part[order[np.diff(keys, prepend=-1) > 0]] for part in both))

    def matrix(self, shape: tuple[int, int]) -> csr_matrix:
        """Each row sorted by distance, as scikit-learn wants it."""
        order = np.lexsort([self.distances, self.rows])
        starts = starts_of(np.bincount(self.rows, minlength=shape[0]))
        return csr_matrix((self.distances[order], self.columns[order], starts), shape)


def bridged(
    edges: Edges, points: Tensor, nearest: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
) -> Edges:
    """With the shortest edges that join its separate groups, as far as paths do (Borůvka's method).

    `nearest(among, queries)` gives each query's distance and index `(m, 1)`.
    """
    groups = len(points) + 1
    while True:
        links = coo_array((np.ones(len(edges.rows), bool), edges[:2]), (len(points),) * 2)
        count, labels = connected_components(links, directed=False)
        if count in (1, groups):
            return edges
        groups, found = count, [edges]
        # The largest group is spared its search, as the others find it.
        for label in np.argsort(np.bincount(labels))[:-1]:
            inside = torch.from_numpy(labels == label).to(points.device)
            distances, indices = nearest(points[~inside], points[inside])
            best = distances.argmin()
            ends = inside.nonzero()[best], (~inside).nonzero()[indices[best, 0]]
            found.append(Edges.of(*ends, distances[best]))
        edges = Edges.joined(found)
