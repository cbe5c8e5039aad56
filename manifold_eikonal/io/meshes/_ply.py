"""PLY. Mesh libraries round text to its declared type, and refuse faces of mixed sizes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array, InputError, PathLike, atomic_write
from manifold_eikonal.io._files import cut_off, plain_text
from manifold_eikonal.spaces import Polygons

_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
# A list is held as each row's count and all the entries.
Columns = dict[str, Array | Polygons]


class _Property(NamedTuple):
    """A list has its count, of `count_kind`, before its entries."""

    name: str
    kind: np.dtype[np.generic]
    count_kind: np.dtype[np.generic] | None


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]


def _elements(header: str, order: str | None) -> list[_Element]:
    """With no byte `order`, every number is a float64, as text is converted to those."""

    def kind(name: str) -> np.dtype[np.generic]:
        return np.dtype(_TYPES.get(name, name)).newbyteorder(order) if order else np.dtype("f8")  # type: ignore[arg-type]

    elements: list[_Element] = []
    for keyword, *words in filter(None, map(str.split, header.lower().splitlines())):
        if keyword == "element":
            elements.append(_Element(words[0], int(words[1]), []))
        elif keyword == "property":
            count = kind(words[1]) if words[0] == "list" else None
            elements[-1].properties.append(_Property(words[-1], kind(words[-2]), count))
    return elements


def _row_by_row(body: bytes, at: int, element: _Element, rows: int) -> tuple[Columns, int]:
    found: list[list[Array]] = [[] for _ in element.properties]
    for _ in range(rows):
        for (_, kind, count), entries in zip(element.properties, found, strict=True):
            size = 1
            if count is not None:
                size, at = int(np.frombuffer(body, count, 1, at)[0]), at + count.itemsize
            entries.append(np.frombuffer(body, kind, max(0, size), at))
            at += entries[-1].nbytes
    columns: Columns = {}
    for (name, _, count), entries in zip(element.properties, found, strict=True):
        values, sizes = np.concatenate(entries), np.array(list(map(len, entries)))
        columns[name] = values if count is None else Polygons(sizes, values)
    return columns, at


def _columns(body: bytes, at: int, element: _Element) -> tuple[Columns, int]:
    """An element's values, and where the next begins. Rows like the first are read at once."""
    first, fields, sizes = _row_by_row(body, at, element, rows=1)[0], [], {}
    for name, kind, count in element.properties:
        if count is not None:
            sizes[name] = len(first[name][1])
            fields.append((f"{name} count", count, ()))
        fields.append((name, kind, (sizes[name],) if name in sizes else ()))  # type: ignore[arg-type]
    layout = np.dtype(fields)
    stop = at + element.rows * layout.itemsize
    if stop <= len(body) or not sizes:
        table = np.frombuffer(body, layout, element.rows, at)
        if all((table[f"{name} count"] == size).all() for name, size in sizes.items()):
            return {n: Polygons.of_rows(table[n]) if n in sizes else table[n] for n in first}, stop
    return _row_by_row(body, at, element, element.rows)


def _declared_words(line: bytes, element: _Element) -> list[bytes]:
    words, count = line.split(), 0
    for part in element.properties:
        count += 1 if part.count_kind is None or count >= len(words) else 1 + int(words[count])
    return words[:count]


def _text_as_binary(body: bytes, elements: list[_Element]) -> bytes:
    """If each row has a line, values that the header does not declare are left out."""
    lines, words = list(filter(bytes.strip, body.splitlines())), list[bytes]()
    if len(lines) != sum(element.rows for element in elements):
        return np.array(body.split(), np.float64).tobytes()
    for element in elements:
        own, lines = lines[: element.rows], lines[element.rows :]
        if all(_declared_words(line, element) == line.split() for line in own[:1] + own[-1:]):
            words += b" ".join(own).split()
        else:
            words += [word for line in own for word in _declared_words(line, element)]
    return np.array(words, np.float64).tobytes()


def _strip_triangles(strips: Array) -> Polygons:
    """From triangle strips that -1 separates."""
    rows = np.lib.stride_tricks.sliding_window_view(strips, 3)
    return Polygons.of_rows(rows[(rows >= 0).all(1)])


def read_ply(file: Path, content: bytes) -> tuple[Array, Polygons | None]:
    if not re.search(rb"format\s+binary", content[:4096]):
        content = plain_text(content, file).encode()
    end = re.search(rb"(?:\n|\r)[ \t]*end_header[ \t]*(\r\n|\n|\r)", content)
    if end is None:
        raise cut_off(file, "its header has no end")
    header, body = content[: end.start()].decode("latin-1"), content[end.end() :]
    order = next((mark for name, mark in _BYTE_ORDERS.items() if name in header.split()), None)
    elements = _elements(header, order)
    body = body if order else _text_as_binary(body, elements)
    found, at = dict[str, Columns](), 0
    for element in elements:
        if element.rows and element.properties:
            try:
                found[element.name], at = _columns(body, at, element)
            except ValueError:
                sign = f"its header promises {element.rows:,} of {element.name}"
                raise cut_off(file, sign) from None
    if not {"x", "y"} <= set(points := found.get("vertex", {})):
        raise InputError(f"{file} is empty: it has no vertices with x and y.")
    vertices = np.column_stack([points[axis] for axis in "xyz" if axis in points]).astype(float)
    for kind in ("face", "tristrips"):
        for name, column in found.get(kind, {}).items():
            if isinstance(column, Polygons) and name != "texcoord":
                return vertices, column if kind == "face" else _strip_triangles(column.corners)
    return vertices, None


def write_ply(
    path: PathLike, vertices: Array, faces: Array | None, values: Mapping[str, Array]
) -> None:
    """Binary PLY with `values` `(n,)` on the vertices, whose coordinates keep all their digits."""
    compact = vertices.astype(np.float32)
    places = compact if np.array_equal(compact, vertices) else vertices
    columns = {**dict(zip("xyz", places.T, strict=True)), **values}
    names = {kind: name for name, kind in _TYPES.items()}
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}"]
    header += [f"property {names[part.dtype.str[1:]]} {name}" for name, part in columns.items()]
    layout = [(name, part.dtype.newbyteorder("<")) for name, part in columns.items()]
    parts = [np.rec.fromarrays(list(columns.values()), layout).tobytes()]
    if faces is not None:
        header += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
        rows = np.zeros(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
        rows["count"], rows["corners"] = 3, faces
        parts.append(rows.tobytes())
    with atomic_write(path) as stream:
        stream.writelines(["\n".join([*header, "end_header\n"]).encode(), *parts])
