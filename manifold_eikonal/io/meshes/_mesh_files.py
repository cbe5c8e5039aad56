"""Choosing the reader for a mesh, and the formats that trimesh and nibabel read."""

import gzip
import io
import logging
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import DataWarning, InputError, PathLike, warn
from manifold_eikonal.io._files import (
    MAX_BYTES,
    cut_off,
    existing_file,
    plain_text,
    read_content,
    too_large,
)
from manifold_eikonal.io.meshes._ply import read_ply
from manifold_eikonal.io.meshes._text import read_obj, read_off
from manifold_eikonal.io.meshes._vtk import (
    read_gmsh,
    read_vtk,
    surface_of_dataset,
    surface_of_meshio,
)

_FREESURFER = (b"\xff\xff\xfe", b"\xff\xff\xff", b"\xff\xff\xfd")
_FACE_COUNTS = {
    ".ply": re.compile(rb"[\r\n]element\s+face\s+(\d{1,18})"),
    ".off": re.compile(rb"\A\s*\w*OFF\s+\d+\s+(\d{1,18})"),
}


def _flattened(scene: Any) -> tuple[Any, Any]:
    """All parts of a trimesh scene, each in its place."""
    vertices, faces, count = [np.zeros((0, 3))], [np.zeros((0, 3), int)], 0
    for node in scene.graph.nodes_geometry:
        placing, name = scene.graph[node]
        part = scene.geometry[name]
        vertices.append(part.vertices @ placing[:3, :3].T + placing[:3, 3])
        faces.append(np.reshape(getattr(part, "faces", faces[0]), (-1, 3)) + count)
        count += len(part.vertices)
    return np.concatenate(vertices), np.concatenate(faces)


def _by_trimesh(source: Any, kind: str) -> tuple[Any, Any]:
    import trimesh

    logging.getLogger("trimesh").addHandler(logging.NullHandler())
    return _flattened(trimesh.load_scene(source, kind, process=False, skip_materials=True))


def _read_stl(file: Path, content: bytes) -> tuple[Any, Any]:
    size = 84 + 50 * int.from_bytes(content[80:84], "little")
    # A binary file may begin with "solid" too.
    letters = content[:4096].replace(b"\0", b"").lower()
    if size != len(content) and re.search(rb"solid[^\n\r]*\s+(facet|endsolid)", letters):
        text = plain_text(content, file).lower()
        if "endsolid" not in text[-4096:]:
            raise cut_off(file, "it has no endsolid")
        # Without the solids' names, which can hold any word.
        facets = re.sub(r"solid.*", "", text)
        corners = np.array(re.findall(r"vertex\s+(\S+)\s+(\S+)\s+(\S+)", facets), np.float64)
        if len(corners) != 3 * facets.count("endloop"):
            raise cut_off(file, "a facet does not have three vertices")
        return corners, np.arange(len(corners)).reshape(-1, 3)
    if len(content) < size:
        raise cut_off(file, "it is shorter than its header says")
    return _by_trimesh(io.BytesIO(bytes(80) + content[80:size]), "stl")


def _read_gifti(file: Path, content: bytes) -> tuple[Any, Any]:
    import nibabel

    image = nibabel.gifti.GiftiImage.from_filename(file)
    points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if not points:
        raise InputError(f"{file} holds values, but no surface. Give the .surf.gii file.")
    return points[0].data, faces[0].data if faces else None


def _read_freesurfer(file: Path, content: bytes) -> tuple[Any, Any]:
    import nibabel

    vertices, faces = nibabel.freesurfer.read_geometry(file)[:2]
    return vertices, faces


_READERS: dict[str, Callable[[Path, bytes], tuple[Any, Any]]] = {
    "obj": read_obj,
    "off": read_off,
    "ply": read_ply,
    "stl": _read_stl,
    "glb": lambda _, content: _by_trimesh(io.BytesIO(content), "glb"),
    "gltf": lambda file, _: _by_trimesh(file, "gltf"),
    "gii": _read_gifti,
    "vtk": read_vtk,
    "vtp": read_vtk,
    "vtu": read_vtk,
    "msh": read_gmsh,
}


def _reader_of(file: Path, start: bytes) -> Callable[[Path, bytes], tuple[Any, Any]] | None:
    kind = file.name.lower().removesuffix(".gz").rpartition(".")[2]
    return _READERS.get(kind, _read_freesurfer if start.startswith(_FREESURFER) else None)


def is_mesh_file(file: Path) -> bool:
    with file.open("rb") as stream:
        return _reader_of(file, stream.read(3)) is not None


def declared_faces(path: PathLike) -> int | None:
    """How many faces an OBJ, an OFF or a PLY has, long before it could be read. Else None."""
    kind = Path(path).suffix.lower()
    if kind == ".obj":
        return len(re.findall(rb"[\r\n][ \t]*f[ \t]", read_content(path))) or None
    with existing_file(path).open("rb") as stream:
        found = kind in _FACE_COUNTS and _FACE_COUNTS[kind].search(stream.read(4096))
    return int(found[1]) or None if found else None


def _unpacked(file: Path, content: bytes) -> bytes:
    if not content.startswith(b"\x1f\x8b\x08"):
        return content
    content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise too_large(file)
    return content


def read_mesh(path: PathLike) -> tuple[Any, Any]:
    """A file's vertices, in its own numbering, and its faces or None."""
    file = existing_file(path)
    content = read_content(file)
    if not content.strip():
        raise InputError(f"{file} is empty.")
    if (reader := _reader_of(file, content)) is None:
        raise InputError(
            f"{file} is in no mesh format that can be read. Save it as OBJ, PLY, STL, OFF, GLB, "
            "VTK, VTP, VTU, Gmsh's MSH, GIfTI or a FreeSurfer surface."
        )
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = reader(file, _unpacked(file, content))
    except InputError:
        raise
    except Exception as error:
        raise cut_off(file, f"{type(error).__name__}: {str(error)[:120]}") from None
    for message in {str(own.message) for own in caught if own.category is DataWarning}:
        warn(message, DataWarning)
    return found


def surface_of_object(mesh: Any) -> tuple[Any, Any]:
    """The vertices and faces of another library's mesh. An array has no faces."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(mesh).__mro__}
    if "pyvista" in libraries and not isinstance(mesh, np.ndarray):
        return surface_of_dataset(mesh, "The mesh")
    if "meshio" in libraries:
        return surface_of_meshio(mesh, "The mesh")
    if "trimesh" in libraries and hasattr(mesh, "geometry"):
        return _flattened(mesh)
    faces = getattr(mesh, "faces", getattr(mesh, "triangles", None))
    return getattr(mesh, "vertices", mesh), faces
