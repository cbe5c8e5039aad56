"""The metric of a cloud: that of its columns, or for a scan on a map, of the ground."""

import math
from typing import NoReturn

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import Geometry, PointFunction, PointSet, pull_back
from manifold_eikonal.spaces.clouds._cloud import Cloud


class CloudGeometry(Geometry):
    """Its immersion is the map into the subspace."""

    has_immersion = True

    def __init__(self, cloud: Cloud, points: PointSet) -> None:
        self._cloud, self._project = cloud, points.project
        self.domain, self.dim, self.function = cloud.domain, cloud.domain.dim, self.immerse
        self.resolution = math.isqrt(len(cloud.support.nodes)) + 1

    @property
    def output_size(self) -> int:
        return int(self._cloud.subspace.basis.shape[1])

    @property
    def point_cost(self) -> float:
        return self._cloud.subspace.basis.size / 2e4

    @property
    def pairs_per_chunk(self) -> int:
        return max(32, 2**13 // max(4, self.dim))

    def immerse(self, x: Tensor) -> Tensor:
        return self._cloud.reduced(x).to(x.dtype)

    def metric(self, x: Tensor) -> Tensor:
        if (unit := self._cloud.unit(x)) is not None:
            return (unit.T @ unit).expand(*x.shape, self.dim)
        # A view, as a matrix for each point of a wide table would not fit.
        return torch.eye(self.dim, dtype=x.dtype, device=x.device).expand(*x.shape, self.dim)

    def regular_metric(self, x: Tensor) -> Tensor:
        return self.metric(x)

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        unit = self._cloud.unit(v)
        return v if unit is None else v @ unit.T @ unit

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        if (unit := self._cloud.unit(covectors)) is None:
            return covectors
        inverse = unit.inverse()
        return covectors @ inverse @ inverse.T

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return pull_back(lambda at: function(self._project(at)), x)[1]

    def connection(self, purpose: str) -> NoReturn:
        raise InputError(
            f"A cloud is known only near its points, so it cannot offer {purpose}. Distances, "
            "paths, log, means and clusters work without."
        )
