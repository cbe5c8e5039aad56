"""OBJ and OFF. Mesh libraries cut their polygons into fans, and renumber vertices at seams."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from manifold_eikonal._core import Array, DataWarning, InputError, PathLike, atomic_write, warn
from manifold_eikonal.io._files import cut_off, plain_text
from manifold_eikonal.spaces import Polygons


def _lines(file: Path, content: bytes) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has any."""
    for number, line in enumerate(plain_text(content, file).replace("\\\n", " ").split("\n"), 1):
        if words := line.partition("#")[0].split():
            yield number, words


def read_obj(file: Path, content: bytes) -> tuple[Array, Polygons]:
    vertices, counts, corners = list[list[float]](), list[int](), list[int]()
    for number, (kind, *words) in _lines(file, content):
        if kind in ("v", "f") and len(words) < 3:
            raise cut_off(file, f"line {number} has fewer than three values")
        try:
            if kind == "v":
                vertices.append([float(word) for word in words[:3]])
            elif kind == "f":
                given = [int(word.partition("/")[0]) for word in words]
                own = [k - 1 if k >= 0 else len(vertices) + k for k in given]
                if not 0 <= min(own) <= max(own) <= len(content):
                    raise IndexError
                counts.append(len(own))
                corners += own
            elif kind == "surf":
                warn(f"{file} has free-form surfaces, which are left out. Mesh them.", DataWarning)
        except ValueError:
            raise cut_off(file, f"line {number} holds something that is no number") from None
        except IndexError:
            raise InputError(f"{file}, line {number}: a vertex index is out of range.") from None
    return np.reshape(vertices, (-1, 3)), Polygons(np.array(counts, int), np.array(corners, int))


def read_off(file: Path, content: bytes) -> tuple[Array, Polygons]:
    if re.match(rb"\s*\w*OFF\s+BINARY", content):
        raise InputError(f"{file} is binary OFF, which is not read. Save it as text, or as PLY.")
    rows = [words for _, words in _lines(file, content)]
    # The keyword is optional, and some writers put the counts right behind it.
    if keyword := re.fullmatch(r"(?:ST)?C?N?(4?n?)OFF(.*)", " ".join(rows[0]), re.IGNORECASE):
        if keyword[1]:
            raise InputError(f"{file} does not have plain x, y, z. Save it as ordinary OFF.")
        rows[:1] = [keyword[2].split()] if keyword[2].strip() else []
    points, faces = map(int, rows[0][:2])
    if len(rows) <= points + faces:
        raise cut_off(file, f"its header promises {points:,} vertices and {faces:,} faces")
    vertices = np.array([row[:3] for row in rows[1 : 1 + points]], np.float64)
    listed = rows[1 + points : 1 + points + faces]
    counts = np.array([row[0] for row in listed], int)
    # A colour may follow a face's corners.
    corners = np.array([word for row in listed for word in row[1 : 1 + int(row[0])]], int)
    if len(corners) < counts.sum():
        raise cut_off(file, "a face has fewer corners than it says")
    return vertices, Polygons(counts, corners)


def write_obj(
    path: PathLike, vertices: Array, faces: Array | None, colours: dict[str, Array]
) -> None:
    """With the bytes `red`, `green` and `blue` `(n,)` after each vertex, as MeshLab reads them."""
    shades = [colours[name] / 255 for name in ("red", "green", "blue")]
    with atomic_write(path) as stream:
        np.savetxt(
            stream, np.column_stack([vertices, *shades]), "v %.17g %.17g %.17g %.3f %.3f %.3f"
        )
        if faces is not None:
            np.savetxt(stream, faces + 1, "f %d %d %d")
