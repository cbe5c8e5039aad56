"""The coordinate system of a LAS file, which older versions give as GeoTIFF's keys."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.database import get_units_map

from manifold_eikonal._core import InputError
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io.ground import System

_PROJECTED, _LINEAR_UNIT, _VERTICAL, _VERTICAL_UNIT = 3072, 3076, 4096, 4099
_USER_DEFINED = 32767
# The records are TIFF's tags of the same numbers.
_DIRECTORY, _DOUBLES, _TEXT = 34735, 34736, 34737


def _metres_of(code: int | None) -> float | None:
    units = get_units_map("EPSG", "linear").values()
    return next((unit.conv_factor for unit in units if unit.code == str(code)), None)


def _by_gdal(records: dict[int, Any], file: Path) -> CRS:
    """GDAL knows all the keys, and reads them from a TIFF of one pixel."""
    rasterio, image = (
        needed_library(name, f"The coordinate system of {file}", "rasterio pillow")
        for name in ("rasterio", "PIL.Image")
    )
    stored = {tag: record.record_data_bytes() for tag, record in records.items()}
    tags = {
        _DIRECTORY: tuple(np.frombuffer(stored[_DIRECTORY], "<u2").tolist()),
        _DOUBLES: tuple(np.frombuffer(stored.get(_DOUBLES, bytes(8)), "<f8").tolist()),
        _TEXT: stored.get(_TEXT, b"|").decode("ascii", "replace").replace("\0", "|"),
        # A pixel's size and place, without which GDAL would warn.
        33550: (2.0, 2.0, 0.0),
        33922: (0.0, 0.0, 0.0, 1.0, 1.0, 0.0),
    }
    image.new("L", (1, 1)).save(stream := io.BytesIO(), "TIFF", tiffinfo=tags)
    with rasterio.MemoryFile(stream.getvalue()) as memory, memory.open() as tiff:
        if not tiff.crs:
            raise InputError(
                f"The coordinate system of {file} is not understood. Give it one, as with pdal "
                "translate --writers.las.a_srs, or pass its points as an array."
            )
        return CRS(tiff.crs.to_wkt())


def system_of(header: Any, file: Path) -> tuple[CRS | None, float | None]:
    """From laspy's header: the system, and the metres upward in a unit of height if it says."""
    crs, listed = header.parse_crs(), [*header.vlrs, *(header.evlrs or ())]
    records = {own.record_id: own for own in listed if own.user_id == "LASF_Projection"}
    has_wkt = any(getattr(own, "string", "").strip("\0 ") for own in records.values())
    if has_wkt or _DIRECTORY not in records:
        vertical = crs and System(crs).vertical
        return crs, vertical[1] if vertical else None
    keys = {key.id: key.value_offset for key in records[_DIRECTORY].geo_keys}
    stated = _metres_of(keys.get(_LINEAR_UNIT))
    overridden = crs and crs.is_projected and stated and abs(stated / System(crs).unit - 1) > 1e-9
    if overridden or keys.get(_PROJECTED) == _USER_DEFINED:
        crs = _by_gdal(records, file)
    height = _metres_of(keys.get(_VERTICAL_UNIT))
    # Codes from 5001 to 5106 are of GeoTIFF 1.0, and name a datum with no unit.
    if height is None and 5106 < keys.get(_VERTICAL, 0) < _USER_DEFINED:
        height = CRS.from_epsg(keys[_VERTICAL]).axis_info[0].unit_conversion_factor
    return crs, height
