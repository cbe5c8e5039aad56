"""The metric of a mesh: that of the space around it, or a tensor in each face."""

import math
from typing import NoReturn

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, OnDevices, beside
from manifold_eikonal.geometry import (
    FunctionGeometry,
    PointFunction,
    PointSet,
    identity_matrix,
    pull_back,
)
from manifold_eikonal.spaces.meshes._mesh import RepairedMesh


class MeshGeometry(FunctionGeometry):
    def __init__(self, mesh: RepairedMesh, points: PointSet) -> None:
        self._mesh, self._project = mesh, points.project
        if mesh.stretch is not None:
            self._tensors = OnDevices(torch.from_numpy(mesh.stretch.tensors))
            self._shrunk = OnDevices(torch.from_numpy(mesh.stretch.shrunk))
        super().__init__(
            mesh.domain,
            immersion=torch.clone if mesh.stretch is None else self._lower_bound,
            metric=identity_matrix if mesh.stretch is None else self._face_metric,
            resolution=math.isqrt(len(mesh.faces)) + 1,
        )

    def _lower_bound(self, x: Tensor) -> Tensor:
        """An immersion in which no chord is longer than the distance."""
        offset = x.double() - beside(self.domain.centre, x.device)
        return (offset @ self._shrunk.on(x.device)).to(x.dtype)

    def _face_metric(self, x: Tensor) -> Tensor:
        return self._tensors.on(x.device)[self._mesh.place(x.detach())[0]].to(x.dtype)

    def log_volume(self, x: Tensor) -> Tensor:
        """A step off a face has the mean of its two eigenvalues, which is no part of its area."""
        across = self.metric(x).diagonal(0, -2, -1).mean(-1)
        return super().log_volume(x) - across.log() / 2

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return self.raise_index(x, pull_back(lambda at: function(self._project(at)), x)[1])

    def connection(self, purpose: str) -> NoReturn:
        raise InputError(
            f"A mesh is flat faces joined at creases, so it cannot offer {purpose}. Distances, "
            "paths, log, means and clusters work without."
        )
