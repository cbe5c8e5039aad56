"""netCDF files and xarray's arrays, with their coordinates, units and grid mapping."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from manifold_eikonal._errors import InputError
from manifold_eikonal.geometry import whole_number
from manifold_eikonal.io._files import needed_library
from manifold_eikonal.io.rasters._raster import LATITUDE, LONGITUDE, Raster, in_role_order, role_of


def _role(array: Any, dim: Any) -> int | None:
    attributes = array[dim].attrs
    unit = str(attributes.get("units", "")).lower()
    by_unit = {"e": "x", "n": "y"}.get(re.sub(r"^degrees?_?(.).*|.*", r"\1", unit), "")
    names = [str(attributes.get(key, "")) for key in ("axis", "standard_name")]
    return role_of(by_unit, *names, str(dim))


def _one_layer(array: Any, band: int | None, name: str) -> Any:
    """Without the axes, such as time, that are no part of space."""
    array = array.squeeze()
    spatial = [dim for dim in array.dims if _role(array, dim) is not None]
    layers = [dim for dim in array.dims if str(dim).lower() in ("time", "t", "band", "member")]
    if band is not None:
        dim = (layers or [dim for dim in array.dims if dim not in spatial] or array.dims)[0]
        return array.isel({dim: whole_number(band, "band", 1, array.sizes[dim]) - 1})
    if layers and array.ndim > 2:
        raise InputError(
            f"{name} has {array.sizes[layers[0]]} layers along {layers[0]}. Choose one with "
            "band=, from 1."
        )
    return array


def _system(array: Any, name: str) -> Any:
    import pyproj

    named = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    mapping = next((key for key in (named, "spatial_ref", "crs") if key in array.coords), None)
    if mapping is None or not array[mapping].attrs:
        return array.attrs.get("crs")
    try:
        return pyproj.CRS.from_cf(dict(array[mapping].attrs))
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        return f"the grid mapping of {name} ({error})"


def _is_angle(axis: Any, names: re.Pattern[str]) -> bool:
    unit = str(axis.attrs.get("units", "")).lower()
    return unit.startswith("deg") or (not unit and bool(names.fullmatch(str(axis.name).lower())))


def labelled_raster(array: Any, band: int | None, name: str = "The array") -> Raster:
    """From a `DataArray`, whether or not xarray has applied its scale and its markers."""
    array = _one_layer(array, band, name)
    attributes = array.attrs

    def read(slices: tuple[slice, ...]) -> Any:
        try:
            cells = array.variable[slices].to_numpy()
        except (OSError, RuntimeError, ValueError, IndexError) as error:
            raise InputError(f"{name} is damaged ({error}). Copy it again.") from None
        unsigned = str(attributes.get("_Unsigned")).lower() == "true" and cells.dtype.kind == "i"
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
    raster.scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    raster.offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    if not any(dim in array.coords for dim in array.dims):
        if any(coordinate.ndim > 1 for coordinate in array.coords.values()):
            raise InputError(
                f"{name} has curvilinear coordinates. Regrid it so that each axis has its own, or "
                "pass its values alone with spacing=."
            )
        return raster
    raster.order = in_role_order([_role(array, dim) for dim in array.dims])
    axes = [array[array.dims[k]] for k in raster.order]
    if wrong := [axis.name for axis in axes if axis.dtype.kind not in "fiu"]:
        raise InputError(
            f"{name}: the coordinate {wrong[0]} is no place. Choose a layer with band=."
        )
    raster.ticks = [axis.to_numpy() for axis in axes]
    raster.tick_units = [axis.attrs.get("units") and str(axis.attrs["units"]) for axis in axes]
    raster.axis_names = [str(axis.name) for axis in axes]
    raster.crs = _system(array, name)
    direction = axes[-1].attrs.get(
        "positive",
        "up"
        * bool(re.match("hei|alt|ele", axes[-1].name if isinstance(axes[-1].name, str) else "")),
    )
    raster.upward = str(direction).lower() == "up"
    angles = [
        _is_angle(axis, names) for axis, names in zip(axes, (LONGITUDE, LATITUDE), strict=False)
    ]
    if raster.crs is None and angles == [True, True]:
        raster.crs = "EPSG:4326"
    elif raster.crs is None and any(angles):
        raster.tick_units = [
            unit or "degrees" * angle
            for unit, angle in zip(raster.tick_units, [*angles, False], strict=False)
        ]
    return raster


def only_grid(dataset: Any, key: str | None, name: str) -> Any:
    """A dataset's variable `key`, or else its only grid."""
    grids = [
        str(label)
        for label, variable in dataset.data_vars.items()
        if sum(size > 1 for size in variable.shape) >= 2 and not re.search("b(ou)?nds$", str(label))
    ]
    key = grids[0] if key is None and len(grids) == 1 else key
    if key not in grids:
        listed = f"the grids {', '.join(grids)}. Choose one with key=" if grids else "no grid"
        raise InputError(f"{name} holds {listed}.")
    mappings = [label for label, variable in dataset.data_vars.items() if variable.size == 1]
    array = dataset.set_coords(mappings)[key]
    system = {"crs": dataset.attrs["crs"]} if "crs" in dataset.attrs else {}
    return array.assign_attrs(system | array.attrs)


def _with_decoded_coordinates(xarray: Any, stored: Any) -> Any:
    """The values are left as stored until their voids are found."""
    options = {"decode_times": False, "decode_timedelta": False}
    dataset = xarray.decode_cf(stored, mask_and_scale=False, **options)
    return dataset.assign_coords(xarray.decode_cf(dataset.coords.to_dataset(), **options).coords)


def open_netcdf(file: Path, key: str | None, band: int | None, stack: ExitStack) -> Raster:
    xarray, _ = (
        needed_library(module, f"Reading {file}", "xarray netCDF4")
        for module in ("xarray", "netCDF4")
    )
    options = {
        "engine": "netcdf4",
        "decode_cf": False,
        "cache": False,
    }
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
    return labelled_raster(only_grid(dataset, key, str(file)), band, str(file))
