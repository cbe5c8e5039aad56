"""The geometry of a product, in which each factor answers for its own columns."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from manifold_eikonal.geometry import (
    Connection,
    Domain,
    Factor,
    Geometry,
    PointFunction,
    Space,
    pull_back,
)

OfFactor = Callable[..., Tensor]


def _blocks(factors: Sequence[Factor], x: Tensor, block: OfFactor) -> Tensor:
    """The tensor that has each factor's `block(number, points)` on its diagonal."""
    parts = []
    for number, (_, columns, _) in enumerate(factors):
        own = block(number, x[..., columns])
        around = [columns.start, x.shape[-1] - columns.stop]
        parts.append(pad(own, around * (own.ndim - x.ndim + 1)))
    return torch.stack(parts).sum(0)


def _dimension(space: Space) -> int:
    """A mesh's geometry and a cloud's count all of their coordinates."""
    return int(space.facts.get("dimension", 2 if space.tags.is_surface else space.dim))


class _Connection(Connection):
    def __init__(self, factors: Sequence[Factor], purpose: str) -> None:
        self._factors = factors
        self._own = [factor.space.geometry.connection(purpose) for factor in factors]

    def christoffel(self, x: Tensor) -> Tensor:
        return _blocks(self._factors, x, lambda k, at: self._own[k].christoffel(at))

    def riemann(self, x: Tensor) -> Tensor:
        return _blocks(self._factors, x, lambda k, at: self._own[k].riemann(at))

    def divergence(self, vector_field: PointFunction, x: Tensor) -> Tensor:
        def part(connection: Connection, columns: slice) -> Tensor:
            def own(at: Tensor) -> Tensor:
                whole = torch.cat([x[..., : columns.start], at, x[..., columns.stop :]], -1)
                return vector_field(whole)[..., columns]

            return connection.divergence(own, x[..., columns])

        parts = map(part, self._own, (factor.columns for factor in self._factors))
        return torch.stack(list(parts)).sum(0)


class ProductGeometry(Geometry):
    def __init__(self, factors: Sequence[Factor], domain: Domain) -> None:
        self._factors, self.domain, self.dim = factors, domain, domain.dim
        self._own = [factor.space.geometry for factor in factors]
        self.has_immersion = all(own.has_immersion for own in self._own)
        self.directed = any(own.directed for own in self._own)
        self.resolution = max(own.resolution for own in self._own)
        self.function = self.immerse if self.has_immersion else self.metric

    @property
    def intrinsic_dim(self) -> int:
        return sum(own.intrinsic_dim for own in self._own)

    @property
    def output_size(self) -> int:
        return sum(own.output_size for own in self._own)

    @property
    def point_cost(self) -> float:
        return sum(own.point_cost for own in self._own)

    @property
    def pairs_per_chunk(self) -> int:
        # Each factor takes its own chunks of these.
        return 4096

    @property
    def kink(self) -> Tensor | None:
        kinks = ((factor.columns, factor.space.geometry.kink) for factor in self._factors)
        for columns, kink in kinks:
            if kink is not None:
                return self.domain.centre.slice_scatter(kink, 0, columns.start, columns.stop)
        return None

    def _each(self, method: str, power: int, *arguments: Tensor) -> list[Tensor]:
        """Each factor's result, times that power of its weight."""
        return [
            weight**power * getattr(space.geometry, method)(*(x[..., columns] for x in arguments))
            for space, columns, weight in self._factors
        ]

    def _joined(self, method: str, power: int, *arguments: Tensor) -> Tensor:
        return torch.cat(self._each(method, power, *torch.broadcast_tensors(*arguments)), -1)

    def _diagonal(self, method: str, x: Tensor) -> Tensor:
        blocks = self._each(method, 2, x)
        return _blocks(self._factors, x, lambda k, _: blocks[k])

    def immerse(self, x: Tensor) -> Tensor:
        return self._joined("immerse", 1, x)

    def metric(self, x: Tensor) -> Tensor:
        return self._diagonal("metric", x)

    def tangent_metric(self, x: Tensor) -> Tensor:
        def block(k: int, at: Tensor) -> Tensor:
            axes = torch.eye(at.shape[-1], dtype=x.dtype, device=x.device)
            across = axes - self._own[k].tangent(at[..., None, :], axes)
            return across + self._factors[k].weight ** 2 * (
                self._own[k].tangent_metric(at) - across
            )

        return _blocks(self._factors, x, block)

    def log_volume(self, x: Tensor) -> Tensor:
        scaling = sum(_dimension(f.space) * math.log(f.weight) for f in self._factors)
        return torch.stack(self._each("log_volume", 0, x)).sum(0) + scaling

    def regular_metric(self, x: Tensor) -> Tensor:
        return self._diagonal("regular_metric", x)

    def tangent(self, x: Tensor, vectors: Tensor) -> Tensor:
        return self._joined("tangent", 0, x, vectors)

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        return self._joined("lower", 2, x, v)

    def squared_cost(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.stack(self._each("squared_cost", 2, x, v)).sum(0)

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        return self._joined("raise_index", -2, x, covectors)

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return self.raise_index(x, pull_back(function, x)[1])

    def connection(self, purpose: str) -> Connection:
        return _Connection(self._factors, purpose)
