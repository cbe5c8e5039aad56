"""Triangle meshes, as a kind of space whose paths are found by unfolding."""

from manifold_eikonal.spaces.meshes._manifold import Mesh, mesh_spec, new_mesh
from manifold_eikonal.spaces.meshes.preparation import (
    Polygons,
    Surface,
    area_vectors,
    check_face_count,
    evened,
    repaired,
    surface_of,
    welded,
)
