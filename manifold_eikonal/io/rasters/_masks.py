"""Masks: which cells are blocked, and which of them lie at a grid's nodes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import metres_in
from manifold_eikonal.io.ground import System
from manifold_eikonal.io.rasters._frames import unwrapped
from manifold_eikonal.io.rasters._raster import Raster
from manifold_eikonal.io.rasters._voids import values_of
from manifold_eikonal.io.rasters._window import read_cells


def blocked_cells(
    raster: Raster, cells: Any, name: str, free: float = 0, voids: bool = True
) -> Array:
    """True where the cells are not `free`. With `voids`, so is a void, unless that marks the
    free ones."""
    if cells.dtype.kind not in "bfiu":
        raise InputError(f"{name} holds {cells.dtype}; it needs booleans, True where blocked.")
    plain = np.ma.getdata(cells)
    if plain.dtype.kind == "b":
        return np.asarray((plain != free) | np.ma.getmaskarray(cells))
    # Masks are often saved with their 0 as the marker of no data.
    declared = free in raster.voids
    values = values_of(replace(raster, voids=[v for v in raster.voids if v != free]), cells, np.nan)
    if declared:
        values[plain == free] = free
    void, blocked = np.isnan(values), values != free
    if not voids:
        return np.asarray(blocked & ~void)
    known = values[blocked & ~void]
    if known.size and known.min() != known.max():
        warn(
            f"{name} holds values from {known.min():g} to {known.max():g}, and all but {free:g} "
            "are read as blocked. To choose a threshold, pass booleans such as grid > 0.5.",
            DataWarning,
        )
    if void.any() and known.size and blocked.all():
        warn(f"{name} has no {free:g}, so its cells of no data are read as free.", DataWarning)
        return np.asarray(~void)
    if void.any():
        warn(f"{name} has no data in {void.sum():,} cell(s), which are blocked.", DataWarning)
    return np.asarray(blocked)


def _sizes(raster: Raster, system: System | None) -> list[float | None]:
    """The metres in a unit of each coordinate, where that is known."""
    units = [*raster.tick_units, None, None, None][: len(raster.shape)]
    sizes = [metres_in(unit) for unit in units]
    if system is not None:
        sizes[:2] = [None if system.angular else size or system.unit for size in sizes[:2]]
    return sizes


def _node_places(grid: Raster, indices: list[Array]) -> list[Array]:
    """The coordinates of the nodes at `indices`, each broadcasting to their stored shape."""
    assert grid.ticks is not None
    index, order = np.ix_(*indices), grid.order or range(len(indices))
    places = [own.astype(np.float64)[index[k]] for own, k in zip(grid.ticks, order, strict=True)]
    if grid.turned is None:
        return places
    rows = zip(grid.turned, grid.corner, strict=True)
    return [np.asarray(sum(map(np.multiply, row, places)) + corner) for row, corner in rows]


def _in_frame_of(mask: Raster, grid: Raster, crs: Any, places: list[Array]) -> list[Array]:
    """The grid's places in the mask's system, units and convention of longitude."""
    import pyproj

    own, other = (None if given is None else System(given) for given in (crs, mask.crs))
    before, after = _sizes(grid, own), _sizes(mask, other)
    if own and other and not own.crs.equals(other.crs, ignore_axis_order=True):
        flat = [
            x * (size or own.unit) / own.unit for x, size in zip(places[:2], before, strict=False)
        ]
        try:
            move = pyproj.Transformer.from_crs(own.crs, other.crs, always_xy=True)
            x, y = np.broadcast_arrays(*flat)
            places = [*move.transform(x, y), *places[2:]]
        except pyproj.exceptions.ProjError:
            raise InputError(
                f"{mask.name} is in {other.name}, from which no way leads to the grid's "
                f"{own.name}. Save it in the grid's system."
            ) from None
        before[:2] = [None if other.angular else other.unit] * 2
    places = [x * (a / b if a and b else 1) for x, a, b in zip(places, before, after, strict=True)]
    if len(places) == 3 and mask.upward != grid.upward:
        places[2] = -places[2]
    return places


def _fractional_indices(mask: Raster, places: list[Array], turn: float | None) -> list[Array]:
    """Where the places lie among the mask's nodes, for each of its stored axes."""
    assert mask.ticks is not None
    if mask.turned is not None:
        moved = [own - corner for own, corner in zip(places, mask.corner, strict=True)]
        inverse = np.linalg.inv(mask.turned)
        places, turn = [np.asarray(sum(map(np.multiply, row, moved))) for row in inverse], None
    found = []
    for axis, (at, ticks) in enumerate(zip(places, mask.ticks, strict=True)):
        period = turn if axis == 0 else None
        ticks = unwrapped(ticks.astype(np.float64), period) if period else ticks.astype(np.float64)
        # A node more at each end, so that what lies beyond shows.
        wide = np.concatenate([2 * ticks[:1] - ticks[1], ticks, 2 * ticks[-1:] - ticks[-2]])
        order = np.argsort(wide)
        if period:
            low = wide[order[:2]].mean()
            at = (at - low) % period + low
        found.append(np.interp(np.nan_to_num(at, nan=np.inf), wide[order], order - 1.0))
    return [found[k] for k in np.argsort(mask.order or range(len(found)))]


