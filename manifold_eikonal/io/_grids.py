"""Terrain, speed and cost models, from arrays or files."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from manifold_eikonal.geometry import ArrayLike, Manifold
from manifold_eikonal.io._following import grid_manifold
from manifold_eikonal.io._layers import Cleaning, Layer, read_layers
from manifold_eikonal.io.rasters import Placing, Reading
from manifold_eikonal.io.tables import Dialect
from manifold_eikonal.spaces import cost_model, speed_model, terrain

_MAKERS = {"heights": terrain, "speeds": speed_model, "costs": cost_model}


def _built(
    grid: ArrayLike, layer: Layer, placing: Placing, options: Cleaning
) -> tuple[Manifold, Callable[..., Tensor]]:
    """See `Builder`."""
    found = read_layers([grid], [layer], placing, options)
    manifold = _MAKERS[layer.kind](found.values[..., 0].contiguous(), **found.placement)
    return manifold, partial(_only_layer, found.select)


def _only_layer(select: Callable[..., Tensor], grid: Tensor) -> Tensor:
    return select(grid)[..., 0]


def _build(grid: ArrayLike, layer: Layer, placing: Placing, options: Cleaning) -> Manifold:
    return grid_manifold(partial(_built, layer=layer, placing=placing, options=options), grid)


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
    margins: str | None = None,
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
    margins : {"none", "header", "index", "both"}, optional
        Which edges of a table hold no values, if its numbers leave that open.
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
    reading = Reading(key, band, Dialect(decimal, encoding, sheet, margins), shape, dtype)
    cleaning = Cleaning(nodata, max_hole, blocked, window, stride)
    layer = Layer("heights", reading, height_scale)
    return _build(grid, layer, Placing(spacing, origin, degrees, crs), cleaning)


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
    margins: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
    diagonals: bool = False,
) -> Manifold:
    """Make a speed model, whose distance is travel time. A speed of 0 is an obstacle.

    Parameters
    ----------
    grid : array_like, DataArray, str or path
        Values at the nodes of two or three axes, or their file: NumPy's, a table, netCDF, SEG-Y,
        NIfTI or a raster that GDAL opens. Coordinate k of an array runs along its axis k. A tensor
        that requires grad is followed, and `shortest_path` is differentiable in it.
    spacing : float or sequence, optional
        The step between nodes, as for `from_heights`.
    origin, degrees, crs : optional
        Where the grid lies, as for `from_heights`.
    speed_scale : float, optional
        What the speeds are multiplied by, in place of the file's unit, which is else turned into
        metres a second.
    nodata : float, optional
        The stored value that marks a void, besides NaN and the file's own marker.
    max_hole : int, optional
        The largest void to fill, in cells. Larger ones are obstacles. By default 0.
    blocked, window, stride : optional
        The obstacles and the part to read, as for `from_heights`.
    key, band, decimal, encoding, sheet, margins, shape, dtype : optional
        How a file is read, as for `from_heights`.
    diagonals : bool, default False
        Join free cells that touch only at a corner, as those of a rasterised road do.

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
    reading = Reading(key, band, Dialect(decimal, encoding, sheet, margins), shape, dtype)
    cleaning = Cleaning(nodata, max_hole or 0, blocked, window, stride, bool(diagonals))
    layer = Layer("speeds", reading, speed_scale)
    return _build(grid, layer, Placing(spacing, origin, degrees, crs), cleaning)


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
    margins: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
    diagonals: bool = False,
) -> Manifold:
    """Make a grid of costs for each unit of length, whose distance is the least total cost.

    A cost of 0 is free. Costs cannot depend on the direction of travel.

    Parameters
    ----------
    grid : array_like, DataArray, str or path
        Values at the nodes of two or three axes, or their file: NumPy's, a table, netCDF, SEG-Y,
        NIfTI or a raster that GDAL opens. Coordinate k of an array runs along its axis k. A tensor
        that requires grad is followed, and `shortest_path` is differentiable in it.
    spacing : float or sequence, optional
        The step between nodes, as for `from_heights`.
    origin, degrees, crs : optional
        Where the grid lies, as for `from_heights`.
    cost_scale : float, optional
        What the costs are multiplied by, in place of the file's unit, such as min/km.
    nodata : float, optional
        The stored value that marks a void, besides NaN and the file's own marker.
    max_hole : int, optional
        The largest void to fill, in cells. Larger ones are obstacles. By default 0, so that every
        void blocks.
    blocked, window, stride : optional
        The obstacles and the part to read, as for `from_heights`.
    key, band, decimal, encoding, sheet, margins, shape, dtype : optional
        How a file is read, as for `from_heights`.
    diagonals : bool, default False
        Join free cells that touch only at a corner, as those of a rasterised road do.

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
    reading = Reading(key, band, Dialect(decimal, encoding, sheet, margins), shape, dtype)
    cleaning = Cleaning(nodata, max_hole or 0, blocked, window, stride, bool(diagonals))
    layer = Layer("costs", reading, cost_scale)
    return _build(grid, layer, Placing(spacing, origin, degrees, crs), cleaning)
