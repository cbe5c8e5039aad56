"""The points of a whole box, and a lattice of them."""

from collections.abc import Iterable

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import ArrayLike, Domain, Nodes, PointSet, show_box
from manifold_eikonal.spaces.charts._poles import Pole, Poles


class BoxPoints(PointSet):
    def __init__(self, domain: Domain, poles: Poles | None = None) -> None:
        self.domain, self._poles = domain, poles

    @property
    def poles(self) -> Iterable[Pole]:
        return self._poles or ()

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        return self.domain.points(values, name)

    def reachable(self, values: ArrayLike, name: str) -> Tensor:
        if not self.domain.has_extent:
            return self.checked(values, name)
        return self.domain.points(values, name, for_paths=True)

    def settled(self, x: Tensor) -> Tensor:
        return self.domain.clamp(x, for_paths=True) if self.domain.has_extent else self.project(x)

    def evaluable(self, values: ArrayLike, name: str) -> Tensor:
        # A formula holds beyond its box.
        return self.domain.coordinates(values, name)

    def admits(self, x: Tensor) -> Tensor:
        return ~self.domain.outside(x)

    def fault(self, point: Tensor) -> str:
        return f"is outside the model's bounds {show_box(self.domain.bounds)}"

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self.domain.uniform(count, generator)

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self.domain.spread(count, seed)

    def project(self, x: Tensor) -> Tensor:
        if self._poles is not None and self.domain.periodic and self.domain.outside(x).any():
            x = self._poles.crossed(x)
        return self.domain.clamp(x)

    def canonical(self, x: Tensor) -> Tensor:
        for pole in self.poles:
            longitude = torch.arange(self.domain.dim, device=x.device) == pole.longitude
            x = torch.where(pole.holds(x, self.domain)[..., None] & longitude, 0, x)
        return x


class LatticeNodes(Nodes):
    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    def points(self) -> Tensor:
        dim = self._domain.dim
        if dim > 3:
            raise InputError(
                f"A lattice in {dim} dimensions is too large. Give a table of points to the "
                "distance command instead."
            )
        return self._domain.lattice((1025, 257, 49)[dim - 1])
