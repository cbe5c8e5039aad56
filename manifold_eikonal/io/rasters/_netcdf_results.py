"""Values at a grid's nodes as netCDF, by CF's rules."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, InputError, PathLike, atomic_write
from manifold_eikonal.geometry import metres_in
from manifold_eikonal.io.rasters._netcdf import xarray_for


def _placed(georeference: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The attributes of the grid mapping, and of x and y."""
    import pyproj

    crs = pyproj.CRS(georeference["wkt"])
    axes = sorted(crs.cs_to_cf(), key=lambda axis: str(axis.get("axis")))
    return crs.to_cf(), axes


def write_netcdf(
    path: PathLike,
    nodes: Array,
    layers: Mapping[str, Array],
    names: Sequence[str],
    georeference: Mapping[str, Any] | None,
    facts: Mapping[str, Any],
) -> None:
    """`layers` over `nodes` `(..., dim)`, whose coordinates have these `names`. The space's `facts`
    give the units."""
    units = [*facts.get("coordinate_units", ()), *["not given"] * len(names)]
    length = str(facts.get("distance_unit")).removesuffix(" on the ground")
    is_known = length == "seconds" or metres_in(length)
    xarray = xarray_for(f"Writing {path}")
    coordinates, dims = {}, []
    mapping, attributes = _placed(georeference) if georeference else ({}, [])
    for axis in range(nodes.ndim - 1):
        line = np.moveaxis(nodes, axis, 0).reshape(nodes.shape[axis], -1, len(names))[:, 0]
        varying = np.flatnonzero(np.ptp(line, axis=0))
        if len(varying) != 1 or nodes.ndim - 1 != len(names):
            raise InputError("netCDF needs results over a grid's axes. Write .tif or .csv instead.")
        k = int(varying[0])
        is_placed = k < len(attributes)
        ticks = line[:, k] * (georeference["factor"] if georeference and is_placed else 1)
        coordinates[names[k]] = (
            names[k],
            ticks,
            attributes[k] if is_placed else {} if units[k] == "not given" else {"units": units[k]},
        )
        dims.append(names[k])
    link = {"grid_mapping": "crs"} if mapping else {}
    variables: dict[str, Any] = {
        name: (
            dims,
            np.where(np.isfinite(layer), layer, np.nan),
            link | ({"units": length} if is_known and name == "distance" else {}),
        )
        for name, layer in layers.items()
    }
    variables |= {"crs": ((), 0, mapping)} if mapping else {}
    dataset = xarray.Dataset(variables, coordinates, {"Conventions": "CF-1.8"})
    with atomic_write(path) as stream:
        stream.write(dataset.to_netcdf(engine="netcdf4"))
