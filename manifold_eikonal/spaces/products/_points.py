"""The points of a product: one of each factor, side by side."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal.geometry import ArrayLike, Domain, Factor, PointSet

# More than any factor has regions.
_REGIONS = 1_000_003


class ProductPoints(PointSet):
    def __init__(self, factors: Sequence[Factor], domain: Domain) -> None:
        self._factors, self.domain = factors, domain

    def _each(self, method: str, x: Tensor, *arguments: Any) -> list[Tensor]:
        found = (
            getattr(space.points, method)(x[..., columns], *arguments)
            for space, columns, _ in self._factors
        )
        return [own for own in found if own is not None]

    def _given(self, method: str, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.coordinates(values, name)
        parts = [
            getattr(space.points, method)(
                x[..., columns], f"{name}[..., {columns.start}:{columns.stop}]"
            )
            for space, columns, _ in self._factors
        ]
        return torch.cat(parts, -1)

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        return self._given("checked", values, name)

    def reachable(self, values: ArrayLike, name: str) -> Tensor:
        return self._given("reachable", values, name)

    def evaluable(self, values: ArrayLike, name: str) -> Tensor:
        return self._given("evaluable", values, name)

    def settled(self, x: Tensor) -> Tensor:
        return torch.cat(self._each("settled", x), -1)

    def project(self, x: Tensor) -> Tensor:
        return torch.cat(self._each("project", x), -1)

    def canonical(self, x: Tensor) -> Tensor:
        return torch.cat(self._each("canonical", x), -1)

    def admits(self, x: Tensor) -> Tensor:
        return torch.stack(self._each("admits", x)).all(0)

    def fault(self, point: Tensor) -> str:
        space, columns, _ = self._factors[
            int(torch.stack(self._each("admits", point)).int().argmin())
        ]
        return space.points.fault(point[columns])

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([own.space.points.draw(count, generator) for own in self._factors], 1)

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self.draw(count, torch.Generator().manual_seed(seed))

    def region(self, x: Tensor) -> Tensor | None:
        label = None
        for own in self._each("region", x):
            label = own if label is None else label * _REGIONS + own
        return label
