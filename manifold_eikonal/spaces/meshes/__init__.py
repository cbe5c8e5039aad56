"""Triangle meshes, as a kind of space whose paths are found by unfolding."""

from manifold_eikonal.spaces.meshes._manifold import Mesh, new_mesh
from manifold_eikonal.spaces.meshes.preparation import Polygons, area_vectors
