"""Occupancy maps, from arrays, rasters, pictures, MovingAI files and ROS files."""

import math
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, Manifold, checked_steps, copies_its_input, per_axis
from manifold_eikonal.io._files import existing_file
from manifold_eikonal.io._grids import from_speeds
from manifold_eikonal.io.maps import (
    PICTURES,
    dark_cells,
    is_colour,
    is_picture,
    mode_of,
    read_moving_ai,
    read_ros,
)
from manifold_eikonal.io.rasters import (
    Frame,
    Placing,
    Raster,
    Reading,
    blocked_cells,
    is_even,
    opened_grid,
)
from manifold_eikonal.spaces import check_map_shape, occupancy, with_clearance


class _Cells(NamedTuple):
    """The arguments of `occupancy`."""

    blocked: Array
    spacing: Any
    origin: Any
    yaw: float = 0.0
    unit: Any = 1.0
    georeference: dict[str, Any] | None = None
    storage: dict[str, Any] | None = None
    coordinate_unit: str | None = None


class _Curved(NamedTuple):
    """A map whose cells differ in size or shape, as `speeds` of 1 and 0."""

    speeds: Raster
    placing: Placing


def _on_flat_ground(raster: Raster, blocked: Array, placing: Placing) -> _Cells | None:
    """The raster's cells, if they are equal rectangles on a plane."""
    frame = Frame(raster, placing)
    if frame.turn or not all(map(is_even, frame.ticks)):
        return None
    cells, turned = blocked.transpose(frame.order), raster.turned
    first, last = np.array([own[[0, -1]] for own in frame.ticks]).T
    sides = np.diag((last - first) / (np.array(cells.shape) - 1))
    if turned is not None:
        first, sides = turned @ first + raster.corner, turned @ sides
    corner = first - sides.sum(1) / 2
    flips = sides.diagonal() < 0 if turned is None else [False, np.linalg.det(sides) < 0]
    for axis in np.flatnonzero(flips).tolist():
        cells, corner = np.flip(cells, axis), corner + sides[:, axis] * cells.shape[axis]
        sides[:, axis] *= -1
    reach, steps = sides * cells.shape, np.linalg.norm(sides, axis=0)
    box = corner[:, None] + np.stack([reach.clip(max=0).sum(1), reach.clip(0).sum(1)], 1)
    ground = frame.ground(box)
    unit = np.array(ground["unit"])
    on_ground = unit @ sides
    lengths = np.linalg.norm(on_ground, axis=0)
    skews = [
        abs(m[:, 0] @ m[:, 1]) / size.prod() for m, size in ((sides, steps), (on_ground, lengths))
    ]
    if ground.get("ellipsoid") or skews[0] > 1e-6 or skews[1] > 3e-4:
        return None
    yaw = math.atan2(sides[1, 0], sides[0, 0])
    storage = {"order": np.argsort(frame.order).tolist(), "flips": list(map(bool, flips))}
    sizes = (lengths / steps).tolist()
    return _Cells(
        cells,
        spacing=steps,
        origin=corner,
        yaw=yaw,
        unit=sizes,
        georeference=ground.get("georeference"),
        storage=storage,
        coordinate_unit=frame.unit_names[0],
    )


def _blocked_in(raster: Raster, file: Path | None, reading: Reading, free: Any) -> Array:
    check_map_shape(raster.shape)
    if (
        file is not None
        and file.suffix.lower() in PICTURES
        and reading.band is None
        and is_colour(file)
    ):
        return dark_cells(file)
    cells = raster.read((slice(None), slice(None)))
    if free is None and file is not None and file.suffix.lower() in PICTURES and cells.max() == 255:
        warn(
            f"{file} is read as a mask, in which 0 is free. If it is a picture whose walls are "
            "black, set free=255.",
            DataWarning,
        )
    return blocked_cells(
        raster, cells, "The map", float(per_axis(free, dim=1, name="free", default=0))
    )


def _from_raster(
    grid: ArrayLike, file: Path | None, reading: Reading, placing: Placing, free: Any
) -> _Cells | _Curved:
    drawn = file is not None and reading.band is None and is_colour(file)
    with opened_grid(grid, reading._replace(band=1) if drawn else reading) as raster:
        blocked = _blocked_in(raster, file, reading, free)
    if raster.ticks is None and placing.crs is None and not placing.degrees:
        return _Cells(blocked, placing.spacing, placing.origin)
    if placing.origin is not None or raster.ticks is None:
        # A map's origin is the corner of a cell, and a frame's its centre.
        steps = [abs(own[1] - own[0]) for own in Frame(raster, placing).ticks]
        centre = (
            per_axis(placing.origin, dim=2, name="origin", default=0.0).numpy()
            + np.array(steps) / 2
        )
        placing = placing._replace(origin=centre)
    speeds = Raster.of(np.float32(~blocked), raster.name)
    placed = replace(
        raster, read=speeds.read, unit=None, scale=1, offset=0, voids=(), valid=speeds.valid
    )
    return _on_flat_ground(raster, blocked, placing) or _Curved(placed, placing)


