"""Terrain, speed and cost models, from arrays or files."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.geometry import ArrayLike, Manifold, space_of, whole_number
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


def _build(
    grid: ArrayLike, kind: str, reading: Reading, placing: Placing, options: _Cleaning
) -> Manifold:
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
    ticks, period = list(chosen.ticks), frame.period(chosen.ticks)
    if period:
        once = ticks[0] < ticks[0][0] + period - np.diff(ticks[0]).min() / 2
        values, mask, ticks[0] = values[once], mask[once], ticks[0][once]
    values, corner, filled = repair(values * scale, mask, most, keep_first_axis=bool(period))
    ticks = [own[k : k + n] for own, k, n in zip(ticks, corner, values.shape, strict=True)]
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
    return _MAKERS[kind](
        torch.from_numpy(np.ascontiguousarray(values[:-1] if period else values)),
        np.ptp(box, axis=1) / (np.array(values.shape) - 1),
        box[:, 0],
        limited=True,
        periodic=bool(period),
        facts=facts,
        storage=None if raster.turned is not None else _storage(frame, chosen.ticks, kept),
        **frame.ground(box),
    )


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
    """The surface through a 2-D grid of heights: an array, a `DataArray` or a path.

    Coordinate k runs along axis k from `origin` (0) in steps of `spacing` (1), where an entry may
    list its axis's nodes. A file's own coordinates, `crs` and units are used unless these options
    replace them; distances are then metres on the ground. With `degrees`, x and y are longitude
    and latitude. Heights are multiplied by `height_scale`.

    Voids (NaN or `nodata`) of up to `max_hole` cells are filled. Larger ones are obstacles, as are
    the `blocked` nodes, which are matched by coordinates if both have them. Only the `window`
    `[[low, high], ...]` is read, at every `stride`th node.
    `key` and `band` choose among a file's grids; `decimal`, `encoding` and `sheet` are for tables;
    `shape` and `dtype` describe a file of raw numbers.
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
    """A 2-D or 3-D grid of speeds, whose distance is travel time. A speed of 0 is an obstacle.

    Speeds are multiplied by `speed_scale`. The other options are `from_heights`'s.

    >>> from_speeds(np.full((11, 21), 2.0), spacing=(0.2, 0.05)).bounds.tolist()
    [[0.0, 2.0], [0.0, 1.0]]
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
    """A 2-D or 3-D grid of costs for each unit of length, whose distance is the least total cost.

    A cost of 0 is free. A void blocks, unless `max_hole` lets it be filled. Costs are multiplied by
    `cost_scale`, or else follow the file's unit, such as min/km. They cannot depend on the
    direction of travel. The other options are `from_heights`'s.

    >>> import manifold_eikonal as me
    >>> round(float(me.shortest_path(from_costs(np.full((3, 3), 5.0)), [0, 0], [2, 0]).length), 6)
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
