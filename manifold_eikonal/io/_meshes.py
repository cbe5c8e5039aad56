"""Meshes, from arrays or files, and writing values on their vertices."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from manifold_eikonal._atomic import PathLike
from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, space_of
from manifold_eikonal.io.meshes import (
    VTK_ENDINGS,
    read_mesh,
    surface_of_object,
    write_ply,
    write_vtk,
)
from manifold_eikonal.spaces import Mesh, MeshSpace, new_mesh

MESH_ENDINGS = (".ply", *VTK_ENDINGS)


def _space(mesh: Mesh) -> MeshSpace:
    space = space_of(mesh)
    assert isinstance(space, MeshSpace)
    return space


def from_mesh(vertices: ArrayLike, faces: ArrayLike = None, *, weld: bool = True) -> Mesh:
    """A mesh from a file's path, from a PyVista or trimesh object, or from `vertices` `(n, 3)` and
    `faces`: `(m, 3)`, lists of any polygons, or PyVista's padded array.

    Its points are coordinates on the surface, and `mesh.vertices` keeps the given numbering.
    Faces that meet along an edge are joined, unless `weld` is off.

    >>> import manifold_eikonal as me
    >>> corner = from_mesh([[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]], [[0, 1, 2], [0, 1, 3]])
    >>> round(float(me.shortest_path(corner, corner.vertices[2], corner.vertices[3]).length), 6)
    2.0
    """
    name = "The mesh"
    if not isinstance(weld, bool | np.bool_):
        raise InputError(f"weld must be True or False, not {weld!r}.")
    if isinstance(vertices, str | os.PathLike):
        if faces is not None:
            raise InputError("Give a file's path alone, or vertices and faces as arrays.")
        name, (vertices, faces) = str(vertices), read_mesh(vertices)
    elif faces is None:
        vertices, faces = surface_of_object(vertices)
    mesh = new_mesh(vertices, faces, bool(weld))
    space = _space(mesh)
    if space.notes:
        joined = space.notes[0].startswith(("welded", "joined"))
        advice = " To keep a slit or a cut open, set weld=False." if joined else ""
        warn(f"{name} was repaired: {', '.join(space.notes)}.{advice}", DataWarning)
    if space.facts["parts"] > 1:
        warn(f"{name} has {space.facts['parts']} separate parts, which are inf apart.", DataWarning)
    return mesh


def write_on_mesh(path: PathLike, mesh: Mesh, values: Mapping[str, Array], colours: Array) -> None:
    """Named `values` `(n,)` on the vertices, as VTK or PLY. A PLY also has the RGBA `colours`, and
    the first values again as MeshLab's quality."""
    space = _space(mesh)
    if Path(path).suffix.lower() in VTK_ENDINGS:
        return write_vtk(path, space.given, space.given_faces, values)
    # Viewers cannot scale their colours to an infinite value.
    scalars = {k: np.where(np.isfinite(v), v, -1).astype(np.float32) for k, v in values.items()}
    channels = dict(zip(("red", "green", "blue", "alpha"), colours.T, strict=True))
    columns = {**channels, **scalars, "quality": next(iter(scalars.values()))}
    return write_ply(path, space.given, space.given_faces, columns)
