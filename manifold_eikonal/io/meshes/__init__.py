"""Mesh files: one small reader for each format, and writing values on their vertices."""

from manifold_eikonal.io.meshes._mesh_files import read_mesh, surface_of_object
from manifold_eikonal.io.meshes._ply import read_ply, write_ply
from manifold_eikonal.io.meshes._vtk import VTK_ENDINGS, write_vtk

__all__ = ["VTK_ENDINGS", "read_mesh", "read_ply", "surface_of_object", "write_ply", "write_vtk"]
