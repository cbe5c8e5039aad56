"""Rasters that GDAL opens. Only local files are read, whatever they refer to."""

import re
import shutil
import tempfile
import zipfile
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import InputError, note_read
from manifold_eikonal.geometry import whole_number
from manifold_eikonal.io._files import (
    decode,
    existing_file,
    library_errors,
    needed_library,
    read_content,
)
from manifold_eikonal.io.rasters._raster import Raster
from manifold_eikonal.io.tables import Dialect, parse_numbers
from manifold_eikonal.spaces import check_stored_shape

# Those that describe a service. Lists of points are read with the tables' tolerance instead.
_UNUSED_DRIVERS = frozenset(
    ["WMS", "WMTS", "WCS", "HTTP", "DAAS", "EEDAI", "PLMOSAIC", "OGCAPI", "STACIT", "STACTA"]
) | {"NGW", "KMLSUPEROVERLAY", "PostGISRaster", "GTI", "XYZ"}
_SETTINGS = {
    "GTIFF_REPORT_COMPD_CS": "YES",
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
}
_SOURCES = re.compile(r"<Source(?:Filename|Dataset)[^<>]*>([^<]*)<", re.IGNORECASE)
# GDAL's virtual file systems begin a path, which may be quoted or lie inside an archive's.
_REMOTE = re.compile(
    r"://|&|^\s*(PG|WMS|WMTS|WCS|EEDAI|DAAS):"
    r"|(^|[\s\"':{,=\[]|/vsi(zip|gzip|tar))/+vsi(?!(zip|gzip|tar)/)",
    re.IGNORECASE,
)
_CELLS_PER_READ = 2**24


class UnknownFormat(InputError):
    """No driver knows the file, or there is none to ask."""


def _require_local(file: Path, seen: set[Path]) -> None:
    if file in seen or not file.is_file():
        return
    with file.open("rb") as stream:
        start = stream.read(1024)
    if seen and re.search(rb"<(GDAL_WM|WCS_GDAL|WM[ST]_)", start):
        raise InputError(f"{file} describes a web service. Download the raster first.")
    seen.add(file)
    if b"<VRTDataset" in start:
        for source in _SOURCES.findall(decode(read_content(file), file, quiet=True)):
            if _REMOTE.search(source.replace("&amp;", "")):
                raise InputError(f"{file} refers to {source}. Only local files are read.")
            _require_local((file.parent / source.strip()).resolve(), seen)


def _gdal_errors(file: Path) -> AbstractContextManager[None]:
    def explained(error: Exception) -> InputError:
        cause = str(error.__cause__ or error)
        kind = UnknownFormat if "not recognized as" in cause else InputError
        return kind(f"{file} is not a readable raster: {cause}")

    return library_errors(explained)


def open_ascii_grid(file: Path, dialect: Dialect, stack: ExitStack) -> Raster:
    """GDAL refuses a byte-order mark or UTF-16, and reads words and missing cells as 0. So the
    cells are read here, and GDAL gets the header and one row, in order to place them."""
    text = decode(read_content(file), file, encoding=dialect.encoding)
    rows = [words for line in text.splitlines() if (words := line.split())]
    count = next((k for k, row in enumerate(rows) if not re.match(r"(?i)(?!nan)[a-z]", row[0])), 0)
    keys, ends = (
        [row[0].lower() for row in rows[:count]],
        np.cumsum([1] * count + [*map(len, rows[count:])]),
    )
    if not {"ncols", "nrows"} <= set(keys) or any(len(row) != 2 for row in rows[:count]):
        raise InputError(f"{file} is not a readable ASCII grid (its header is faulty). Correct it.")
    numbers = np.array([word for k, row in enumerate(rows) for word in row[k < count :]], "T")
    values = parse_numbers(
        numbers, lambda k: f"{file}, row {(ends <= k).sum() + 1}", dialect.decimal, gaps=True
    )
    header, cells = dict(zip(keys, values.tolist(), strict=False)), values[count:]
    promised = header["ncols"] * header["nrows"]
    if len(cells) != promised:
        raise InputError(
            f"{file} has {len(cells):,} cells, but its header promises {promised:,.0f}."
        )
    plain = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "grid.asc"
    plain.write_text(
        "".join(f"{key} {value:.17g}\n" for key, value in header.items())
        + "0 " * int(header["ncols"])
    )
    sidecars = {".prj": file.with_suffix(".prj"), ".asc.aux.xml": Path(f"{file}.aux.xml")}
    for ending, sidecar in sidecars.items():
        for source in (sidecar.with_suffix(sidecar.suffix.upper()), sidecar):
            if source.is_file():
                shutil.copy(existing_file(source), plain.with_suffix(ending))
    raster = open_gdal(file, plain, key=None, band=1, stack=stack)
    marker = header.get("nodata_value", np.nan)
    raster.read = np.ma.masked_equal(cells.reshape(raster.shape), marker).__getitem__
    return raster