def _cells_to_a_node(at: Array, indices: list[Array]) -> int:
    """How many of the mask's cells along one axis a cell of the grid spans."""
    steps = [
        np.median(np.abs(np.diff(at, axis=k))) / np.abs(np.diff(index)).min()
        for k, index in enumerate(indices)
        if at.shape[k] > 1
    ]
    return max(1, round(float(np.linalg.norm(steps))))


def _resampled(
    mask: Raster, found: list[Array], widths: list[int], name: str, voids: bool
) -> Array:
    """The nearest cells. Under a finer mask, a node is blocked by any that its own cell holds."""
    # An even width is centred between two cells.
    nearest = [
        np.rint(at + (width % 2 == 0) / 2).astype(int).clip(0, size - 1)
        for at, width, size in zip(found, widths, mask.shape, strict=True)
    ]
    window = [
        np.arange(max(0, at.min() - width), min(size, at.max() + width + 1))
        for at, width, size in zip(nearest, widths, mask.shape, strict=True)
    ]
    blocked = blocked_cells(mask, read_cells(mask, window), name, voids=voids)
    blocked = ndimage.maximum_filter(blocked, widths, mode="nearest")
    index = tuple(at - part[0] for at, part in zip(nearest, window, strict=True))
    return np.asarray(blocked[index])


def mask_at(
    mask: Raster,
    grid: Raster,
    crs: Any,
    indices: list[Array],
    name: str = "blocked",
    voids: bool = True,
) -> Array:
    """Which of the grid's nodes at `indices` are blocked: by coordinates, if both have them."""
    if mask.ticks is None or grid.ticks is None or len(mask.shape) != len(grid.shape):
        if mask.shape != grid.shape:
            raise InputError(
                f"{name} has shape {mask.shape}, but it needs the grid's, {grid.shape}."
            )
        return blocked_cells(mask, read_cells(mask, indices), name, voids=voids)
    system = mask.crs if mask.crs is not None else crs
    places = _in_frame_of(mask, grid, crs, _node_places(grid, indices))
    found = _fractional_indices(mask, places, None if system is None else System(system).turn)
    for at, size in zip(found, mask.shape, strict=True):
        if at.min() < -0.501 or at.max() > size - 0.499:
            raise InputError(
                f"{name} ({mask.name}) does not cover the grid, going by their coordinates. "
                "Extend it, crop the grid with window=, or pass a plain array of the grid's shape."
            )
    widths = [_cells_to_a_node(at, indices) for at in found]
    if max(widths) > 1 or any(np.abs(at - np.rint(at)).max() > 0.05 for at in found):
        message = f"{name} ({mask.name}) has other nodes than the grid, and is resampled to them."
        warn(message, DataWarning)
    return np.broadcast_to(
        _resampled(mask, found, widths, name, voids), tuple(map(len, indices))
    ).copy()
