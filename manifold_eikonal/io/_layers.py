"""Reading one grid, or several on the same nodes, into clean values on even axes."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.geometry import metres_a_second_in, space_of, whole_number
from manifold_eikonal.io._following import defer_if_vast
from manifold_eikonal.io.rasters import (
    Frame,
    Placing,
    Raster,
    Reading,
    cropped_header,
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
    join_diagonals,
    speed_model,
    terrain,
    warn_of_diagonals,
)

# No height or speed comes near this, and its square would overflow float32.
_MOST = 1e18
Kind = Literal["heights", "speeds", "costs", "flow", "friction", "intensities", "tensors"]
_SIGNED = ("heights", "flow", "intensities", "tensors")


class Layer(NamedTuple):
    """What a grid's values are, how its file is read, and the user's factor for its unit."""

    kind: Kind
    reading: Reading
    scale: float | None = None


class Cleaning(NamedTuple):
    nodata: float | None
    max_hole: int | None
    blocked: Any
    window: Any
    stride: Any
    # Whether free cells that touch at a corner are joined; None where that is no option.
    diagonals: bool | None = None


class Layers(NamedTuple):
    """`values` `(*nodes, layers)`, and the `placement` that a grid's maker takes beside them.

    `select` is as a `Builder` gives it. `raster` and `frame` are those of the first layer.
    """

    values: Tensor
    placement: dict[str, Any]
    select: Callable[..., Tensor]
    raster: Raster
    frame: Frame


def _mask(blocked: Any, raster: Raster, frame: Frame, indices: list[Array]) -> Array:
    if blocked is None:
        return np.zeros([len(index) for index in indices], bool)
    crs = raster.crs if frame.system is None else frame.system.crs
    with opened_grid(blocked, Reading(has_spacing=True)) as mask:
        return mask_at(mask, raster, crs, indices)


def _blocking(values: Array, mask: Array, kind: Kind, indices: list[Array]) -> Array:
    """The mask, with the nodes that their own values block. Other values must be usable."""
    if kind in ("costs", "friction"):
        mask = mask | (values > _MOST)
    refuse_cells((np.abs(values) > _MOST) & ~mask, values, "must be finite", indices)
    if kind == "speeds":
        mask = mask | ((values >= 0) & (values < 1 / _MOST))
    if kind not in _SIGNED:
        fault = f"of {kind.removesuffix('s')} must not be negative"
        refuse_cells((values < 0) & ~mask, values, fault, indices)
    if kind == "costs" and not (values[~mask] > 0).any():
        raise InputError(
            "No cell has a cost above 0, so every distance would be 0. Check the grid."
        )
    return mask


def _scale_of(layer: Layer, frame: Frame) -> tuple[float, str]:
    if layer.kind == "friction":
        return 1.0, "s/m"
    if layer.kind in ("intensities", "tensors"):
        return 1.0 if layer.scale is None else layer.scale, "as stored"
    is_height = layer.kind == "heights"
    scale, unit = (
        frame.cost_scale(layer.scale)
        if layer.kind == "costs"
        else frame.value_scale(is_height, layer.scale)
    )
    if not is_height and not scale > 0:
        raise InputError(
            f"{'cost' if layer.kind == 'costs' else 'speed'}_scale must be positive, not {scale}."
        )
    return scale, unit


def _distance_unit(kind: Kind, frame: Frame, value_unit: str) -> str:
    if kind in ("speeds", "flow"):
        in_metres = frame.length_unit.startswith("metres") or metres_a_second_in(value_unit)
        return "seconds" if in_metres else "the time in the speeds' unit"
    if kind == "costs":
        return f"the cost's, less its length ({value_unit})"
    return (
        "that of the tensors' roots times the coordinates'"
        if kind == "tensors"
        else frame.length_unit
    )


def _is_number(grid: Any) -> bool:
    return isinstance(grid, Real) or getattr(grid, "ndim", None) == 0


def _opened_beside(grid: Any, layer: Layer, first: Raster, stack: ExitStack) -> Raster:
    """A later layer, which must have the first one's nodes. A number holds at all of them."""
    if _is_number(grid):
        return Raster.of(np.broadcast_to(float(grid), first.shape))
    raster = stack.enter_context(opened_grid(grid, layer.reading))
    alike = raster.shape == first.shape
    if alike and raster.ticks is not None and first.ticks is not None:
        ticks = zip(raster.ticks, first.ticks, strict=True)
        alike = raster.order == first.order and all(
            np.abs(a - b).max() <= 0.01 * abs(b[1] - b[0]) for a, b in ticks
        )
    if not alike:
        raise InputError(
            f"{raster.name} ({layer.kind}), of shape {raster.shape}, does not have the nodes of "
            f"{first.name}, of shape {first.shape}. Resample one onto the other, as xarray's "
            "interp_like or gdalwarp does."
        )
    return raster


