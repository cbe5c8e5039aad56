"""Terrain, speed and cost models, from arrays or files."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.geometry import ArrayLike, Manifold, space_of, whole_number
from manifold_eikonal.io._following import grid_manifold
from manifold_eikonal.io.rasters import (
    Frame,
    Placing,
    Raster,
    Reading,
    Selection,
    evened,
    is_even,
    mask_at,
    opened_grid,
    read_cells,
    refuse_cells,
    repair,
    select,
    unturned,
    values_of,
)
from manifold_eikonal.spaces import (
    check_grid_shape,
    check_stored_shape,
    cost_model,
    speed_model,
    terrain,
)

# No height or speed comes near this, and its square would overflow float32.
_MOST = 1e18


_MAKERS = {"heights": terrain, "speeds": speed_model, "costs": cost_model}


class _Cleaning(NamedTuple):
    scale: float | None
    nodata: float | None
    max_hole: int | None
    blocked: Any
    window: Any
    stride: Any


def _mask(blocked: Any, raster: Raster, frame: Frame, indices: list[Array]) -> Array:
    if blocked is None:
        return np.zeros([len(index) for index in indices], bool)
    crs = raster.crs if frame.system is None else frame.system.crs
    with opened_grid(blocked, Reading(has_spacing=True)) as mask:
        return mask_at(mask, raster, crs, indices)


def _read(
    raster: Raster, frame: Frame, chosen: Selection, kind: str, options: _Cleaning
) -> tuple[Array, Array]:
    """The values and the mask, with coordinate k ascending along axis k."""
    indices = [chosen.indices[k] for k in np.argsort(frame.order)]
    check_grid_shape(tuple(map(len, indices)), (2, 3))
    values = values_of(raster, read_cells(raster, indices), options.nodata)
    mask = _mask(options.blocked, raster, frame, indices)
    if kind == "costs":
        mask |= values > _MOST
    refuse_cells((np.abs(values) > _MOST) & ~mask, values, "must be finite", indices)
    if kind == "speeds":
        mask |= (values >= 0) & (values < 1 / _MOST)
    if kind != "heights":
        refuse_cells((values < 0) & ~mask, values, f"of {kind[:-1]} must not be negative", indices)
    if kind == "costs" and not (values[~mask] > 0).any():
        raise InputError(
            "No cell has a cost above 0, so every distance would be 0. Check the grid."
        )
    return values.transpose(frame.order), mask.transpose(frame.order)


def _closed(values: Array, ticks: Array, period: float) -> tuple[Array, Array]:
    """With the first column again, one period on."""
    closed = np.append(ticks, ticks[0] + period)
    # A step that was written with few digits does not quite add up to the period.
    if is_even(ticks) and abs(np.ptp(ticks) * len(ticks) / (len(ticks) - 1) / period - 1) < 5e-5:
        closed = np.linspace(closed[0], closed[-1], len(closed))
    return np.concatenate([values, values[:1]]), closed


def _north_up(
    values: Array, ticks: list[Array], raster: Raster, kind: str
) -> tuple[Array, list[Array]]:
    turned = np.asarray(raster.turned)
    matrix = turned * [own[1] - own[0] for own in ticks]
    steps = np.linalg.norm(matrix, axis=0)
    own = space_of(_MAKERS[kind](torch.from_numpy(values.copy()), steps, 0.0, limited=True))

    def interpolate(places: Array) -> Array:
        found = own.geometry.function(torch.from_numpy(places * steps))
        if kind == "heights":
            return found[:, 2].numpy()
        return (found[:, 0, 0] ** (0.5 if kind == "costs" else -0.5)).numpy()

    return unturned(values, turned @ [t[0] for t in ticks] + raster.corner, matrix, interpolate)


def _storage(frame: Frame, given: list[Array], kept: list[Array]) -> dict[str, Any]:
    """See `Nodes.storage`."""
    same = all(len(a) == len(b) and is_even(a) for a, b in zip(given, kept, strict=True))
    ticks = None if same else [torch.from_numpy(own.copy()) for own in given]
    flips = [bool(own[0] > own[-1]) for own in frame.ticks]
    return {"order": np.argsort(frame.order).tolist(), "flips": flips, "ticks": ticks}


def _selected(indices: list[Array], order: Sequence[int], scale: float, grid: Tensor) -> Tensor:
    """The entries of a tensor at the `indices` along each coordinate, as values of its manifold."""
    cells = grid.permute(*order).double()
    for axis, index in enumerate(indices):
        cells = cells.index_select(axis, torch.tensor(index.copy(), device=grid.device))
    return cells * scale


def _build(
    grid: ArrayLike, kind: str, reading: Reading, placing: Placing, options: _Cleaning
) -> Manifold:
    return grid_manifold(
        partial(_built, kind=kind, reading=reading, placing=placing, options=options), grid
    )


def _built(
    grid: ArrayLike, kind: str, reading: Reading, placing: Placing, options: _Cleaning
) -> tuple[Manifold, Callable[[Tensor], Tensor]]:
    """See `Builder`."""
    most = None if options.max_hole is None else whole_number(options.max_hole, "max_hole", least=0)
    is_height = kind == "heights"
    with opened_grid(grid, reading) as raster:
        check_stored_shape(raster.shape, (2,) if is_height else (2, 3))
        frame = Frame(raster, placing)
        scale, unit = (
            frame.cost_scale(options.scale)
            if kind == "costs"
            else frame.value_scale(is_height, options.scale)
        )
        chosen = select(raster, frame.ticks, options.window, options.stride, frame.turn)
        values, mask = _read(raster, frame, chosen, kind, options)
    if not is_height and not scale > 0:
        raise InputError(f"{kind[:-1]}_scale must be positive, not {scale}.")
    indices = list(chosen.indices)
    ticks, period = list(chosen.ticks), frame.period(chosen.ticks)
    if period:
        once = ticks[0] < ticks[0][0] + period - np.diff(ticks[0]).min() / 2
        values, mask, ticks[0] = values[once], mask[once], ticks[0][once]
        indices[0] = indices[0][once]
    values, corner, filled = repair(values * scale, mask, most, keep_first_axis=bool(period))
    ticks, indices = (
        [own[k : k + n] for own, k, n in zip(axes, corner, values.shape, strict=True)]
        for axes in (ticks, indices)
    )
    if period:
        values, ticks[0] = _closed(values, ticks[0], period)
    if raster.turned is not None:
        values, ticks = _north_up(values, ticks, raster, kind)
    values, ticks = evened(values, ticks, smooth=is_height)
    box = np.array([own[[0, -1]] for own in ticks])
    if frame.turn and np.abs(box[1]).max() < frame.turn / 4 * (1 + 1e-4):
        box[1] = box[1].clip(-frame.turn / 4, frame.turn / 4)
    facts = {
        "crs": "none" if frame.system is None else frame.system.name,
        **({"axes": list(raster.axis_names)} if raster.axis_names else {}),
        "coordinate_units": [name or "not given" for name in frame.unit_names],
        "value_unit": unit,
        "filled": filled,
    }
    kept = [own[: -1 if period and k == 0 else None] for k, own in enumerate(ticks)]
    storage = _storage(frame, chosen.ticks, kept) | {"scale": float(scale)}
    manifold = _MAKERS[kind](
        torch.from_numpy(np.ascontiguousarray(values[:-1] if period else values)),
        np.ptp(box, axis=1) / (np.array(values.shape) - 1),
        box[:, 0],
        limited=True,
        periodic=bool(period),
        facts=facts,
        storage=None if raster.turned is not None else storage,
        **frame.ground(box),
    )
    return manifold, partial(_selected, indices, frame.order, scale)


def from_heights(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    degrees: bool | None = None,
    crs: Any = None,
    height_scale: float | None = None,
    nodata: float | None = None,
    max_hole: int | None = None,
    blocked: ArrayLike = None,
    window: ArrayLike = None,
    stride: int | Sequence[int] | None = None,
    key: str | None = None,
    band: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
) -> Manifold:
    """Make the surface through a grid of heights, whose distance is the length over it.

    Parameters
    ----------
    grid : array_like, DataArray, str or path
        Values at the nodes of two axes, or their file: NumPy's, a table, netCDF, SEG-Y or a raster
        that GDAL opens. Coordinate k of an array runs along its axis k. A tensor
        that requires grad is followed, and `shortest_path` is differentiable in it.
    spacing : float or sequence, optional
        The step between nodes, for all axes or for each; an entry may instead list its axis's
        nodes. It replaces a file's own coordinates and CRS. By default the file's, or 1.
    origin : float or sequence, optional
        The coordinates of the first node. By default the file's, or 0.
    degrees : bool, optional
        Whether x and y are longitude and latitude, on WGS 84 unless the file names a body.
    crs : str, int or pyproj.CRS, optional
        The coordinate system, in place of the file's. With one, lengths are metres on the ground.
    height_scale : float, optional
        What the heights are multiplied by, in place of the file's unit: 0.3048 for feet.
    nodata : float, optional
        The stored value that marks a void, besides NaN and the file's own marker.
    max_hole : int, optional
        The largest void to fill, in cells. Larger ones are obstacles. By default 0.5% of the grid.
    blocked : array_like, str or path, optional
        A mask that is not 0 at obstacles. It is matched by coordinates if both it and the grid have
        them.
    window : array_like (dim, 2), optional
        The low and the high coordinate of the part to read.
    stride : int or sequence of int, optional
        Read only every so many nodes. That can skip a thin wall.
    key : str, optional
        Which array or variable of the file to read.
    band : int, optional
        Which band or time step to read, from 1.
    decimal : {".", ","}, optional
        A table's decimal mark, where its cells leave that open.
    encoding : str, optional
        A table's text encoding, such as "cp1251".
    sheet : str, optional
        A workbook's sheet, by name or by number from 1.
    shape : sequence of int, optional
        The shape of a file of raw numbers, whose last axis is fastest.
    dtype : data-type, optional
        The type of those numbers. By default little-endian float32.

    Returns
    -------
    Manifold
        Its points are the grid's coordinates. Its `facts` say what was understood of the input.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> ramp = me.from_heights(np.outer([0, 3, 6], [1, 1, 1]), spacing=4)
    >>> round(float(me.shortest_path(ramp, [0, 4], [8, 4]).length), 4)
    10.0
    """
    return _build(
        grid,
        "heights",
        Reading(key, band, decimal, encoding, sheet, shape, dtype, has_spacing=spacing is not None),
        Placing(spacing, origin, degrees, crs),
        _Cleaning(
            scale=height_scale,
            nodata=nodata,
            max_hole=max_hole,
            blocked=blocked,
            window=window,
            stride=stride,
        ),
    )


def from_speeds(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    degrees: bool | None = None,
    crs: Any = None,
    speed_scale: float | None = None,
    nodata: float | None = None,
    max_hole: int | None = None,
    blocked: ArrayLike = None,
    window: ArrayLike = None,
    stride: int | Sequence[int] | None = None,
    key: str | None = None,
    band: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
) -> Manifold:
    """Make a speed model, whose distance is travel time. A speed of 0 is an obstacle.

    Parameters
    ----------
    grid : array_like, DataArray, str or path
        Values at the nodes of two or three axes, or their file: NumPy's, a table, netCDF, SEG-Y or
        a raster that GDAL opens. Coordinate k of an array runs along its axis k. A tensor
        that requires grad is followed, and `shortest_path` is differentiable in it.
    spacing : float or sequence, optional
        The step between nodes, for all axes or for each; an entry may instead list its axis's
        nodes. It replaces a file's own coordinates and CRS. By default the file's, or 1.
    origin : float or sequence, optional
        The coordinates of the first node. By default the file's, or 0.
    degrees : bool, optional
        Whether x and y are longitude and latitude, on WGS 84 unless the file names a body.
    crs : str, int or pyproj.CRS, optional
        The coordinate system, in place of the file's. With one, lengths are metres on the ground.
    speed_scale : float, optional
        What the speeds are multiplied by, in place of the file's unit, which is else turned into
        metres a second.
    nodata : float, optional
        The stored value that marks a void, besides NaN and the file's own marker.
    max_hole : int, optional
        The largest void to fill, in cells. Larger ones are obstacles. By default 0.5% of the grid.
    blocked : array_like, str or path, optional
        A mask that is not 0 at obstacles. It is matched by coordinates if both it and the grid have
        them.
    window : array_like (dim, 2), optional
        The low and the high coordinate of the part to read.
    stride : int or sequence of int, optional
        Read only every so many nodes. That can skip a thin wall.
    key : str, optional
        Which array or variable of the file to read.
    band : int, optional
        Which band or time step to read, from 1.
    decimal : {".", ","}, optional
        A table's decimal mark, where its cells leave that open.
    encoding : str, optional
        A table's text encoding, such as "cp1251".
    sheet : str, optional
        A workbook's sheet, by name or by number from 1.
    shape : sequence of int, optional
        The shape of a file of raw numbers, whose last axis is fastest.
    dtype : data-type, optional
        The type of those numbers. By default little-endian float32.

    Returns
    -------
    Manifold
        Its points are the grid's coordinates. Its `facts` say what was understood of the input.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> model = me.from_speeds(np.full((11, 21), 2.0), spacing=(0.2, 0.05))
    >>> round(float(me.shortest_path(model, [0, 0], [2, 0]).length), 4)
    1.0
    """
    cleaning = _Cleaning(
        scale=speed_scale,
        nodata=nodata,
        max_hole=max_hole,
        blocked=blocked,
        window=window,
        stride=stride,
    )
    options = Reading(
        key, band, decimal, encoding, sheet, shape, dtype, has_spacing=spacing is not None
    )
    return _build(grid, "speeds", options, Placing(spacing, origin, degrees, crs), cleaning)


def from_costs(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    degrees: bool | None = None,
    crs: Any = None,
    cost_scale: float | None = None,
    nodata: float | None = None,
    max_hole: int | None = None,
    blocked: ArrayLike = None,
    window: ArrayLike = None,
    stride: int | Sequence[int] | None = None,
    key: str | None = None,
    band: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
) -> Manifold:
    """Make a grid of costs for each unit of length, whose distance is the least total cost.

    A cost of 0 is free. Costs cannot depend on the direction of travel.

    Parameters
    ----------
    grid : array_like, DataArray, str or path
        Values at the nodes of two or three axes, or their file: NumPy's, a table, netCDF, SEG-Y or
        a raster that GDAL opens. Coordinate k of an array runs along its axis k. A tensor
        that requires grad is followed, and `shortest_path` is differentiable in it.
    spacing : float or sequence, optional
        The step between nodes, for all axes or for each; an entry may instead list its axis's
        nodes. It replaces a file's own coordinates and CRS. By default the file's, or 1.
    origin : float or sequence, optional
        The coordinates of the first node. By default the file's, or 0.
    degrees : bool, optional
        Whether x and y are longitude and latitude, on WGS 84 unless the file names a body.
    crs : str, int or pyproj.CRS, optional
        The coordinate system, in place of the file's. With one, lengths are metres on the ground.
    cost_scale : float, optional
        What the costs are multiplied by, in place of the file's unit, such as min/km.
    nodata : float, optional
        The stored value that marks a void, besides NaN and the file's own marker.
    max_hole : int, optional
        The largest void to fill, in cells. Larger ones are obstacles. By default 0, so that every
        void blocks.
    blocked : array_like, str or path, optional
        A mask that is not 0 at obstacles. It is matched by coordinates if both it and the grid have
        them.
    window : array_like (dim, 2), optional
        The low and the high coordinate of the part to read.
    stride : int or sequence of int, optional
        Read only every so many nodes. That can skip a thin wall.
    key : str, optional
        Which array or variable of the file to read.
    band : int, optional
        Which band or time step to read, from 1.
    decimal : {".", ","}, optional
        A table's decimal mark, where its cells leave that open.
    encoding : str, optional
        A table's text encoding, such as "cp1251".
    sheet : str, optional
        A workbook's sheet, by name or by number from 1.
    shape : sequence of int, optional
        The shape of a file of raw numbers, whose last axis is fastest.
    dtype : data-type, optional
        The type of those numbers. By default little-endian float32.

    Returns
    -------
    Manifold
        Its points are the grid's coordinates. Its `facts` say what was understood of the input.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> toll = me.from_costs(np.full((3, 3), 5.0))
    >>> round(float(me.shortest_path(toll, [0, 0], [2, 0]).length), 4)
    10.0
    """
    cleaning = _Cleaning(
        scale=cost_scale,
        nodata=nodata,
        max_hole=max_hole or 0,
        blocked=blocked,
        window=window,
        stride=stride,
    )
    options = Reading(
        key, band, decimal, encoding, sheet, shape, dtype, has_spacing=spacing is not None
    )
    return _build(grid, "costs", options, Placing(spacing, origin, degrees, crs), cleaning)
