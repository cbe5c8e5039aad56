"""Grid files: NumPy arrays, text, and georeferenced rasters."""

import os
import re
import shutil
import tempfile
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from manifold_eikonal._atomic import PathLike
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.grids import check_grid_shape
from manifold_eikonal.io._cells import decode, existing_file, read_rows
from manifold_eikonal.io._numbers import parse_numbers
from manifold_eikonal.io._tables import split_header


@dataclass
class Raster:
    """A file's cells as stored. If georeferenced, the x, y of cell (0, 0) and the signed steps."""

    values: NDArray[Any]
    first: tuple[float, float] | None = None
    steps: tuple[float, float] = (1.0, 1.0)
    degrees: bool = False
    unit: float = 1.0


def _read_numpy(file: Path, key: str | None) -> NDArray[Any]:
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
    except (ValueError, EOFError, KeyError, zipfile.BadZipFile):
        raise InputError(
            f"{file} is damaged, or is not an array of numbers. Save it again."
        ) from None


def _stored_shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    with archive.open(f"{name}.npy") as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return tuple(read(member)[0])


def _read_text(file: Path, decimal: str | None) -> NDArray[np.float64]:
    header, rows = split_header(read_rows(file, 2), 2, str(file))
    if rows and not rows[0].cells[0].strip() and _counts_up(rows[0].cells[1:]):
        header, rows = rows[0].cells, rows[1:]
    if not rows:
        raise InputError(f"{file} holds no numbers.")
    if header and len(header) == 3 and header[0].lower() in ("x", "lon", "longitude", "easting"):
        raise InputError(
            f"{file} lists points. A grid has one row of the file for each row of nodes."
        )
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"{file}, row {row.number}: it has {len(row.cells)} cells, but row "
                f"{rows[0].number} has {len(rows[0].cells)}. A grid's rows must be equally long."
            )
    filled = [k for k in range(len(rows[0].cells)) if any(row.cells[k].strip() for row in rows)]
    # An unnamed first column under a header is a data frame's index.
    columns = range(1 if header and not header[0].strip() else 0, filled[-1] + 1)
    if header is None and _counts_up(rows[0].cells):
        message = f"{file}: row 1 counts 0, 1, 2, ... and is read as data. If a header, remove it."
        warn(message, DataWarning)

    def where(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"{file}, row {rows[row].number}, column {columns[column] + 1}"

    cells = [row.cells[k] for row in rows for k in columns]
    return parse_numbers(cells, where, decimal, gaps=True)[0].reshape(len(rows), -1)


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and [cell.strip() for cell in cells] == list(map(str, range(len(cells))))


def _read_georeferenced(file: Path, driver: str) -> Raster:
    try:
        import rasterio
    except ImportError:
        raise InputError(f"Reading {file} needs rasterio: pip install rasterio") from None
    try:
        # The driver is fixed, because other GDAL formats can refer to further files and hosts.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            options = {"DATATYPE": "Float64"} if driver == "AAIGrid" else {}
            source = rasterio.open(file.resolve(), driver=driver, **options)
        with source:
            check_grid_shape(source.shape, (2,))
            if source.count != 1:
                raise InputError(
                    f"{file} has {source.count} bands. Save the one with the values alone."
                )
            values = (
                source.read(1, masked=True).astype(np.float64) * source.scales[0]
                + source.offsets[0]
            )
            place, system = source.transform, source.crs
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{file} is not a readable raster: {error.__cause__ or error}") from None
    if place.is_identity and not system:
        return Raster(values)
    if place.b or place.d:
        raise InputError(
            f"{file} is rotated. Warp it to north-up first, with gdalwarp for example."
        )
    first = (place.c + place.a / 2, place.f + place.e / 2)
    raster = Raster(values, first, (place.a, place.e), bool(system and system.is_geographic))
    if system and system.is_projected:
        raster.unit = float(system.linear_units_factor[1])
        if system.to_epsg() == 3857:
            message = f"{file} is in Web Mercator, which stretches distances. Reproject it to UTM."
            warn(message, DataWarning)
    return raster


def _read_marked_ascii_grid(file: Path) -> Raster:
    """GDAL refuses a byte-order mark or UTF-16, so it gets a plain copy."""
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / file.name
        plain.write_bytes(decode(file.read_bytes(), file).lstrip().encode())
        if file.with_suffix(".prj").is_file():
            shutil.copy(file.with_suffix(".prj"), folder)
        return _read_georeferenced(plain, "AAIGrid")


def as_raster(grid: Any, key: str | None = None, decimal: str | None = None) -> Raster:
    if isinstance(grid, str | os.PathLike):
        return read_raster(grid, key, decimal)
    if grid is None:
        raise InputError("Give a grid: an array or a path (manifold.path on the command line).")
    try:
        return Raster(
            np.asanyarray(grid.detach().cpu() if isinstance(grid, torch.Tensor) else grid)
        )
    except (TypeError, ValueError):
        raise InputError("The grid must be a rectangular array of numbers.") from None


def read_raster(path: PathLike, key: str | None = None, decimal: str | None = None) -> Raster:
    """Read a grid file, whose format is told from its first bytes."""
    file = existing_file(path)
    with file.open("rb") as stream:
        start = stream.read(64)
    if start.startswith(b"\x93NUMPY") or file.suffix.lower() in (".npy", ".npz"):
        return Raster(_read_numpy(file, key))
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+") or file.suffix.lower() in (
        ".tif",
        ".tiff",
    ):
        return _read_georeferenced(file, "GTiff")
    if start.lower().startswith((b"ncols", b"nrows")):
        return _read_georeferenced(file, "AAIGrid")
    if re.match(rb"\W*n(cols|rows)\s", start.lower().replace(b"\0", b"")):
        return _read_marked_ascii_grid(file)
    return Raster(_read_text(file, decimal))
