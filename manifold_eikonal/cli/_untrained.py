"""What the query commands ask of a field, answered from a space's own file by its solver."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geodesics import Paths, shortest_path
from manifold_eikonal.geometry import Manifold, whole_number
from manifold_eikonal.nearest import distance_map


class Untrained:
    """The solver answers for listed pairs, so `refine` changes nothing."""

    source = None

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    def geodesic(self, p: Tensor, q: Tensor, n_points: int = 65, refine: bool = True) -> Paths:
        return shortest_path(self.manifold, p, q, n_points)

    def distance(
        self, p: Tensor, q: Tensor, refine: bool = True, tolerance: float | None = None
    ) -> Tensor:
        return self.geodesic(p, q, n_points=2).length

    def cdist(self, a: Tensor, b: Tensor, tolerance: float | None = None) -> Tensor:
        """One search for each row, or with a `tolerance`, the solver for each pair."""
        if tolerance is not None:
            return self.distance(a[:, None], b)
        rows = [distance_map(self.manifold, source, b).distance for source in a]
        return torch.stack(rows) if rows else b.new_zeros(0, len(b))

    def kneighbors(
        self, X: Tensor, k: int, queries: Tensor | None = None, tolerance: float | None = None
    ) -> tuple[Tensor, Tensor]:
        others = len(X) - (queries is None)
        if (k := whole_number(k, "k")) > others:
            raise InputError(f"k is {k}, but there are only {others} neighbours. Ask for fewer.")
        asked = X if queries is None else queries
        distances, indices = asked.new_empty(len(asked), k), asked.new_empty(len(asked), k).long()
        for row, point in enumerate(asked):
            lengths, order = distance_map(self.manifold, point, X).distance.sort(stable=True)
            if tolerance is not None:
                # The graph's order may be wrong among the nearest few.
                lengths, among = self.distance(point, X[order[: 2 * k + 5]]).sort(stable=True)
                order = order[among]
            kept = order != (row if queries is None else -1)
            distances[row], indices[row] = lengths[kept][:k], order[kept][:k]
        return distances, indices
