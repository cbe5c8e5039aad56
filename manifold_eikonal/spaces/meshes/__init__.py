"""Triangle meshes, as a kind of space whose paths are found by unfolding."""

from manifold_eikonal.spaces.meshes._mesh import Mesh, MeshSpace
from manifold_eikonal.spaces.meshes._repair import area_vectors

__all__ = ["Mesh", "MeshSpace", "area_vectors"]
