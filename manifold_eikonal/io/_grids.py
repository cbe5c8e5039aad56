"""Terrain and speed models, from arrays or files."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, Manifold, per_axis, whole_number
from manifold_eikonal.grids import check_grid_shape, speed_model, terrain
from manifold_eikonal.io._holes import repair
from manifold_eikonal.io._maps import blocked_cells
from manifold_eikonal.io._rasters import Raster, as_raster

_USUAL_NODATA = (-9999, -32767, -32768, -99999)


def _with_gaps_as_nan(cells: NDArray[Any], nodata: float | None) -> NDArray[np.float64]:
    if cells.dtype.kind not in "fiu":
        raise InputError(f"The grid holds {cells.dtype}; it needs real numbers.")
    values = np.array(np.ma.getdata(cells), dtype=np.float64)
    values[np.ma.getmaskarray(cells)] = np.nan
    if nodata is not None:
        values[np.ma.getdata(cells) == nodata] = np.nan
    else:
        # A usual marker is data too if real values lie near it, as on the sea floor.
        marked = np.isin(values, _USUAL_NODATA) | (values < -1e30)
        if marked.any() and not (values[~marked] < -9000).any():
            message = (
                f"Took {values[marked][0]:g} to mean no data. Set nodata to choose the marker."
            )
            warn(message, DataWarning)
            values[marked] = np.nan
    _refuse(np.isinf(values), values, "must be finite")
    return values


def _refuse(wrong: NDArray[np.bool_], values: NDArray[np.float64], rule: str) -> None:
    if wrong.any():
        cell = tuple(np.argwhere(wrong)[0].tolist())
        raise InputError(
            f"Grid cell {cell} is {values[cell]:g}, but values {rule}. Correct it, or set "
            "nodata to that value if it marks a gap."
        )


def _mask(blocked: Any, values: Array) -> Array:
    mask = np.zeros(values.shape, bool) if blocked is None else blocked_cells(blocked, "blocked")
    if mask.shape != values.shape:
        raise InputError(
            f"blocked has shape {mask.shape}, but it needs the grid's, {values.shape}."
        )
    return mask


def _placed(
    raster: Raster,
    values: NDArray[np.float64],
    spacing: Any,
    origin: Any,
    degrees: bool | None,
    max_hole: int | None,
    blocked: Array,
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, bool]:
    """Repaired values with coordinate k along axis k, their spacing and origin, and `degrees`."""
    values, corner, _ = repair(
        values, blocked, None if max_hole is None else whole_number(max_hole, "max_hole", 0)
    )
    if raster.first is None:
        steps = per_axis(spacing, values.ndim, "spacing", 1.0)
        first = per_axis(origin, values.ndim, "origin", 0.0) + steps * steps.new_tensor(corner)
        return torch.from_numpy(values), steps, first, bool(degrees)
    if spacing is not None or origin is not None:
        raise InputError(
            "This file is georeferenced and has its own spacing and origin: leave them out."
        )
    steps = per_axis(raster.steps, 2, "The file's spacing", 1.0)
    first = steps.new_tensor(raster.first) + steps * steps.new_tensor(corner[::-1])
    grid = torch.from_numpy(values).T
    first = first.minimum(first + steps * (steps.new_tensor(grid.shape) - 1))
    grid = grid.flip([axis for axis in range(2) if steps[axis] < 0]).contiguous()
    looks_angular = steps.abs().max() < 0.01 and first[0].abs() <= 360 and first[1].abs() <= 90
    if degrees is None and not raster.degrees and looks_angular:
        raise InputError(
            "The file's x, y look like degrees, but it does not say so. Set degrees=True if they "
            "are longitude and latitude, or degrees=False if they are lengths."
        )
    return grid, steps.abs(), first, raster.degrees if degrees is None else degrees


def from_heights(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    degrees: bool | None = None,
    height_scale: float = 1.0,
    nodata: float | None = None,
    max_hole: int | None = None,
    key: str | None = None,
    decimal: str | None = None,
    blocked: ArrayLike = None,
) -> Manifold:
    """The surface through a 2-D grid of heights, given as an array or a path.

    Coordinate k runs along axis k from `origin` (0) in steps of `spacing` (1); a georeferenced
    file brings its own x, y. Heights are multiplied by `height_scale`. With `degrees`, x and y are
    longitude and latitude, and distances are in metres. Holes (NaN or `nodata`) of up to
    `max_hole` cells are filled. `key` chooses from an .npz file, `decimal` the mark in a CSV.
    """
    raster = as_raster(grid, key, decimal)
    check_grid_shape(raster.values.shape, (2,))
    values = _with_gaps_as_nan(raster.values, nodata)
    values *= float(per_axis(height_scale, 1, "height_scale", 1.0))
    if raster.unit != 1 and height_scale == 1:
        message = (
            "The file's x, y are not metres, but heights are read as metres. "
            "For feet, set height_scale=0.3048."
        )
        warn(message, DataWarning)
    mask = _mask(blocked, values)
    return terrain(
        *_placed(raster, values, spacing, origin, degrees, max_hole, mask),
        raster.unit,
        limited=True,
    )


def from_speeds(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    degrees: bool | None = None,
    nodata: float | None = None,
    max_hole: int | None = None,
    key: str | None = None,
    decimal: str | None = None,
    blocked: ArrayLike = None,
) -> Manifold:
    """A 2-D or 3-D grid of speeds, whose distance is travel time. Options are `from_heights`'s.

    >>> from_speeds(np.full((11, 21), 2.0), spacing=(0.2, 0.05)).bounds.tolist()
    [[0.0, 2.0], [0.0, 1.0]]
    """
    raster = as_raster(grid, key, decimal)
    check_grid_shape(raster.values.shape, (2,) if degrees else (2, 3))
    values = _with_gaps_as_nan(raster.values, nodata)
    mask = _mask(blocked, values) | (values == 0)
    _refuse((values < 0) & ~mask, values, "of speed must not be negative")
    return speed_model(
        *_placed(raster, values, spacing, origin, degrees, max_hole, mask),
        raster.unit,
        limited=True,
    )
