"""From vertices, polygons and values as people give them, to triangles that paths can cross."""

from manifold_eikonal.spaces.meshes.preparation._evening import Surface, evened
from manifold_eikonal.spaces.meshes.preparation._faces import (
    area_vectors,
    edge_keys,
    edge_lengths,
    has_area,
    parts_of,
)
from manifold_eikonal.spaces.meshes.preparation._media import (
    Stretch,
    at_corners,
    checked_tensors,
    refuse_corners,
    stretch_of,
)
from manifold_eikonal.spaces.meshes.preparation._polygons import (
    Polygons,
    Triangles,
    check_face_count,
    checked_vertices,
    triangulated,
)
from manifold_eikonal.spaces.meshes.preparation._repair import repaired, surface_of, welded
