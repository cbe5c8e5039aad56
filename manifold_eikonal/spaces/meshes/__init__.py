"""Triangle meshes, as a kind of space whose paths are found by unfolding."""

from manifold_eikonal.spaces.meshes._faces import area_vectors
from manifold_eikonal.spaces.meshes._manifold import Mesh, new_mesh
from manifold_eikonal.spaces.meshes._mesh import MeshSpace
from manifold_eikonal.spaces.meshes._polygons import Polygons

__all__ = ["Mesh", "MeshSpace", "Polygons", "area_vectors", "new_mesh"]