def _closed(values: Array, ticks: Array, period: float) -> tuple[Array, Array]:
    """With the first column again, one period on."""
    closed = np.append(ticks, ticks[0] + period)
    # A step that was written with few digits does not quite add up to the period.
    if is_even(ticks) and abs(np.ptp(ticks) * len(ticks) / (len(ticks) - 1) / period - 1) < 5e-5:
        closed = np.linspace(closed[0], closed[-1], len(closed))
    return np.concatenate([values, values[:1]]), closed


def _north_up(
    values: Array, ticks: list[Array], raster: Raster, kind: Kind
) -> tuple[Array, list[Array]]:
    turned = np.asarray(raster.turned)
    matrix = turned * [own[1] - own[0] for own in ticks]
    steps = np.linalg.norm(matrix, axis=0)
    make = {"speeds": speed_model, "costs": cost_model}.get(kind, terrain)
    own = space_of(make(torch.from_numpy(values.copy()), steps, 0.0))

    def interpolate(places: Array) -> Array:
        found = own.geometry.function(torch.from_numpy(places * steps))
        if make is terrain:
            return found[:, 2].numpy()
        return (found[:, 0, 0] ** (0.5 if kind == "costs" else -0.5)).numpy()

    return unturned(values, turned @ [t[0] for t in ticks] + raster.corner, matrix, interpolate)


def _is_resampled(raster: Raster) -> bool:
    """Whether a rotated raster is put north-up. A NIfTI volume keeps its own axes."""
    return raster.turned is not None and raster.nifti is None


def _on_even_axes(
    values: Array, ticks: list[Array], raster: Raster, period: float | None, kind: Kind
) -> tuple[Array, list[Array]]:
    """With a `period`, the ticks end with the first node again, and the values do not."""
    ticks = list(ticks)
    if period:
        values, ticks[0] = _closed(values, ticks[0], period)
    if _is_resampled(raster):
        values, ticks = _north_up(values, ticks, raster, kind)
    values, ticks = evened(values, ticks, smooth=kind in _SIGNED, are_speeds=kind == "speeds")
    return values[:-1] if period else values, ticks


def _storage(frame: Frame, given: list[Array], kept: list[Array]) -> dict[str, Any]:
    """See `Nodes.storage`."""
    same = all(len(a) == len(b) and is_even(a) for a, b in zip(given, kept, strict=True))
    ticks = None if same else [torch.from_numpy(own.copy()) for own in given]
    flips = [bool(own[0] > own[-1]) for own in frame.ticks]
    return {"order": np.argsort(frame.order).tolist(), "flips": flips, "ticks": ticks}


def _selected(
    indices: list[Array],
    order: Sequence[int],
    scales: list[float],
    values: Tensor,
    *grids: Tensor | None,
) -> Tensor:
    """The entries of tensors at the `indices` along each coordinate, in place of their `values`."""
    layers, shape = [], list(map(len, indices))
    for number, (grid, scale) in enumerate(zip(grids, scales, strict=True)):
        if grid is None:
            is_alike = list(values.shape[:-1]) == shape
            layers.append(values[..., number].double() if is_alike else torch.zeros(shape).double())
            continue
        cells = grid.cpu().double()
        for axis, index in enumerate(indices if cells.ndim else ()):
            cells = cells.index_select(order[axis], torch.tensor(index.tolist()))
        layers.append(scale * (cells.permute(*order) if cells.ndim else cells.expand(shape)))
    return torch.stack(layers, -1)


