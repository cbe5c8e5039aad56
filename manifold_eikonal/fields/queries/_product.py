"""The field of a product: one field for each factor."""

# ruff: noqa: SLF001 (it asks of its factors what it overrides)

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from manifold_eikonal.fields.model import shareable
from manifold_eikonal.fields.queries._field import DistanceField
from manifold_eikonal.geometry import (
    Manifold,
    Request,
    dot,
    pull_back,
    safe_sqrt,
    space_of,
)


def _combined(distances: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    """√Σ (w d)². A pair that is inf apart in any factor has no gradient in the others."""
    parts = torch.stack([weight * own for own, weight in zip(distances, weights, strict=True)])
    is_apart, is_wrong = parts.isinf().any(0), parts.isnan().any(0)
    distance = safe_sqrt(parts.masked_fill(is_apart, 0).square().sum(0))
    return distance.masked_fill(is_apart, torch.inf).masked_fill(is_wrong, torch.nan)


class _ProductModule(nn.Module):
    def __init__(self, field: "ProductField") -> None:
        super().__init__()
        self.factors = nn.ModuleList(own.module() for own in field.factors)
        _, self._columns, self._weights = zip(*space_of(field.manifold).factors, strict=True)

    def forward(self, p: Tensor, q: Tensor) -> Tensor:
        both = zip(self.factors, self._columns, strict=True)
        return _combined([own(p[..., k], q[..., k]) for own, k in both], self._weights)


class ProductField(DistanceField):
    """It has no model of its own. Its `factors` are fields like any other."""

    def __init__(
        self, manifold: Manifold, factors: Sequence[DistanceField], metrics: dict[str, Any]
    ) -> None:
        self.manifold, self.factors, self.metrics = manifold, tuple(factors), metrics
        self._space = space_of(manifold)
        self._solver = self._space.solver
        sources = [own.source for own in factors if own.source is not None]
        self.source = torch.cat(sources) if sources else None

    def _each(self, ask: Callable[..., Any], *points: Tensor) -> list[Any]:
        both = zip(self.factors, self._space.factors, strict=True)
        return [ask(own, *(x[..., factor.columns] for x in points)) for own, factor in both]

    def _combined(self, distances: Sequence[Tensor]) -> Tensor:
        return _combined(distances, [factor.weight for factor in self._space.factors])

    def _unknown(self, x: Tensor) -> Tensor | None:
        signs = [own for own in self._each(DistanceField._unknown, x) if own is not None]
        return torch.stack(signs).any(0) if signs else None

    def _pairwise(self, p: Tensor, q: Tensor, tolerance: float | None) -> Tensor:
        return self._combined(self._each(lambda own, *ends: own._pairwise(*ends, tolerance), p, q))

    def _matrix(self, a: Tensor, b: Tensor, among: bool, tolerance: float | None) -> Tensor:
        return self._combined(self._each(lambda own, *x: own._matrix(*x, among, tolerance), a, b))

    def _bounds(self, p: Tensor, q: Tensor, tight: bool) -> tuple[Tensor, Tensor]:
        lower, upper = zip(
            *self._each(lambda own, *ends: own._bounds(*ends, tight), p, q), strict=True
        )
        return self._combined(lower), self._combined(upper)

    def _request(self, p: Tensor, q: Tensor, refine: bool = True) -> Request:
        return Request()

    def _states(self, refine: bool, p: Tensor, q: Tensor, shares: Tensor) -> Tensor:
        return torch.cat(
            self._each(lambda own, *ends: own._states(refine, *ends, shares), p, q), -1
        )

    def _gradient(
        self, p: Tensor, q: Tensor, at_start: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        distance, covector = pull_back(lambda x: self._pairwise(p, x, None), q)
        vector = self._space.geometry.raise_index(q, covector)
        return distance, vector, safe_sqrt(dot(vector, covector))

    def _logs(self, p: Tensor, q: Tensor) -> Tensor:
        return torch.cat(self._each(DistanceField._logs, p, q), 1)

    def _normal(self, mean: Tensor, sigma: float, count: int, generator: torch.Generator) -> Tensor:
        both = zip(self.factors, self._space.factors, strict=True)
        return torch.cat(
            [own._normal(mean[k], sigma / w, count, generator) for own, (_, k, w) in both], 1
        )

    def _trial_pairs(self) -> tuple[Tensor, Tensor]:
        p, q = zip(*(own._trial_pairs() for own in self.factors), strict=True)
        return torch.cat(p, 1), torch.cat(q, 1)

    def _checked_module(self) -> nn.Module:
        return _ProductModule(self).eval()

    def _record(self) -> dict[str, Any]:
        return {
            "factors": [own._record() for own in self.factors],
            "weights": [factor.weight for factor in self._space.factors],
            "metrics": shareable(self.metrics),
        }
