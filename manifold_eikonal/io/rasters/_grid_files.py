"""Choosing the reader for a grid, and reading NumPy's files and raw numbers."""

import math
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.geometry import whole_number
from manifold_eikonal.io._files import existing_file
from manifold_eikonal.io.rasters._gdal import UnknownFormat, open_ascii_grid, open_gdal
from manifold_eikonal.io.rasters._grid_text import open_text
from manifold_eikonal.io.rasters._netcdf import labelled_raster, only_grid, open_netcdf
from manifold_eikonal.io.rasters._nifti import holds_nifti, open_nifti
from manifold_eikonal.io.rasters._raster import Raster
from manifold_eikonal.io.rasters._segy import open_segy
from manifold_eikonal.io.tables import Dialect
from manifold_eikonal.spaces import check_grid_shape

_TABLES = (".csv", ".tsv", ".xyz", ".xlsx", ".xlsm")
# Beyond this, an ASCII grid goes to GDAL unchecked, which can read a window of it.
_MOST_CHECKED_BYTES = 2**26


class Reading(NamedTuple):
    """The options of `from_heights` that say how to read a file."""

    key: str | None = None
    band: int | None = None
    dialect: Dialect = Dialect()
    shape: Sequence[int] | None = None
    dtype: Any = None
    has_spacing: bool = False


def _read_numpy(file: Path, key: str | None) -> Array:
    try:
        content = np.load(file, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        with content:
            shapes = {name: _stored_shape(content.zip, name) for name in content.files}
            grids = [name for name, shape in shapes.items() if len(shape) >= 2]
            if key is None and len(grids) == 1:
                key = grids[0]
            if key not in shapes:
                raise InputError(
                    f"{file} holds the arrays {', '.join(shapes)}. Choose one with key=."
                )
            check_grid_shape(shapes[key], (2, 3))
            return np.asarray(content[key])
    except InputError:
        raise
    except Exception:
        raise InputError(
            f"{file} is damaged, or is not an array of numbers. Save it again."
        ) from None


def _stored_shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    with archive.open(f"{name}.npy") as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return tuple(read(member)[0])


def _implausible(cells: Array) -> float:
    """The share of numbers that no height or speed has, but wrongly ordered bytes do."""
    with np.errstate(all="ignore"):
        size = np.abs(cells[:: max(1, len(cells) // 4096)].astype(np.float64))
    return float(((size > 1e9) | ((size < 1e-9) & (size > 0))).mean())


def _read_raw(file: Path, shape: Sequence[int], dtype: Any) -> Array:
    sizes = tuple(whole_number(size, "Each size in shape") for size in np.ravel(shape).tolist())
    try:
        kind = np.dtype(dtype or "<f4")
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "fiu":
        raise InputError(
            f"dtype must be a type of number, such as float32 or '>f4', not {dtype!r}."
        )
    if (needed := math.prod(sizes) * kind.itemsize) != file.stat().st_size:
        raise InputError(
            f"{file} has {file.stat().st_size:,} bytes, but shape {sizes} of {kind.name} takes "
            f"{needed:,}. Correct shape=, or set dtype=."
        )
    cells = np.memmap(file, kind, "r")
    if dtype is None and _implausible(cells) > 0.2 + _implausible(cells.view(">f4")):
        raise InputError(f"{file} looks big-endian. Set dtype='>f4', or dtype='<f4' if it is not.")
    return cells.reshape(sizes)


def _open_file(path: Any, options: Reading, stack: ExitStack) -> Raster:
    file = Path(path).expanduser()
    if file.is_dir():
        try:
            return open_gdal(file, file, options.key, options.band, stack)
        except UnknownFormat:
            pass
    if holds_nifti(file):
        bands = open_nifti(file)
        if options.band is None and len(bands) > 1:
            raise InputError(f"{file} has {len(bands)} volumes. Choose one with band=, from 1.")
        number = 1 if options.band is None else options.band
        return bands[whole_number(number, "band", most=len(bands)) - 1]
    with existing_file(path).open("rb") as stream:
        start, suffix = stream.read(512), file.suffix.lower()
    if start.startswith(b"\x93NUMPY") or suffix in (".npy", ".npz"):
        return Raster.of(_read_numpy(file, options.key), str(file))
    if options.shape is not None:
        return Raster.of(_read_raw(file, options.shape, options.dtype), str(file))
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")) and suffix != ".bag":
        return open_netcdf(file, options.key, options.band, options.has_spacing, stack)
    if suffix in (".sgy", ".segy"):
        return open_segy(file, options.has_spacing, stack)
    letters = start.lower().replace(b"\0", b"")
    if re.match(rb"\W*n(cols|rows)\s", letters):
        if file.stat().st_size <= _MOST_CHECKED_BYTES:
            return open_ascii_grid(file, options.dialect, stack)
        return open_gdal(file, file, key=None, band=1, stack=stack)
    is_text = not re.search(rb"[\x01-\x08\x0e-\x19]", start) and bool(letters or not start)
    plain = (
        is_text and suffix in (".txt", ".dat", "") and not letters.startswith((b"north:", b"dsaa"))
    )
    if not (plain or suffix in _TABLES):
        try:
            return open_gdal(file, file, options.key, options.band, stack)
        except UnknownFormat as error:
            if not is_text or suffix in (".tif", ".tiff", ".vrt", ".hgt", ".bil", ".bin", ".raw"):
                raise InputError(f"{error} If it holds raw numbers, give their shape=.") from None
    return open_text(file, options.dialect)


@contextmanager
def opened_grid(grid: Any, options: Reading) -> Iterator[Raster]:
    """A path, an array or a `DataArray`. Cells can be read until the block ends."""
    if grid is None:
        raise InputError("Give a grid: an array or a path (manifold.path on the command line).")
    with ExitStack() as stack:
        if isinstance(grid, Raster):
            yield grid
        elif isinstance(grid, str | os.PathLike):
            yield _open_file(grid, options, stack)
        elif type(grid).__module__.startswith("xarray.") and hasattr(grid, "coords"):
            array = (
                only_grid(grid, options.key, "The dataset") if hasattr(grid, "data_vars") else grid
            )
            yield labelled_raster(array, options.band, options.has_spacing)
        else:
            try:
                cells = np.asanyarray(
                    grid.detach().cpu() if isinstance(grid, torch.Tensor) else grid
                )
            except (TypeError, ValueError):
                raise InputError("The grid must be a rectangular array of numbers.") from None
            yield Raster.of(cells)
