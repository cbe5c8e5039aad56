"""Mesh files: one small reader for each format, and writing values on their vertices."""

from manifold_eikonal.io.meshes._mesh_files import (
    declared_faces,
    is_mesh_file,
    read_mesh,
    surface_of_object,
)
from manifold_eikonal.io.meshes._ply import write_ply
from manifold_eikonal.io.meshes._text import write_obj
from manifold_eikonal.io.meshes._values import mesh_values, write_gifti
from manifold_eikonal.io.meshes._vtk import VTK_ENDINGS, write_vtk