def _addresses(file: Path) -> list[str]:
    """Where in an archive a raster may be."""
    if file.suffix.lower() == ".gz":
        return [str(file), f"/vsigzip/{file}"]
    if file.suffix.lower() == ".zip" and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            members = sorted(archive.infolist(), key=lambda member: -member.file_size)
        return [str(file), *(f"/vsizip/{file}/{member.filename}" for member in members[:1])]
    return [str(file)]


def _opened(rasterio: Any, file: Path, key: str | None, drivers: list[str]) -> Any:
    *firsts, last = _addresses(file)
    for address in firsts:
        try:
            return rasterio.io.DatasetReader(address, driver=drivers)
        except rasterio.errors.RasterioError:
            drivers = [driver for driver in drivers if driver != "VRT"]
    source = rasterio.io.DatasetReader(last, driver=drivers)
    if source.count:
        return source
    with source:
        parts = {part.rpartition(":")[2].strip("/"): part for part in source.subdatasets}
    if key not in parts:
        raise InputError(f"{file} holds the grids {', '.join(parts)}. Choose one with key=.")
    return rasterio.io.DatasetReader(parts[key], driver=drivers)


def _band_number(source: Any, band: int | None, file: Path) -> int:
    if band is not None:
        return whole_number(band, "band", least=1, most=source.count)
    if sum(meaning.name != "alpha" for meaning in source.colorinterp) > 1:
        raise InputError(f"{file} has {source.count} bands. Choose one with band=, from 1.")
    return 1


def _cells(source: Any, band: int, rows: slice, columns: slice) -> Any:
    """Whole rows are read a few at a time, so that thinning needs little memory."""
    wanted, across = range(source.height)[rows], range(source.width)[columns]
    # Rows far apart are read singly, as most of those between them are not wanted.
    many = 1 if wanted.step >= 8 else _CELLS_PER_READ // (len(across) * across.step * wanted.step)
    many, parts = max(1, many), []
    for first in range(0, len(wanted), many):
        some = wanted[first : first + many]
        window = ((some[0], some[-1] + 1), (across[0], across[-1] + 1))
        block = source.read(band, window=window, masked=True)
        parts.append(block[:: some.step, :: across.step].copy())
    return np.ma.concatenate(parts)


def open_gdal(
    file: Path, content: Path, key: str | None, band: int | None, stack: ExitStack
) -> Raster:
    """`content` is `file`, or a plain copy of it."""
    try:
        rasterio = needed_library("rasterio", f"Reading {file}")
    except InputError as error:
        raise UnknownFormat(str(error)) from None
    with _gdal_errors(file):
        _require_local(content.resolve(), set())
        known = stack.enter_context(rasterio.Env(**_SETTINGS)).drivers()
        drivers = [driver for driver in known if driver not in _UNUSED_DRIVERS]
        source = stack.enter_context(_opened(rasterio, content.resolve(), key, drivers))
        number, place = _band_number(source, band, file), source.transform
        system = source.crs.to_wkt(version="WKT2_2019") if source.crs else None
    note_read(*source.files)
    check_stored_shape(source.shape, (2,))

    def read(slices: tuple[slice, ...]) -> Any:
        with _gdal_errors(file):
            return _cells(source, number, *slices)

    raster = Raster(str(file), source.shape, read, crs=system)
    raster.bands = [k for k, own in enumerate(source.colorinterp, 1) if own.name != "alpha"]
    raster.unit = source.units[number - 1] or source.tags(number).get("units")
    raster.scale, raster.offset = source.scales[number - 1], source.offsets[number - 1]
    # GDAL's own mask misses a marker that was rounded when it was written.
    raster.voids = [
        marker for marker in source.nodatavals[number - 1 : number] if marker is not None
    ]
    if place.is_identity and not system:
        if source.gcps[0]:
            raise InputError(f"{file} is placed by control points. Warp it first, with gdalwarp.")
        return raster
    matrix = np.array([[place.a, place.b], [place.d, place.e]])
    if not np.isfinite([*matrix.flat, place.c, place.f]).all() or place.is_degenerate:
        raise InputError(f"{file} has a transform that places no grid: {tuple(place)[:6]}.")
    centres = [np.arange(source.width) + 0.5, np.arange(source.height) + 0.5]
    aligned = np.abs(matrix) * max(source.shape) < 1e-3 * np.abs(matrix).max(1, keepdims=True)
    raster.order = (1, 0)
    if aligned[0, 1] and aligned[1, 0]:
        raster.ticks = [place.c + place.a * centres[0], place.f + place.e * centres[1]]
    elif aligned[0, 0] and aligned[1, 1]:
        raster.order = (0, 1)
        raster.ticks = [place.c + place.b * centres[1], place.f + place.d * centres[0]]
    else:
        raster.ticks, raster.turned, raster.corner = centres, matrix, (place.c, place.f)
    return raster
