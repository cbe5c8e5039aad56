"""Sending the pairs that a field is unsure of to the solver."""

from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.fields.queries._sparse import Edges

_ENTRIES_AT_ONCE = 2**22
# How much further than asked a search looks, for neighbours that the field puts too far away.
LEEWAY = 1.1

Bounds = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Solver = Callable[[Tensor, Tensor], Tensor]


class SolverFallback:
    """Replaces each distance from which its `bounds` reach further than the share `tolerance`."""

    def __init__(self, tolerance: float, bounds: Bounds, solver: Solver) -> None:
        if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not tolerance >= 0:
            raise InputError(
                f"tolerance is a relative error of at least 0, such as 5e-3, not {tolerance!r}."
            )
        self._tolerance: float = tolerance
        self._bounds: Bounds = bounds
        self._solver: Solver = solver

    def checked(
        self, distances: Tensor, a: Tensor, b: Tensor, rows: Tensor, columns: Tensor
    ) -> Tensor:
        """`(n,)`, for the `distances` `(n,)` from `a[rows]` to `b[columns]`."""
        found = [distances[:0]]
        for some in torch.arange(len(rows), device=a.device).split(_ENTRIES_AT_ONCE // a.shape[1]):
            p, q, own = a[rows[some]], b[columns[some]], distances[some]
            lower, upper = self._bounds(p, q)
            reach = torch.maximum(upper - own.detach(), own.detach() - lower)
            unsure = (reach > self._tolerance * own.detach()) & (own > 0)
            found.append(own.index_put((unsure,), self._solver(p[unsure], q[unsure])))
        return torch.cat(found)

    def matrix(self, distances: Tensor, a: Tensor, b: Tensor, among: bool) -> Tensor:
        """`(n, m)`. If `among`, each pair is solved once."""
        size = max(1, _ENTRIES_AT_ONCE // max(1, len(b)))
        for first in range(0, len(a), size):
            wanted = torch.ones_like(distances[first : first + size], dtype=torch.bool)
            rows, columns = (wanted.triu(first + 1) if among else wanted).nonzero().T
            rows = rows + first
            distances[rows, columns] = found = self.checked(
                distances[rows, columns], a, b, rows, columns
            )
            if among:
                distances[columns, rows] = found
        return distances

    def nearest(
        self, distances: Tensor, indices: Tensor, asked: Tensor, points: Tensor, k: int
    ) -> tuple[Tensor, Tensor]:
        """The `k` nearest of the candidates `(m, more)`."""
        rows = torch.arange(len(asked), device=asked.device).repeat_interleave(indices.shape[1])
        found = self.checked(distances.flatten(), asked, points, rows, indices.flatten())
        distances, order = found.view_as(distances).sort(stable=True)
        return distances[:, :k], indices.gather(1, order[:, :k])

    def within(self, edges: Edges, asked: Tensor, points: Tensor, radius: float) -> Edges:
        rows, columns, distances = (torch.from_numpy(part).to(asked.device) for part in edges)
        found = self.checked(distances.to(asked), asked, points, rows, columns)
        return Edges.of(rows, columns, found.masked_fill(found > radius, torch.inf))
