"""Poles: walls of the box along which a periodic axis has no length."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import BuildsOnce, beside, built_once
from manifold_eikonal.geodesics import interpolate
from manifold_eikonal.geometry import Domain, Geodesics, Geometry


class Pole(NamedTuple):
    """All points whose coordinate `axis` is `value` are one, whatever their `longitude`."""

    axis: int
    value: float
    longitude: int

    def holds(self, x: Tensor, domain: Domain) -> Tensor:
        rounding = max(1e-9, 2 * torch.finfo(x.dtype).eps)
        return (x[..., self.axis] - self.value).abs() <= rounding * beside(domain.width, x)[
            self.axis
        ]

    def is_on_the_way(self, geometry: Geometry, p: Tensor, q: Tensor) -> Tensor:
        """`(n,)`: whether the way through it does not bend, as the ends lie on opposite sides."""
        domain, near = geometry.domain, self.facing(p)
        step = 1e-4 * (float(domain.centre[self.axis]) - self.value)
        near[:, self.axis] += step
        sizes = geometry.metric(near).diagonal(dim1=1, dim2=2).sqrt()
        around = sizes[:, self.longitude] * domain.difference(p, q)[:, self.longitude].abs()
        return around / (sizes[:, self.axis] * abs(step)) >= 0.999 * torch.pi

    def facing(self, x: Tensor) -> Tensor:
        """The pole, at the longitudes of points `(n, dim)`."""
        pole = x.clone()
        pole[:, self.axis] = self.value
        return pole


class Poles(BuildsOnce):
    """The poles of a geometry, which are looked for on first use."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry

    def __iter__(self) -> Iterator[Pole]:
        return iter(self._found)

    @built_once
    def _found(self) -> list[Pole]:
        domain, metric, poles = self._geometry.domain, self._geometry.metric, []
        x = domain.spread(16)
        for longitude in domain.periodic:
            usual = metric(x)[:, longitude, longitude].median()
            for axis in sorted(set(range(domain.dim)) - set(domain.periodic)):
                for value in sorted({*domain.bounds[axis].tolist(), *domain.extent[axis].tolist()}):
                    pole = Pole(axis, value, longitude)
                    if metric(pole.facing(x))[:, longitude, longitude].max() < 1e-9 * usual:
                        poles.append(pole)
        return poles

    @built_once
    def chain(self) -> list[int]:
        """The axes that end in poles, in such an order that each one's poles shrink all earlier
        ones to a point: the latitude, then the radius. Empty if they have no such order."""
        domain, x = self._geometry.domain, self._geometry.domain.spread(16)
        poles = [pole for pole in self if pole.value in domain.extent[pole.axis].tolist()]
        if len({pole.longitude for pole in self}) != 1 or not poles:
            return []

        def sizes(at: Tensor) -> Tensor:
            return self._geometry.metric(at).diagonal(dim1=1, dim2=2).amax(0)

        shrunk = {pole.axis: int((sizes(pole.facing(x)) < 1e-9 * sizes(x)).sum()) for pole in poles}
        in_order = sorted(shrunk.values()) == list(range(1, len(shrunk) + 1))
        return sorted(shrunk, key=shrunk.__getitem__) if in_order else []

    def crossed(self, x: Tensor) -> Tensor:
        """The same points `(..., dim)`, of which those beyond a pole are now on its other side."""
        domain = self._geometry.domain
        for place, axis in reversed(list(enumerate(self.chain))):
            for pole in (pole for pole in self if pole.axis == axis):
                beyond = (x[..., axis] - pole.value) * (domain.centre[axis] - pole.value) < 0
                mirrored = x.clone()
                mirrored[..., axis] = 2 * pole.value - x[..., axis]
                mirrored[..., pole.longitude] += domain.width[pole.longitude] / 2
                for earlier in self.chain[:place]:
                    mirrored[..., earlier] = domain.extent[earlier].sum() - x[..., earlier]
                x = torch.where(beyond[..., None], mirrored, x)
        return x


def through(first: Geodesics, second: Geodesics) -> Geodesics:
    """Each path of `first` and then of `second`, with as many nodes as either has."""
    along = torch.cat([first.along, first.along[:, -1:] + second.along], 1)
    halves = [torch.cat([part.points, part.covectors], -1) for part in (first, second)]
    nodes = interpolate(torch.cat(halves, 1), along.diff(dim=1), first.along.shape[1] - 1)
    points, covectors = nodes.chunk(2, -1)
    ticks = torch.linspace(0, 1, points.shape[1], dtype=along.dtype, device=along.device)
    converged, error = first.converged & second.converged, first.error.maximum(second.error)
    return Geodesics(
        points,
        covectors,
        along=along[:, -1:] * ticks,
        error=error,
        converged=converged,
        work=first.work,
    )