def _cells_of(grid: ArrayLike, reading: Reading, placing: Placing, free: Any) -> _Cells | _Curved:
    is_path = isinstance(grid, str | os.PathLike)
    file = existing_file(grid) if is_path and not Path(grid).expanduser().is_dir() else None
    suffix = "" if file is None else file.suffix.lower()
    has_values = free is not None or reading.band is not None
    if file is not None and suffix in (".yaml", ".yml"):
        if any(option is not None for option in (*placing, free)):
            raise InputError("A ROS map has its own spacing and origin: leave them out.")
        return _Cells(*read_ros(file), coordinate_unit="m")
    if file is not None and suffix == ".map":
        grid, file = read_moving_ai(file), None
    elif file is not None and is_picture(file) and (mode_of(file) or not suffix.startswith(".tif")):
        if has_values:
            raise InputError(
                f"{file} is a picture, whose dark is blocked: leave out free and band."
            )
        grid, file = dark_cells(file).T, None
    return _from_raster(grid, file, reading, placing, free)


def _for_a_robot(cells: _Cells | _Curved, radius: Any) -> _Cells:
    size = float(per_axis(radius, dim=1, name="radius", default=0.0))
    if size < 0:
        raise InputError(f"radius must not be negative, not {size:g}.")
    if isinstance(cells, _Curved):
        raise InputError(
            "radius needs equal cells on flat ground. Project the map first, as to UTM."
        )
    steps = checked_steps(cells.spacing, origin=None, dim=2)[0].numpy()
    blocked, cuts = with_clearance(cells.blocked, steps * cells.unit, size)
    if blocked.all():
        raise InputError(f"A robot of radius {size:g} fits nowhere on this map. Check its unit.")
    storage = {"order": [0, 1], "flips": [False, False], **(cells.storage or {}), "cuts": cuts}
    return cells._replace(blocked=blocked, spacing=steps / cuts, storage=storage)


@copies_its_input
def from_occupancy(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    radius: float | None = None,
    free: float | None = None,
    degrees: bool | None = None,
    crs: Any = None,
    key: str | None = None,
    band: int | None = None,
) -> Manifold:
    """Make a flat map with obstacles, whose shortest paths are exact at any angle.

    Cell (i, j) is the closed square from (i, j) to (i + 1, j + 1), times `spacing`, plus `origin`.
    In a MovingAI `.map` or an image (dark is blocked), x is the column and y the row, downwards. A
    ROS `.yaml` brings its own origin, yaw and metres, with y up, and its unknown cells are blocked.
    A raster with coordinates keeps them.

    Parameters
    ----------
    grid : array_like (n, m), DataArray, str or path
        True or not 0 where blocked, or a file.
    spacing : float or sequence, optional
        The side of a cell, for both axes or for each. By default the file's, or 1.
    origin : float or sequence, optional
        The first cell's corner. By default the file's, or 0.
    radius : float, optional
        How far paths keep from obstacles, as for a round robot.
    free : float, optional
        The value of a raster's free cells; all others are blocked. By default 0.
    degrees : bool, optional
        Whether x and y are longitude and latitude.
    crs : str, int or pyproj.CRS, optional
        The coordinate system, in place of the file's. With one, lengths are metres on the ground.
    key : str, optional
        Which array or variable of the file to read.
    band : int, optional
        Which band or time step to read, from 1.

    Returns
    -------
    Manifold
        Points that no path joins are inf apart on it.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> room = me.from_occupancy([[0, 0, 0, 0], [1, 1, 1, 0], [0, 0, 0, 0]])
    >>> float(me.shortest_path(room, [1, 0], [2, 0]).length)
    7.0
    """
    reading = Reading(key, band, has_spacing=spacing is not None)
    cells = _cells_of(grid, reading, Placing(spacing, origin, degrees, crs), free)
    cells = _for_a_robot(cells, radius) if radius else cells
    if isinstance(cells, _Curved):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*diagonals=True")
            return from_speeds(cells.speeds, **cells.placing._asdict(), speed_scale=1)
    arguments = cells._asdict()
    return occupancy(torch.from_numpy(arguments.pop("blocked").copy()), **arguments)
