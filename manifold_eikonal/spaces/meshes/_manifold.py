"""A mesh as users see it, and its stored form."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._modes import exact_derivatives
from manifold_eikonal.geometry import ArrayLike, Manifold
from manifold_eikonal.spaces.meshes._mesh import MeshSpace
from manifold_eikonal.spaces.meshes._polygons import checked_vertices, triangulated


class Mesh(Manifold):
    """A triangle mesh. Its points are `(..., 3)` coordinates on the surface, so `dim` is 3.

    Unless `junctions`, repair is that of format 2, whose hub tables depend on it: T-junctions stay
    open, what touches is joined, and slivers are halved.
    """

    @exact_derivatives
    def __init__(
        self, vertices: ArrayLike, faces: Any, weld: bool = True, junctions: bool = False
    ) -> None:
        given = checked_vertices(vertices)
        triangles = triangulated(given, faces)
        self._mesh = MeshSpace(given, triangles.corners, weld, junctions)
        exact = np.array_equal(given.astype(np.float32), given)
        self._mesh.recipe = {
            "kind": "mesh",
            "vertices": torch.from_numpy(given.astype(np.float32) if exact else given),
            "faces": torch.from_numpy(triangles.corners),
            "weld": weld,
            "junctions": junctions,
        }
        super().__init__("Mesh", self._mesh)

    @property
    def vertices(self) -> Tensor:
        """`(n, 3)` float64, numbered as they were given."""
        return self._mesh.nodes()

    @property
    def faces(self) -> Tensor:
        """`(m, 3)` indices into `vertices`. Polygons are cut into triangles."""
        return torch.tensor(self._mesh.given_faces, dtype=torch.long, device="cpu")


def new_mesh(vertices: ArrayLike, faces: Any, weld: bool) -> Mesh:
    return Mesh(vertices, faces, weld, junctions=True)
