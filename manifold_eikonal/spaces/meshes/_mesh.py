"""A mesh after repair, and where points lie on it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    BuildsOnce,
    OnDevices,
    building,
    built_once,
    is_tracked,
    without_tracking,
)
from manifold_eikonal.geometry import Body, Domain, solve_small
from manifold_eikonal.spaces.meshes._locator import Locator
from manifold_eikonal.spaces.meshes._paths import PathFinder
from manifold_eikonal.spaces.meshes.preparation import (
    Surface,
    Triangles,
    parts_of,
    stretch_of,
)

# How far off the surface a point may be, as a share of the diagonal.
_NOISE = 0.01


class RepairedMesh(BuildsOnce):
    """`given` holds the vertices as the file numbers them; `vertices` and `faces` are welded and
    evened, and `numbers` says what became of each given vertex.

    Only the `free` triangles belong to it. `tensors` `(triangles, 3, 3, 3)` are at their corners.
    """

    def __init__(
        self,
        given: Array,
        triangles: Triangles,
        surface: Surface,
        free: Array,
        tensors: Array | None,
    ) -> None:
        self.given, self.triangles, self.free = given, triangles, free
        self.given_faces = triangles.corners
        self.vertices, self.faces, origins, self.numbers = surface
        self.stretch = None
        if tensors is not None:
            origins = np.flatnonzero(free)[origins]
            wholes = given[self.given_faces[origins]]
            self.stretch = stretch_of(self.vertices, self.faces, wholes, tensors[origins])
        low, high = self.vertices.min(0), self.vertices.max(0)
        self.noise = _NOISE * float(np.linalg.norm(high - low))
        self.domain = Domain(np.stack([low - self.noise, high + self.noise], 1))
        self.parts = parts_of(len(self.vertices), self.faces, np.roll(self.faces, 1, 1))
        self.corners = OnDevices(torch.from_numpy(self.vertices[self.faces]))
        self._locator = Locator(self.vertices, self.faces)

    @property
    def facts(self) -> dict[str, Any]:
        return {
            "vertices": len(self.given),
            "faces": len(self.given_faces),
            "parts": int(self.parts.max()) + 1,
            **({} if self.free.all() else {"blocked": float(1 - self.free.mean())}),
        }

    def body(self) -> Body:
        return Body(self.vertices, faces=self.faces)

    @built_once
    @building("the mesh's tables")
    def finder(self) -> PathFinder:
        return PathFinder(self.vertices, self.faces, self._locator, self.stretch)

    @built_once
    def given_locator(self) -> Locator:
        return Locator(self.given, self.given_faces)

    def _located(self, x: Tensor) -> Tensor:
        """`(..., 4)`: the nearest face, and the weights of its corners."""
        faces, weights = self._locator(x.reshape(-1, 3).cpu().numpy())
        return (
            torch.from_numpy(np.column_stack([faces, weights])).to(x.device).view(*x.shape[:-1], 4)
        )

    def place(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's face `(...)`, and float64 weights `(..., 3)` that follow it in the face."""
        located = without_tracking(self._located, x)
        face, weights = located[..., 0].long(), located[..., 1:]
        if not is_tracked(x):
            return face, weights
        corners = self.corners.on(x.device)[face]
        sides = corners[..., 1:, :] - corners[..., :1, :]
        move = (x - x.detach()).double()
        along = solve_small(sides @ sides.mT, (sides * move[..., None, :]).sum(-1))
        return face, weights + torch.cat([-along.sum(-1, keepdim=True), along], -1)

    def nearest(self, x: Tensor) -> Tensor:
        face, weights = self.place(x)
        return (self.corners.on(x.device)[face] * weights[..., None]).sum(-2).to(x.dtype)
