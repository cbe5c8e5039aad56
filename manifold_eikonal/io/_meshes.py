"""Meshes, from arrays or files, and writing values on their vertices."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, InputError, PathLike
from manifold_eikonal.geometry import ArrayLike, copies_its_input
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io.meshes import (
    VTK_ENDINGS,
    declared_faces,
    mesh_values,
    read_mesh,
    surface_of_object,
    write_gifti,
    write_obj,
    write_ply,
    write_vtk,
)
from manifold_eikonal.spaces import Mesh, check_face_count, new_mesh

MESH_ENDINGS = (".ply", ".gii", *VTK_ENDINGS)


@copies_its_input
def from_mesh(
    vertices: ArrayLike,
    faces: ArrayLike = None,
    *,
    weld: bool = True,
    speeds: ArrayLike = None,
    metric: ArrayLike = None,
    blocked: ArrayLike = None,
    on: str | None = None,
) -> Mesh:
    """Make a manifold of a mesh. Its points are x, y, z on the surface.

    What is repaired raises a `DataWarning`. `speeds`, `metric` and `blocked` hold a value for each
    vertex or each face, as an array, a file, or the name of an array in VTK data.

    Parameters
    ----------
    vertices : array_like (n, 3), str, path or mesh object
        The vertices; or with no `faces`, a file or a PyVista, trimesh or meshio object.
    faces : array_like (m, 3), optional
        Vertex numbers from 0. Lists of any polygons and PyVista's padded array serve too.
    weld : bool
        Whether to join faces that meet along an edge but have vertices of their own.
    speeds : array_like, str or path, optional
        Speeds, which make the distance a travel time. A face with a speed of 0 is left out.
    metric : array_like (..., 3, 3), str or path, optional
        Tensors that are positive definite along the surface.
    blocked : array_like, str or path, optional
        True where the mesh is left out. A face goes with any of its vertices.
    on : {"vertices", "faces"}, optional
        What those values are for, if there are as many vertices as faces.

    Returns
    -------
    Mesh
        A manifold that also has `vertices`, in the given numbering, `faces` and `locate`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> vertices = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]]
    >>> corner = me.from_mesh(vertices, [[0, 1, 2], [0, 1, 3]])
    >>> round(float(me.shortest_path(corner, corner.vertices[2], corner.vertices[3]).length), 6)
    2.0
    """
    name, source = "The mesh", vertices
    if not isinstance(weld, bool | np.bool_):
        raise InputError(f"weld must be True or False, not {weld!r}.")
    if isinstance(vertices, str | os.PathLike):
        if faces is not None:
            raise InputError("Give a file's path alone, or vertices and faces as arrays.")
        check_face_count(declared_faces(vertices) or 0)
        name, (vertices, faces) = str(vertices), read_mesh(vertices)
    elif faces is None:
        vertices, faces = surface_of_object(vertices)
    options = {"speeds": speeds, "metric": metric, "blocked": blocked}
    medium = {
        option: mesh_values(given, option, source, len(vertices))
        for option, given in options.items()
        if given is not None
    }
    return new_mesh(vertices, faces, name=name, weld=bool(weld), medium=medium, on=on)


def _colours(name: str, values: Array) -> dict[str, Array]:
    """RGBA bytes: a scale for distances, and distinct colours for labels. Grey is no value."""
    shown = np.isfinite(values) & (values >= 0)
    if name == "distance":
        shares = np.where(shown, values, 0) / values[shown].max(initial=1e-30)
        colours = _palette("viridis")(shares, bytes=True)
    else:
        colours = _palette("tab20" if values.max() >= 10 else "tab10")(values % 20, bytes=True)
    channels = np.where(shown[:, None], colours, [128, 128, 128, 255]).astype(np.uint8).T
    return dict(zip(("red", "green", "blue", "alpha"), channels, strict=True))


def _palette(name: str) -> Any:
    return needed_library("matplotlib", "Colouring a mesh").colormaps[name]


def write_on_vertices(
    path: PathLike, vertices: Array, faces: Array | None, values: dict[str, Array]
) -> None:
    """Named `values` `(n,)` as VTK, GIfTI or PLY. A PLY is coloured by the first, and has those
    again as MeshLab's quality. An OBJ can hold only those colours."""
    ending = Path(path).suffix.lower()
    if ending == ".gii":
        return write_gifti(path, values)
    if ending in VTK_ENDINGS:
        return write_vtk(path, vertices, faces, values)
    if ending == ".obj":
        return write_obj(path, vertices, faces, _colours(*next(iter(values.items()))))
    # Viewers cannot scale their colours to an infinite value.
    scalars = {k: np.where(np.isfinite(v), v, -1).astype(np.float32) for k, v in values.items()}
    name = next(iter(values))
    columns = {**_colours(name, values[name]), **scalars, "quality": scalars[name]}
    return write_ply(path, vertices, faces, columns)