def read_layers(
    grids: Sequence[Any], layers: Sequence[Layer], placing: Placing, options: Cleaning
) -> Layers:
    """A node that any layer blocks or lacks is so in all. The first layer places them."""
    most = None if options.max_hole is None else whole_number(options.max_hole, "max_hole", least=0)
    with ExitStack() as stack:
        is_spaced = placing.spacing is not None
        layers = [k._replace(reading=k.reading._replace(has_spacing=is_spaced)) for k in layers]
        raster = stack.enter_context(opened_grid(grids[0], layers[0].reading))
        is_volume = layers[0].kind not in ("heights", "flow")
        check_stored_shape(raster.shape, (2, 3) if is_volume else (2,))
        frame = Frame(raster, placing)
        later = zip(grids[1:], layers[1:], strict=True)
        rasters = [raster, *(_opened_beside(grid, layer, raster, stack) for grid, layer in later)]
        scales, units = zip(
            *(
                (1.0, "") if _is_number(grid) else _scale_of(layer, frame.for_values_of(own))
                for grid, layer, own in zip(grids, layers, rasters, strict=True)
            ),
            strict=True,
        )
        chosen = select(raster, frame.ticks, options.window, options.stride, frame.turn)
        stored = [chosen.indices[k] for k in np.argsort(frame.order)]
        check_grid_shape(tuple(map(len, stored)), (2, 3))
        defer_if_vast(math.prod(map(len, stored)))
        cells = [values_of(own, read_cells(own, stored), options.nodata) for own in rasters]
        mask = _mask(options.blocked, raster, frame, stored)
    for values, layer in zip(cells, layers, strict=True):
        mask = _blocking(values, mask, layer.kind, stored)
    missing = np.any([np.isnan(values) for values in cells], 0)
    cells = [
        np.where(missing, np.nan, values * scale)
        for values, scale in zip(cells, scales, strict=True)
    ]
    # From here on, coordinate k ascends along axis k.
    *cells, mask = (part.transpose(frame.order) for part in (*cells, mask))

    ticks, indices, period = list(chosen.ticks), list(chosen.indices), frame.period(chosen.ticks)
    if period:
        once = ticks[0] < ticks[0][0] + period - np.diff(ticks[0]).min() / 2
        *cells, mask, ticks[0], indices[0] = (
            part[once] for part in (*cells, mask, ticks[0], indices[0])
        )
    kept_axes = mask.ndim if raster.nifti else int(bool(period))
    repaired = [repair(values, mask, most, kept_axes) for values in cells]
    if options.diagonals:
        join_diagonals(repaired[0][0], np.minimum if layers[0].kind == "speeds" else np.maximum)
    elif options.diagonals is not None:
        warn_of_diagonals(repaired[0][0])
    (first, corner, filled) = repaired[0]
    ticks, indices = (
        [own[k : k + n] for own, k, n in zip(axes, corner, first.shape, strict=True)]
        for axes in (ticks, indices)
    )
    even = [
        _on_even_axes(values, ticks, raster, period, layer.kind)
        for (values, _, _), layer in zip(repaired, layers, strict=True)
    ]
    ticks, stacked = even[0][1], torch.from_numpy(np.stack([values for values, _ in even], -1))

    box = np.array([own[[0, -1]] for own in ticks])
    if frame.turn and np.abs(box[1]).max() < frame.turn / 4 * (1 + 1e-4):
        box[1] = box[1].clip(-frame.turn / 4, frame.turn / 4)
    kept = [own[: -1 if period and k == 0 else None] for k, own in enumerate(ticks)]
    given = [t[: raster.shape[k]] for t, k in zip(chosen.ticks, frame.order, strict=True)]
    storage = _storage(frame, given, kept) | {"scale": list(map(float, scales))}
    if raster.nifti is not None:
        storage["nifti"] = cropped_header(raster.nifti, stored)
    placement = {
        "spacing": np.ptp(box, axis=1) / (np.array(list(map(len, ticks))) - 1),
        "origin": box[:, 0],
        "periodic": bool(period),
        "facts": {
            "crs": "none" if frame.system is None else frame.system.name,
            **({"axes": list(raster.axis_names)} if raster.axis_names else {}),
            "coordinate_units": [name or "not given" for name in frame.unit_names],
            "value_unit": units[0],
            "distance_unit": _distance_unit(layers[0].kind, frame, units[0]),
            "filled": filled,
        },
        "storage": None if _is_resampled(raster) else storage,
        **frame.ground(box),
    }
    return Layers(
        stacked,
        placement,
        partial(_selected, indices, frame.order, list(scales), stacked),
        raster,
        frame,
    )
