"""Values for a mesh's vertices or faces, from a file of their own or from the mesh's."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, InputError, PathLike, atomic_write
from manifold_eikonal.io._files import cut_off, existing_file, needed_library
from manifold_eikonal.io.meshes._vtk import VTK_ENDINGS, dataset_values
from manifold_eikonal.io.tables import Dialect, Row, Table, is_whole, read_table


def _at_numbers(numbers: Array, values: Array, vertices: int, file: Path) -> Array:
    """`values` at the vertices with these `numbers`, and 0 at all others."""
    if (wrong := (numbers < 0) | (numbers >= vertices) | (numbers % 1 != 0)).any():
        raise InputError(
            f"{file} names vertex {numbers[wrong][0]:g}, but they are numbered from 0 to "
            f"{vertices - 1}. Give the file that belongs to this mesh."
        )
    found = np.zeros((vertices, *values.shape[1:]), values.dtype)
    found[numbers.astype(int)] = values
    return found


def _from_gifti(file: Path, vertices: int) -> Array:
    from nibabel import gifti

    image = gifti.GiftiImage.from_filename(file)
    numbers = image.get_arrays_from_intent("node index")
    geometry = [a for kind in ("pointset", "triangle") for a in image.get_arrays_from_intent(kind)]
    maps = [array.data for array in image.darrays if array not in (*numbers, *geometry)]
    if not maps:
        raise InputError(f"{file} holds no values. Give a .func.gii, .shape.gii or .label.gii.")
    return _at_numbers(numbers[0].data.ravel(), maps[0], vertices, file) if numbers else maps[0]


def _without_comments(rows: Iterator[Row]) -> Iterator[Row]:
    return (row for row in rows if not str(row.cells[0]).lstrip().startswith("#"))


def _of_numbers(file: Path, decimal: str | None = None) -> Table:
    table = read_table(file, 1, Dialect(decimal), cleaned=_without_comments)
    return table.taken(columns=[*filter(table.is_numeric, range(len(table.header)))] or [0])


def _from_text(file: Path, vertices: int) -> Array:
    """A value or a tensor in each row, or a vertex's number and then its value."""
    table = _of_numbers(file)
    cells = table.columns[0].tolist()
    are_numbers = all(map(is_whole, cells)) and len(set(cells)) == len(cells)
    if len(table.header) == 2 and not (are_numbers and max(map(int, cells)) <= vertices):
        # So the comma is a decimal mark, as in 7,2.
        table = _of_numbers(file, decimal=",")
    if len(table) < 2:
        raise InputError(f"{file} has no rows of numbers. Give one for each vertex or face.")
    table.require_rectangle()
    values = table.numbers(range(len(table.header)), gaps=True)
    if values.shape[1] == 1 and table.header[0].lower() == "vertex":
        raise InputError(f"{file} has vertex numbers but no values. Add a column of those.")
    if values.shape[1] == 2:
        return _at_numbers(values[:, 0], values[:, 1], vertices, file)
    return values.squeeze()


def _from_file(file: Path, vertices: int) -> Any:
    name = file.name.lower()
    if name.endswith(".npy"):
        return np.load(file, allow_pickle=False)
    if name.endswith((".gii", ".gii.gz")):
        return _from_gifti(file, vertices)
    if name.endswith(".label"):
        from nibabel import freesurfer

        numbers = np.atleast_1d(freesurfer.read_label(file))
        return _at_numbers(numbers, np.ones(len(numbers), bool), vertices, file)
    return _from_text(file, vertices)


def mesh_values(given: Any, option: str, mesh: Any, vertices: int) -> Any:
    """An array as it is, or the one that a path names, or a name in the `mesh`'s own VTK data."""
    if not isinstance(given, str | os.PathLike):
        return given
    if not Path(given).expanduser().is_file():
        if isinstance(mesh, str | os.PathLike) and Path(mesh).suffix.lower() in VTK_ENDINGS:
            mesh = needed_library("pyvista", f"Reading {mesh}").read(existing_file(mesh))
        if names := getattr(mesh, "array_names", None):
            if given not in names:
                raise InputError(f"{option}={given} is no file, nor one of {', '.join(names)}.")
            return dataset_values(mesh, str(given))
    file = existing_file(given)
    try:
        return _from_file(file, vertices)
    except InputError:
        raise
    except Exception as error:
        raise cut_off(file, f"{option} needs numbers ({str(error)[:80]})") from None


def write_gifti(path: PathLike, values: dict[str, Array]) -> None:
    """A map for each of the named `values` `(n,)`, to lay over the surface. NaN is no value."""
    from nibabel import gifti

    maps = [
        gifti.GiftiDataArray(
            np.float32(np.where(np.isinf(part), np.nan, part)), meta={"Name": name}
        )
        for name, part in values.items()
    ]
    with atomic_write(path) as stream:
        stream.write(gifti.GiftiImage(darrays=maps).to_bytes())
