"""Meshes, from arrays or files, and writing values on their vertices."""

import codecs
import io
import itertools
import logging
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._atomic import PathLike, atomic_write
from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, space_of
from manifold_eikonal.io._files import decode, existing_file, read_content
from manifold_eikonal.spaces import Mesh, MeshSpace

_BY_TRIMESH = ("obj", "ply", "stl", "off", "glb", "gltf")
_FREESURFER = (b"\xff\xff\xfe", b"\xff\xff\xff", b"\xff\xff\xfd")


def _cut_off(file: Path, sign: str) -> InputError:
    return InputError(
        f"{file} is cut off or damaged: {sign}. Copy it again from where it was made."
    )


def _plain_obj(file: Path, content: bytes) -> bytes:
    """Vertices and faces alone: given textures or materials, trimesh renumbers the vertices."""
    vertices, faces = list[str](), list[str]()
    text = decode(content, file, quiet=True).replace("\\\r\n", " ").replace("\\\n", " ")
    for number, line in enumerate(text.splitlines(), 1):
        kind, *words = line.partition("#")[0].split() or [""]
        if kind in ("v", "f") and len(words) < 3:
            raise _cut_off(file, f"line {number} has fewer than three values")
        try:
            if kind == "v":
                x, y, z = (float(word.replace(",", ".")) for word in words[:3])
                vertices.append(f"v {x!r} {y!r} {z!r}")
            elif kind == "f":
                corners = [int(word.partition("/")[0]) for word in words]
                corners = [k if k >= 0 else len(vertices) + 1 + k for k in corners]
                faces += [f"f {corners[0]} {b} {c}" for b, c in itertools.pairwise(corners[1:])]
                if not 1 <= min(corners) <= max(corners) <= len(text):
                    raise IndexError
        except ValueError:
            raise _cut_off(file, f"line {number} holds something that is no number") from None
        except IndexError:
            raise InputError(f"{file}, line {number}: a vertex index is out of range.") from None
    return "\n".join([*vertices, *faces, ""]).encode()


def _require_whole(file: Path, kind: str, content: bytes, vertices: int, faces: int) -> None:
    """Readers of text formats return what they got, without comparing it with the header."""
    promised: list[Any] = []
    if kind == "ply":
        header = content.partition(b"end_header")[0]
        promised = [
            re.search(rb"element %s +(\d+)" % name, header) for name in (b"vertex", b"face")
        ]
        promised = [int(count[1]) if count else 0 for count in promised]
    elif kind == "off":
        counts = re.search(rb"OFF\s*(\d+)\s+(\d+)", re.sub(rb"#.*", b"", content[:4096]))
        promised = list(map(int, counts.groups())) if counts else []
    elif kind == "stl" and re.match(rb"\s*solid", content) and b"\0" not in content:
        if b"endsolid" not in content[-4096:].lower():
            raise _cut_off(file, "it has no endsolid")
    elif kind == "stl" and len(content) < 84 + 50 * int.from_bytes(content[80:84], "little"):
        raise _cut_off(file, "it is shorter than its header says")
    if promised and (vertices < promised[0] or faces < promised[1]):
        raise _cut_off(
            file, f"its header promises {promised[0]:,} vertices and {promised[1]:,} faces"
        )


def _by_trimesh(file: Path, kind: str, content: bytes) -> tuple[Any, Any]:
    import trimesh

    logging.getLogger("trimesh").addHandler(logging.NullHandler())
    if kind == "obj":
        content = _plain_obj(file, content)
    elif content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = decode(content, file).encode()
    if kind != "glb" and b"\n" not in content and b"\0" not in content:
        content = content.replace(b"\r", b"\n")
    _require_whole(file, kind, content, 2**62, 2**62)
    options = {
        "process": False,
        "maintain_order": True,
        "fix_texture": False,
        "skip_materials": True,
    }
    scene = trimesh.load_scene(file if kind == "gltf" else io.BytesIO(content), kind, **options)  # type: ignore[arg-type]
    vertices, faces, count = [np.zeros((0, 3))], [np.zeros((0, 3), int)], 0
    for node in scene.graph.nodes_geometry:
        placing, name = scene.graph[node]
        part = scene.geometry[name]
        vertices.append(part.vertices @ placing[:3, :3].T + placing[:3, 3])
        faces.append(np.reshape(getattr(part, "faces", faces[0]), (-1, 3)) + count)
        count += len(part.vertices)
    _require_whole(file, kind, content, count, sum(map(len, faces)))
    return np.concatenate(vertices), np.concatenate(faces)


