"""Choosing the reader for points, and the writer for values at them."""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, InputError, PathLike, atomic_write
from manifold_eikonal.io._files import cut_off, existing_file
from manifold_eikonal.io.meshes import is_mesh_file, read_mesh
from manifold_eikonal.io.points._cells import cells_bytes, of_cells, read_cells
from manifold_eikonal.io.points._columns import Choice, of_array, of_frame, read_array, read_text
from manifold_eikonal.io.points._las import las_bytes, read_las
from manifold_eikonal.io.points._pcd import pcd_bytes, read_pcd
from manifold_eikonal.spaces import Rows

_OF_TABLES = ("columns", "label")
# Each with the choices that it takes.
_READERS: dict[str, tuple[Callable[[Path, Choice], Rows], tuple[str, ...]]] = {
    ".npy": (read_array, _OF_TABLES),
    ".pcd": (read_pcd, ()),
    ".las": (read_las, ("classes",)),
    ".laz": (read_las, ("classes",)),
    ".h5ad": (read_cells, ("representation", "label")),
}


def _xyz_bytes(rows: Rows, values: Mapping[str, Array], ending: str) -> bytes:
    stream = io.BytesIO()
    np.savetxt(stream, np.column_stack([rows.points, *values.values()]), "%.12g")
    return stream.getvalue()


_WRITERS = {
    ".xyz": _xyz_bytes,
    ".pcd": pcd_bytes,
    ".las": las_bytes,
    ".laz": las_bytes,
    ".h5ad": cells_bytes,
}
POINT_ENDINGS = tuple(_WRITERS)


def _require_taken(choice: Choice, taken: tuple[str, ...], name: str) -> None:
    for option, value in choice._asdict().items():
        if value is not None and option not in taken:
            raise InputError(f"{option}= does not apply to {name}. Leave it out.")


def _read_vertices(file: Path, choice: Choice) -> Rows:
    return Rows(np.asarray(read_mesh(file)[0], np.float64))


def _of_file(file: Path, choice: Choice) -> Rows:
    usual = (_read_vertices, ()) if is_mesh_file(file) else (read_text, (*_OF_TABLES, "margins"))
    reader, taken = _READERS.get(file.suffix.lower(), usual)
    _require_taken(choice, taken, str(file))
    try:
        return reader(file, choice)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise cut_off(file, f"{type(error).__name__}: {str(error)[:120]}") from None


def rows_of(given: Any, choice: Choice) -> Rows:
    """The points of a file, an array, a data frame, an AnnData, or another library's cloud."""
    if isinstance(given, str | os.PathLike):
        return _of_file(existing_file(given), choice)
    if hasattr(given, "obsm"):
        _require_taken(choice, ("representation", "label"), "an AnnData")
        return of_cells(given, choice, "X")
    _require_taken(choice, _OF_TABLES, "a table")
    if hasattr(given, "columns"):
        return of_frame(given, choice, "X")
    return of_array(getattr(given, "points", getattr(given, "vertices", given)), choice, "X")


def write_at_points(path: PathLike, rows: Rows, values: Mapping[str, Array]) -> None:
    """Named `values` `(n,)`, in the format of one of `POINT_ENDINGS`."""
    ending = Path(path).suffix.lower()
    content = _WRITERS[ending](rows, values, ending)
    with atomic_write(path) as stream:
        stream.write(content)
