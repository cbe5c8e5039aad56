"""netCDF files and xarray's arrays, with their coordinates, units and grid mapping."""

import math
import re
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import whole_number
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io.rasters._cf_axes import axis_role, place_nodes
from manifold_eikonal.io.rasters._raster import Raster

_LAYERS = ("time", "valid_time", "t", "band", "member")


def _one_layer(array: Any, band: Any, name: str) -> Any:
    """Without the axes, such as time, that are no part of space."""
    if isinstance(band, Mapping):
        if unknown := set(band) - set(array.dims):
            raise InputError(f"{name} has no axis {unknown.pop()}. It has {list(array.dims)}.")
        places = {
            dim: whole_number(n, "band", most=array.sizes[dim]) - 1 for dim, n in band.items()
        }
        array, band = array.isel(places), None
    array = array.squeeze()
    spatial = [dim for dim in array.dims if axis_role(array[dim]) is not None]
    layers = [dim for dim in array.dims if str(dim).lower() in _LAYERS]
    if band is not None:
        dim = (layers or [dim for dim in array.dims if dim not in spatial] or array.dims)[0]
        return array.isel({dim: whole_number(band, "band", least=1, most=array.sizes[dim]) - 1})
    if layers and array.ndim > 2:
        raise InputError(
            f"{name} has {array.sizes[layers[0]]} layers along {layers[0]}. Choose one with "
            f"band=, from 1, or along several axes as band={{{layers[0]!r}: 1, ...}}."
        )
    return array


def _valid_range(array: Any, unsigned: bool) -> tuple[float, float]:
    """In the units of the cells. CF gives it in packed ones, but many writers unpack it."""
    attributes, encoding = array.attrs, array.encoding
    given = [*np.ravel(attributes.get("valid_range", ())), None, None][:2]
    stored, limits = np.dtype(encoding.get("dtype", array.dtype)), [-math.inf, math.inf]
    for side, key in enumerate(("valid_min", "valid_max")):
        limit = np.ravel(attributes.get(key, given[side]))[0]
        if not isinstance(limit, np.number):
            continue
        packed = limit.dtype.kind in "iu" or stored.kind == "f"
        was_unsigned = unsigned or str(encoding.get("_Unsigned")).lower() == "true"
        value = float(limit) % 256**stored.itemsize if was_unsigned and packed else float(limit)
        scale, offset = _packing(encoding if packed else attributes)
        value = value * scale + offset if packed else (value - offset) / scale
        outward = (2 * side - 1) * math.copysign(1, scale)
        limits[int(outward > 0)] = value + outward * 1.2e-7 * abs(value)
    return limits[0], limits[1]


def _packing(entries: Any) -> tuple[float, float]:
    scale, offset = entries.get("scale_factor", 1), entries.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def labelled_raster(
    array: Any, band: int | None, has_spacing: bool, name: str = "The array"
) -> Raster:
    """From a `DataArray`, whether or not xarray has applied its scale and its markers."""
    array = _one_layer(array, band, name)
    attributes = array.attrs
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i"

    def read(slices: tuple[slice, ...]) -> Any:
        try:
            cells = array.variable[slices].to_numpy()
        except (OSError, RuntimeError, ValueError, IndexError) as error:
            raise InputError(f"{name} is damaged ({error}). Copy it again.") from None
        if not unsigned:
            return cells
        # The markers are those of the signed type, so they are found before the cells change.
        return np.ma.masked_array(
            cells.view(cells.dtype.str.replace("i", "u")), np.isin(cells, markers)
        )

    markers = [
        float(marker)
        for key in ("_FillValue", "missing_value", "nodata", "nodatavals")
        for marker in np.ravel(attributes.get(key, ()))
        if isinstance(marker, np.number)
    ]
    raster = Raster(name, array.shape, read, unit=str(attributes.get("units", "")), voids=markers)
    raster.scale, raster.offset = _packing(attributes)
    raster.standard_name = str(attributes.get("standard_name", ""))
    if str(attributes.get("GRIB_uvRelativeToGrid")) == "1":
        raster.standard_name = f"grid_{raster.standard_name or 'eastward_wind'}"
    raster.valid = _valid_range(array, unsigned)
    place_nodes(raster, array, has_spacing)
    return raster


def _is_coordinate(variable: Any) -> bool:
    if variable.ndim == 1:
        return axis_role(variable) is not None
    # Along a section this names an axis, but over a grid it is a result.
    return axis_role(variable) in (0, 1) and variable.name != "distance"


def only_grid(dataset: Any, key: str | None, name: str) -> Any:
    """A dataset's variable `key`, or else its only grid."""
    variables = dataset.data_vars
    # Coordinates that no variable lists as its own.
    loose = [label for label, part in variables.items() if label != key and _is_coordinate(part)]
    grids = [
        str(label)
        for label, variable in variables.items()
        if sum(size > 1 for size in variable.shape) >= 2
        and not re.search("b(ou)?nds$", str(label))
        and label not in loose
    ]
    key = grids[0] if key is None and len(grids) == 1 else key
    if key not in grids:
        listed = f"the grids {', '.join(grids)}. Choose one with key=" if grids else "no grid"
        raise InputError(f"{name} holds {listed}.")
    mappings = [label for label, variable in dataset.data_vars.items() if variable.size == 1]
    array = dataset.set_coords([*mappings, *loose])[key]
    system = {"crs": dataset.attrs["crs"]} if "crs" in dataset.attrs else {}
    return array.assign_attrs(system | array.attrs)


def _with_decoded_coordinates(xarray: Any, stored: Any) -> Any:
    """The values are left as stored until their voids are found."""
    options = {"decode_times": False, "decode_timedelta": False}
    dataset = xarray.decode_cf(stored, mask_and_scale=False, **options)
    return dataset.assign_coords(xarray.decode_cf(dataset.coords.to_dataset(), **options).coords)


def xarray_for(task: str) -> Any:
    """xarray, once its netCDF engine is known to be there too."""
    xarray, _ = (needed_library(name, task, "xarray netCDF4") for name in ("xarray", "netCDF4"))
    return xarray


def open_netcdf(
    file: Path, key: str | None, band: int | None, has_spacing: bool, stack: ExitStack
) -> Raster:
    xarray = xarray_for(f"Reading {file}")
    options = {"engine": "netcdf4", "decode_cf": False, "cache": False}
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = stack.enter_context(xarray.open_dataset(file.resolve(), **options))
            dataset = _with_decoded_coordinates(xarray, stored)
    except Exception as error:
        raise InputError(
            f"{file} is not a readable netCDF file ({error}). Copy it again."
        ) from None
    # The classic format's reader gives zeros for whatever is cut off.
    with file.open("rb") as stream:
        classic = stream.read(3) == b"CDF"
    if classic and file.stat().st_size < sum(part.nbytes for part in dataset.data_vars.values()):
        raise InputError(f"{file} is cut off. Copy it again from where it was made.")
    return labelled_raster(only_grid(dataset, key, str(file)), band, has_spacing, str(file))