def _by_nibabel(file: Path, is_gifti: bool) -> tuple[Any, Any]:
    import nibabel

    if not is_gifti:
        return nibabel.freesurfer.read_geometry(file)[:2]
    image = nibabel.gifti.GiftiImage.from_filename(file)
    points, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if not points:
        raise InputError(f"{file} holds values, but no surface. Give the .surf.gii file.")
    return points[0].data, faces[0].data if faces else None


def _read_mesh(path: PathLike) -> tuple[Any, Any]:
    file = existing_file(path)
    content, kind = read_content(file), file.name.lower().removesuffix(".gz").rpartition(".")[2]
    if not content.strip():
        raise InputError(f"{file} is empty.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if kind == "gii" or (kind not in _BY_TRIMESH and content.startswith(_FREESURFER)):
                return _by_nibabel(file, kind == "gii")
            if kind in _BY_TRIMESH and file.suffix.lower() != ".gz":
                return _by_trimesh(file, kind, content)
    except InputError:
        raise
    except Exception as error:
        raise _cut_off(file, f"{type(error).__name__}: {str(error)[:120]}") from None
    raise InputError(
        f"{file} is in no mesh format that can be read. Save it as OBJ, PLY, STL, OFF, GLB, GIfTI "
        "or a FreeSurfer surface."
    )


def from_mesh(vertices: ArrayLike, faces: ArrayLike = None) -> Mesh:
    """A triangle mesh from a file's path, or from `vertices` `(n, 3)` and `faces` `(m, 3)`.

    Its points are coordinates on the surface, and `mesh.vertices` keeps the given numbering.

    >>> import manifold_eikonal as me
    >>> corner = from_mesh([[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]], [[0, 1, 2], [0, 1, 3]])
    >>> round(float(me.shortest_path(corner, corner.vertices[2], corner.vertices[3]).length), 6)
    2.0
    """
    name = "The mesh"
    if isinstance(vertices, str | os.PathLike):
        if faces is not None:
            raise InputError("Give a file's path alone, or vertices and faces as arrays.")
        name, (vertices, faces) = str(vertices), _read_mesh(vertices)
    elif faces is None and hasattr(vertices, "faces"):
        vertices, faces = vertices.vertices, vertices.faces
    mesh = Mesh(vertices, faces)
    space = space_of(mesh)
    assert isinstance(space, MeshSpace)
    if space.notes:
        warn(f"{name} was repaired: {', '.join(space.notes)}.", DataWarning)
    if space.facts["parts"] > 1:
        warn(f"{name} has {space.facts['parts']} separate parts, which are inf apart.", DataWarning)
    return mesh


def write_coloured_mesh(
    path: PathLike, mesh: Mesh, name: str, values: Array, colours: Array
) -> None:
    """A PLY whose vertices carry `values` under `name` and as MeshLab's quality, and RGBA bytes."""
    import trimesh

    scalars: dict[str, Any] = {
        name: values.astype(np.float32),
        "quality": values.astype(np.float32),
    }
    surface = trimesh.Trimesh(
        mesh.vertices.numpy(),
        mesh.faces.numpy(),
        vertex_colors=colours,
        vertex_attributes=scalars,
        process=False,
    )
    with atomic_write(path) as stream:
        stream.write(trimesh.exchange.ply.export_ply(surface))
