"""Which coordinates are points of a mesh, and its vertices as nodes."""

from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import Array, InputError, OnDevices, built_once, without_tracking
from manifold_eikonal.geometry import (
    ArrayLike,
    Nodes,
    Numbered,
    PointSet,
    Sampler,
    first_point,
    unit_box,
)
from manifold_eikonal.spaces.meshes._mesh import RepairedMesh
from manifold_eikonal.spaces.meshes.preparation import area_vectors, has_area


def _within_triangles(corners: Tensor, shares: Tensor, unit: Tensor) -> Tensor:
    """Points that are uniform by area, if the numbers `unit` `(n, 3)` from 0 to 1 are uniform.
    `shares` are the triangles' cumulative ones of the area."""
    face = torch.searchsorted(shares, unit[:, 0].contiguous()).clamp_max(len(shares) - 1)
    root = unit[:, 1].sqrt()
    weights = torch.stack([1 - root, root * unit[:, 2], root * (1 - unit[:, 2])], 1)
    return (corners[face] * weights[..., None]).sum(1)


class MeshPoints(PointSet):
    """Points within the mesh's `noise` of a free face. An unused vertex off the surface, a stray,
    is a region of its own."""

    def __init__(self, mesh: RepairedMesh) -> None:
        self._mesh, self.domain, self._noise = mesh, mesh.domain, mesh.noise
        self._face_parts = OnDevices(torch.from_numpy(mesh.parts[mesh.faces[:, 0]]).long())
        areas = np.linalg.norm(area_vectors(mesh.vertices, mesh.faces), axis=1)
        self._shares = torch.from_numpy(areas.cumsum() / areas.sum())
        unused = torch.from_numpy(np.delete(mesh.given, mesh.given_faces, 0))
        self._strays = unused[(unused - mesh.nearest(unused)).norm(dim=1) > self._noise]
        self._connected = mesh.parts.max() == 0 and len(self._strays) == 0

    @built_once
    def _stray_tree(self) -> KDTree:
        return KDTree(self._strays.numpy())

    def _which_stray(self, x: Tensor) -> Tensor:
        """`(...)`: the number of the stray vertex that each point is, or -1."""
        if len(self._strays) == 0:
            return torch.full_like(x[..., 0], -1, dtype=torch.long)
        gaps, index = self._stray_tree.query(x.cpu().double().numpy())
        same = gaps <= 1e-6 * (self._noise + x.cpu().abs().sum(-1).numpy())
        return torch.from_numpy(np.where(same, index, -1)).to(x.device)

    def project(self, x: Tensor) -> Tensor:
        stray = without_tracking(self._which_stray, x) >= 0
        return torch.where(stray[..., None], x, self._mesh.nearest(x))

    def _gap(self, x: Tensor) -> Tensor:
        return (x.detach() - self.project(x.detach())).norm(dim=-1)

    def _on_blocked_face(self, x: Tensor) -> Tensor:
        """`(...)`: which points are nearer to a blocked face than to the rest, beyond rounding."""
        mesh, flat = self._mesh, x.reshape(-1, 3).cpu().double()
        triangle, weights = mesh.given_locator(flat.numpy())
        foot = np.einsum("nk,nkd->nd", weights, mesh.given[mesh.given_faces[triangle]])
        excess = self._gap(flat) - (flat - torch.from_numpy(foot)).norm(dim=1)
        is_nearer = excess > self.domain.rounding(x.dtype).max()
        return (torch.from_numpy(~mesh.free[triangle]) & is_nearer).to(x.device).view(x.shape[:-1])

    def admits(self, x: Tensor) -> Tensor:
        near = self._gap(x) <= self._noise
        return near if self._mesh.free.all() else near & ~without_tracking(self._on_blocked_face, x)

    def fault(self, point: Tensor) -> str:
        if not self._mesh.free.all() and without_tracking(self._on_blocked_face, point):
            return "is on a blocked part of the mesh"
        gap = float(self._gap(point))
        return f"is {gap:.3g} away from the surface, and only {self._noise:.3g} passes as noise"

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.coordinates(values, name)
        self.domain.warn_if_unresolved(x, name)
        if not (near := self.admits(x)).all():
            raise InputError(
                f"{first_point(x, ~near, name)} {self.fault(x[~near][0])}. Give x, y, z on the "
                "mesh, in its units; vertex i is mesh.vertices[i]."
            )
        return x

    def region(self, x: Tensor) -> Tensor | None:
        if self._connected:
            return None
        stray, face = without_tracking(self._which_stray, x), self._mesh.place(x.detach())[0]
        return torch.where(stray < 0, self._face_parts.on(x.device)[face], ~stray)

    def _from_unit(self, unit: Tensor) -> Tensor:
        return _within_triangles(self._mesh.corners.cpu, self._shares, unit)

    def near(self, centre: Tensor, radius: float) -> Sampler | None:
        """Faces that are larger than the ball are quartered, and only those that meet it stay."""
        kept, corners = [], self._mesh.corners.cpu
        while len(corners):
            sizes = (corners - corners.roll(1, 1)).norm(dim=2).amax(1)
            meets = (corners.mean(1) - centre).norm(dim=1) <= radius + sizes * 2 / 3
            kept.append(corners[meets & (sizes <= radius / 2)])
            corners = corners[meets & (sizes > radius / 2)]
            middles = (corners + corners.roll(1, 1)) / 2
            corners = torch.cat([middles[:, None], (corners[:, :, None] + corners[:, None]) / 2], 1)
            corners = corners.flatten(0, 1)
        first, second, third = (corners := torch.cat(kept)).unbind(1)
        areas = torch.linalg.cross(second - first, third - first).norm(dim=1)
        draw = partial(_within_triangles, corners, areas.cumsum(0) / areas.sum())
        return (
            (lambda n, generator: draw(unit_box(3).uniform(n, generator))) if len(areas) else None
        )

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._from_unit(unit_box(3).uniform(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self._from_unit(unit_box(3).spread(count, seed))


class MeshNodes(Nodes):
    def __init__(self, mesh: RepairedMesh) -> None:
        self._mesh, self.numbered = mesh, Numbered(mesh.given, faces=mesh.given_faces)

    @built_once
    def _nodes(self) -> Array:
        """The given vertices. One on a cut lies a hair inside a face, to tell its side."""
        vertices, faces, numbers = self._mesh.vertices, self._mesh.faces, self._mesh.numbers
        _, place, sharers = np.unique(vertices, axis=0, return_inverse=True, return_counts=True)
        face_of = np.full(len(vertices), -1)
        real = has_area(vertices, faces).nonzero()[0]
        face_of[faces[real]] = real[:, None]
        on_cut = ((sharers[place] > 1) & (face_of >= 0))[numbers] & (numbers >= 0)
        nodes, own = self._mesh.given.copy(), numbers[on_cut]
        inward = vertices[faces[face_of[own]]].mean(1) - vertices[own]
        rounding = np.spacing(np.abs(vertices).max()) / np.linalg.norm(inward, axis=1)
        nodes[on_cut] = vertices[own] + inward * (1e-9 + 256 * rounding[:, None]).clip(0, 1)
        return nodes

    def points(self) -> Tensor:
        return torch.tensor(self._nodes, device="cpu")
