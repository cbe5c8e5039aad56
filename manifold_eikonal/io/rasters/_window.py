"""Reading only a part of a raster: a window in its coordinates, and every nth node."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.geometry import as_tensor, whole_number
from manifold_eikonal.io.rasters._raster import Raster


class Selection(NamedTuple):
    """For each coordinate, the `indices` of the nodes to read and their ascending `ticks`."""

    indices: list[Array]
    ticks: list[Array]


def _checked_window(window: Any, dim: int) -> Array:
    box = as_tensor(window, "window").double().numpy()
    if box.shape != (dim, 2) or not np.isfinite(box).all():
        raise InputError(f"window must hold [low, high] for each of the {dim} coordinates.")
    return box


def _unturned(box: Array, raster: Raster) -> Array:
    """The pixels that cover a box on the map."""
    corners = np.array(list(itertools.product(*box))) - raster.corner
    pixels = np.linalg.solve(np.asarray(raster.turned), corners.T)
    return np.stack([pixels.min(1), pixels.max(1)], 1)


def _within(ticks: Array, low: float, high: float, turn: float | None) -> tuple[Array, Array]:
    """The nodes that cover the range, which may cross a seam or use another convention."""
    index, step = np.arange(len(ticks)), float(np.abs(np.diff(ticks)).max())
    if turn is not None:
        high += turn * (high < low)
        index = index[ticks < ticks.min() + turn - step / 2]
        ticks = ticks[index] - turn * np.floor((ticks[index] - low + step) / turn)
    order = np.argsort(ticks)
    index, ticks = index[order], ticks[order]
    first = max(0, int(np.searchsorted(ticks, low + 1e-6 * step, "right")) - 1)
    last = int(np.searchsorted(ticks, high - 1e-6 * step)) + 1
    kept = np.arange(len(ticks))[first:last]
    kept = kept[(ticks[kept] > low - step) & (ticks[kept] < high + step)]
    return index[kept], ticks[kept]


def select(
    raster: Raster, ticks: list[Array], window: Any, stride: Any, turn: float | None
) -> Selection:
    """`turn` is the period of the first coordinate, if it is a longitude."""
    strides = np.ravel(1 if stride is None else stride).tolist()
    if len(strides) not in (1, len(ticks)):
        raise InputError(f"stride must be one whole number, or {len(ticks)} of them.")
    box = None if window is None else _checked_window(window, len(ticks))
    if box is not None and raster.turned is not None:
        box, turn = _unturned(box, raster), None
    chosen = Selection([], [])
    for k, (own, every) in enumerate(zip(ticks, itertools.cycle(strides))):
        index = np.arange(len(own))[:: 1 if own[0] < own[-1] else -1]
        index, at = (
            (index, own[index])
            if box is None
            else _within(own, box[k, 0], box[k, 1], None if k else turn)
        )
        every = whole_number(every, "stride") if len(own) > 2 else 1
        if len(index[::every]) < 2:
            raise InputError(
                f"window and stride leave fewer than two nodes along coordinate {k}, whose "
                f"{len(own)} nodes run from {own.min():.9g} to {own.max():.9g}."
            )
        chosen.indices.append(index[::every] % raster.shape[(raster.order or range(3))[k]])
        chosen.ticks.append(at[::every])
    return chosen


def _runs(index: Array) -> list[Array]:
    """Stretches of equal steps: one, or two across a seam."""
    steps = np.diff(index)
    return np.split(index, np.flatnonzero(steps != steps[np.abs(steps).argmin()]) + 1)


def read_cells(raster: Raster, indices: list[Array], taken: tuple[slice, ...] = ()) -> Any:
    """The cells at `indices`, which are given for each stored axis."""
    axis = len(taken)
    if axis == len(indices):
        return raster.read(taken)
    parts = []
    for run in _runs(indices[axis]):
        step = int(run[1] - run[0]) if len(run) > 1 else 1
        if step == 0:
            return read_cells(raster, indices, (*taken, slice(1))).repeat(2, axis)
        part = read_cells(
            raster, indices, (*taken, slice(int(run.min()), int(run.max()) + 1, abs(step)))
        )
        parts.append(np.flip(part, axis) if step < 0 else part)
    return parts[0] if len(parts) == 1 else np.ma.concatenate(parts, axis)
