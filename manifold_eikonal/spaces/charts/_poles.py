"""Poles: walls of the box along which a periodic axis has no length."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import BuildsOnce, built_once
from manifold_eikonal.geodesics import interpolate
from manifold_eikonal.geometry import Domain, Geodesics, Geometry


class Pole(NamedTuple):
    """All points whose coordinate `axis` is `value` are one, whatever their `longitude`."""

    axis: int
    value: float
    longitude: int

    def holds(self, x: Tensor, domain: Domain) -> Tensor:
        rounding = max(1e-9, 2 * torch.finfo(x.dtype).eps)
        return (x[..., self.axis] - self.value).abs() <= rounding * float(domain.width[self.axis])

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
                for value in domain.bounds[axis].tolist():
                    pole = Pole(axis, value, longitude)
                    if metric(pole.facing(x))[:, longitude, longitude].max() < 1e-10 * usual:
                        poles.append(pole)
        return poles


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
