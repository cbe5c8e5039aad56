"""Which of a labelled array's coordinates place its nodes, and in which system, by CF's rules."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from manifold_eikonal._core import DataWarning, InputError, warn
from manifold_eikonal.geometry import metres_in
from manifold_eikonal.io.rasters._raster import LATITUDE, LONGITUDE, Raster, in_role_order, role_of

_SCANNING_ANGLES = {"rad": 1, "radian": 1, "urad": 1e-6, "microradian": 1e-6}


def axis_role(coordinate: Any) -> int | None:
    attributes = coordinate.attrs
    unit = str(attributes.get("units", "")).lower()
    by_unit = {"e": "x", "n": "y"}.get(re.sub(r"^degrees?_?([en])(ast|orth)?$|.*", r"\1", unit), "")
    names = [str(attributes.get(key, "")) for key in ("axis", "standard_name")]
    return role_of(by_unit, *names, str(coordinate.name), "z" * ("positive" in attributes))


def _only_counts(axis: Any) -> bool:
    """Whether a coordinate numbers the nodes, rather than placing them."""
    if str(axis.attrs.get("units", "")).strip() not in ("", "1", "-"):
        return False
    return axis.dtype.kind in "fiu" and bool((np.abs(np.diff(axis.to_numpy())) == 1).all())


def _axis(array: Any, dim: Any) -> Any:
    """The dimension's own coordinate, or an auxiliary one that says more."""
    own = array[dim]
    others = [
        other
        for other in array.coords.values()
        if other.dims == (dim,) and other.name != dim and axis_role(other) is not None
    ]
    is_angle = LONGITUDE.fullmatch(str(dim).lower()) or LATITUDE.fullmatch(str(dim).lower())
    vague = axis_role(own) is None or (_only_counts(own) and not (is_angle and dim in array.coords))
    return others[0] if others and vague else own


def _mapping_name(array: Any, axes: list[Any]) -> str | None:
    """In the long form, "a: x y b: lat lon", it is the one that lists the axes."""
    text = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    _, *parts = re.split(r"(\S+?)\s*:", text)
    for name, listed in zip(parts[::2], parts[1::2], strict=True):
        if {str(axis.name) for axis in axes[:2]} <= set(listed.split()):
            return str(name)
    return None if parts else text.strip() or None


def _mapping(array: Any, axes: list[Any], name: str) -> dict[str, Any]:
    """The grid mapping's attributes, or none."""
    named = _mapping_name(array, axes)
    key = next((key for key in (named, "spatial_ref", "crs") if key in array.coords), None)
    mapping = {} if key is None else dict(array[key].attrs)
    if named and not mapping and "crs" not in array.attrs:
        warn(
            f"{name} names the grid mapping {named!r}, which is not with it. Give crs=, or pass "
            "the file or the whole dataset.",
            DataWarning,
        )
    return mapping


def _as_length(unit: str | None, mapping: dict[str, Any]) -> str | None:
    """A geostationary axis is a scanning angle, which the satellite's height makes a length."""
    angle = _SCANNING_ANGLES.get((unit or "").lower().removesuffix("s"))
    if angle is None or mapping.get("grid_mapping_name") != "geostationary":
        return unit
    return f"{angle * float(mapping.get('perspective_point_height', 0))!r} m"


def _system(mapping: dict[str, Any], units: Sequence[str | None], name: str) -> Any:
    import pyproj

    try:
        # CF gives these in the axes' units, and pyproj takes metres.
        origin = {
            key: float(mapping[key]) * (metres_in(unit) or 1)
            for key, unit in zip(("false_easting", "false_northing"), units, strict=False)
            if key in mapping
        }
        return pyproj.CRS.from_cf(mapping | origin)
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError) as error:
        return f"the grid mapping of {name} ({error})"


def _is_angle(axis: Any, names: re.Pattern[str]) -> bool:
    unit = str(axis.attrs.get("units", "")).lower()
    return unit.startswith("deg") or (not unit and bool(names.fullmatch(str(axis.name).lower())))


def _is_upward(axis: Any) -> bool:
    by_name = "up" if re.match("hei|alt|ele", str(axis.name)) else "down"
    return str(axis.attrs.get("positive", by_name)).lower() == "up"


def _refuse_curvilinear(array: Any, axes: list[Any], name: str) -> None:
    """Latitudes for each node are harmless beside axes that place the nodes themselves."""
    unplaced = {axis.dims[0] for axis in axes if _only_counts(axis)}
    for coordinate in array.coords.values():
        if coordinate.ndim > 1 and unplaced & set(coordinate.dims):
            bare = not any(dim in array.coords for dim in array.dims)
            if bare or axis_role(coordinate) is not None:
                raise InputError(
                    f"{name} has curvilinear coordinates. Regrid it so that each axis has its "
                    "own, or give spacing= to ignore them."
                )


def place_nodes(raster: Raster, array: Any, has_spacing: bool) -> None:
    """Give the raster the array's coordinates, if it has any."""
    found, name = [_axis(array, dim) for dim in array.dims], raster.name
    if not has_spacing:
        _refuse_curvilinear(array, found, name)
    if not any(axis.name in array.coords for axis in found):
        return
    raster.order = in_role_order([axis_role(axis) for axis in found])
    axes = [found[k] for k in raster.order]
    if wrong := [axis.name for axis in axes if axis.dtype.kind not in "fiu"]:
        raise InputError(
            f"{name}: the coordinate {wrong[0]} is no place. Choose a layer with band=."
        )
    raster.ticks = [axis.to_numpy() for axis in axes]
    mapping = _mapping(array, axes, name)
    units = [axis.attrs.get("units") and str(axis.attrs["units"]) for axis in axes]
    raster.tick_units = [_as_length(unit, mapping) for unit in units]
    raster.axis_names = [str(axis.name) for axis in axes]
    raster.crs = _system(mapping, raster.tick_units, name) if mapping else array.attrs.get("crs")
    raster.upward = _is_upward(axes[-1])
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
