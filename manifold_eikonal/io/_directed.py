"""Winds, currents and ground to walk on, from arrays or files."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import ArrayLike, Manifold, regular_nodes, show_point
from manifold_eikonal.io._following import grid_manifold
from manifold_eikonal.io._layers import Cleaning, Layer, Layers, read_layers
from manifold_eikonal.io.rasters import Placing, Reading
from manifold_eikonal.io.tables import Dialect
from manifold_eikonal.spaces import pace_of, walking_model, wind_model

# CF's names for a component along the grid's own axis, such as x_wind or sea_water_x_velocity.
_ALONG_GRID = re.compile(r"(^|_)(x|grid_eastward)_")
Built = tuple[Manifold, Callable[..., Tensor]]


def _nodes(found: Layers) -> Tensor:
    first, steps = (torch.tensor(found.placement[name]) for name in ("origin", "spacing"))
    return regular_nodes(first, steps, found.values.shape[:-1])


def _require_headway(found: Layers) -> None:
    flow, speed = found.values[..., :2].norm(dim=-1), found.values[..., 2]
    shares = (flow / speed).nan_to_num(0)
    if (shares >= 1).any():
        worst = np.unravel_index(int(shares.argmax()), shares.shape)
        raise InputError(
            f"The flow is as fast as the vehicle at {int((shares >= 1).sum()):,} nodes, so it can "
            f"make no headway there. At {show_point(_nodes(found)[worst])} the flow is "
            f"{float(flow[worst]):.4g} and its speed {float(speed[worst]):.4g}. Give a higher "
            "speed, in metres a second on a map; or leave those nodes out, with "
            "blocked=np.hypot(u, v) > 0.95 * speed or with window=."
        )


def _wind(
    *grids: Any, layers: list[Layer], placing: Placing, options: Cleaning, along_grid: bool | None
) -> Built:
    found = read_layers(grids, layers, placing, options)
    if re.search(r"northward|(^|_)y_|_speed$|direction", name := found.raster.standard_name):
        raise InputError(
            f"u is {name}, but must be the eastward component, and v the northward one. Swap them; "
            "or of a speed s that comes from a direction a, give -s sin(a) and -s cos(a)."
        )
    _require_headway(found)
    if along_grid is None:
        along_grid = bool(_ALONG_GRID.search(found.raster.standard_name))
    if along_grid and found.raster.turned is not None:
        raise InputError(
            f"{found.raster.name} is rotated, so its flow must be given eastward and northward."
        )
    angles = None if along_grid else found.frame.east_angles(_nodes(found).numpy())
    found.placement["facts"]["components"] = (
        "along the axes" if along_grid or found.frame.system is None else "east, north"
    )
    turn = None if angles is None else torch.from_numpy(angles)
    return wind_model(found.values, **found.placement, reverse=False, turn=turn), found.select


def _for_each(option: Any, name: str) -> list[Any]:
    """For u and for v."""
    both = (
        list(option)
        if isinstance(option, Sequence) and not isinstance(option, str)
        else [option] * 2
    )
    if len(both) != 2:
        raise InputError(f"{name} must be one for both u and v, or one for each, not {option!r}.")
    return both


def from_wind(
    u: ArrayLike,
    v: ArrayLike = None,
    spacing: ArrayLike = None,
    *,
    speed: ArrayLike = None,
    along_grid: bool | None = None,
    origin: ArrayLike = None,
    degrees: bool | None = None,
    crs: Any = None,
    speed_scale: float | None = None,
    nodata: float | None = None,
    max_hole: int | None = None,
    blocked: ArrayLike = None,
    window: ArrayLike = None,
    stride: int | Sequence[int] | None = None,
    key: str | Sequence[str] | None = None,
    band: int | Sequence[int] | Mapping[str, int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    margins: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
) -> Manifold:
    """Make the manifold of travel times through a wind or a current.

    The vehicle keeps its own speed through the air or the water, and steers as is quickest. A flow
    that is as fast as it anywhere is refused. A missing value, as on land, is an obstacle.

    Parameters
    ----------
    u, v : array_like, DataArray, str or path
        The flow along the first and the second coordinate, on the same nodes of two axes. On a
        globe or a projection they point east and north. One file may hold both: leave out `v`,
        and give a pair as `key` or `band`.
    spacing : float or sequence, optional
        The step between nodes, as for `from_heights`.
    speed : float, or a grid as `u` is
        The vehicle's own. On a map it is in metres a second, and times are in seconds.
    along_grid : bool, optional
        Whether `u` and `v` follow a projection's own axes instead. By default they do if the
        file's `standard_name` says so, as `x_wind` does.
    origin, degrees, crs : optional
        Where the grid lies, as for `from_heights`.
    speed_scale : float, optional
        What `u` and `v` are multiplied by, in place of the file's unit, which is else turned into
        metres a second.
    nodata : float, optional
        The stored value that marks a void, besides NaN and the file's own marker.
    max_hole : int, optional
        The largest void to fill, in cells. Larger ones are obstacles. By default 0.
    blocked, window, stride : optional
        The obstacles and the part to read, as for `from_heights`.
    key : str or pair of str, optional
        Which array or variable of the file to read, or one for `u` and one for `v`.
    band : int, pair of int or dict, optional
        Which band or time step to read, from 1, or one for each. A dict chooses along netCDF axes
        by name, as `{"time": 1, "level": 3}` does.
    decimal, encoding, sheet, margins, shape, dtype : optional
        How a file is read, as for `from_heights`.

    Returns
    -------
    Manifold
        It is `directed`. It follows any of `u`, `v` and `speed` that requires grad.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> river = me.from_wind(np.ones((9, 5)), np.zeros((9, 5)), speed=3)
    >>> ends = [[0, 2], [8, 2]]
    >>> me.shortest_path(river, ends, ends[::-1]).length.round(decimals=4).tolist()
    [2.0, 4.0]
    """
    if speed is None:
        raise InputError("Give the vehicle's own speed, such as speed=240 for an airliner.")
    if isinstance(speed, int | float) and not 0 < speed < np.inf:
        raise InputError(f"speed must be positive and finite, not {speed}.")
    reading = Reading(None, None, Dialect(decimal, encoding, sheet, margins), shape, dtype)
    pairs = zip(_for_each(key, "key"), _for_each(band, "band"), strict=True)
    readings = [reading._replace(key=name, band=number) for name, number in pairs]
    if v is None and readings[0] == readings[1]:
        raise InputError(
            "Give the flow's second component as v. If one file holds both, name them as "
            "key=[u, v] or band=[1, 2]."
        )
    layers = [*(Layer("flow", own, speed_scale) for own in readings), Layer("speeds", reading)]
    build = partial(
        _wind,
        layers=layers,
        placing=Placing(spacing, origin, degrees, crs),
        options=Cleaning(nodata, max_hole or 0, blocked, window, stride),
        along_grid=along_grid,
    )
    return grid_manifold(build, u, u if v is None else v, speed)


def _walking(
    *grids: Any, layers: list[Layer], placing: Placing, options: Cleaning, pace: Tensor, name: str
) -> Built:
    found = read_layers(grids, layers, placing, options)
    found.placement["facts"] |= {"pace": name, "distance_unit": "seconds"}
    walker: dict[str, Any] = {"reverse": False, "pace": pace, "unchecked": name == "a function"}
    manifold = walking_model(found.values, **found.placement, **walker)
    return manifold, found.select


def from_walking(
    dem: ArrayLike,
    spacing: ArrayLike = None,
    *,
    model: str | Callable[..., Any] = "tobler",
    friction: ArrayLike = 0.0,
    walk_coeff: Sequence[float] | None = None,
    slope_factor: float | None = None,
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
    """Make the manifold of walking times over terrain, in seconds for lengths in metres.

    Where a zigzag is quicker than going straight up or down, a step costs what the best zigzag
    does. So a steep stretch of a path stands for switchbacks.

    Parameters
    ----------
    dem : array_like, DataArray, str or path
        Heights at the nodes of two axes, or their file, as `from_heights` takes them.
    spacing : float or sequence, optional
        The step between nodes, as for `from_heights`.
    model : "tobler", "r.walk" or callable
        The pace: Tobler's hiking function, that of GRASS's r.walk, or a function that gives the
        seconds for a metre of run at each slope (rise over run).
    friction : float, or a grid on the same nodes
        Further seconds for each metre of run.
    walk_coeff : sequence of 4 floats, optional
        r.walk's coefficients. By default 0.72, 6.0, 1.9998 and -1.9998.
    slope_factor : float, optional
        r.walk's slope below which a descent is steep. By default -0.2125.
    origin, degrees, crs : optional
        Where the grid lies, as for `from_heights`.
    height_scale : float, optional
        What the heights are multiplied by, in place of the file's unit: 0.3048 for feet.
    nodata : float, optional
        The stored value that marks a void, besides NaN and the file's own marker.
    max_hole : int, optional
        The largest void to fill, in cells. Larger ones are obstacles. By default 0.5% of the grid.
    blocked, window, stride : optional
        The obstacles and the part to read, as for `from_heights`.
    key, band, decimal, encoding, sheet, margins, shape, dtype : optional
        How a file is read, as for `from_heights`.

    Returns
    -------
    Manifold
        It is `directed`. It follows a `dem` or a `friction` that requires grad.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> ramp = me.from_walking(np.outer(np.arange(11), np.ones(4)), spacing=10, model="r.walk")
    >>> ramp.norm([50, 10], [[100, 0], [-100, 0]]).round(decimals=1).tolist()
    [132.0, 52.0]
    """
    reading = Reading(key, band, Dialect(decimal, encoding, sheet, margins), shape, dtype)
    build = partial(
        _walking,
        layers=[
            Layer("heights", reading, height_scale),
            Layer("friction", reading._replace(key=None, band=None)),
        ],
        placing=Placing(spacing, origin, degrees, crs),
        options=Cleaning(nodata, max_hole, blocked, window, stride),
        pace=pace_of(model, walk_coeff, slope_factor),
        name=model if isinstance(model, str) else "a function",
    )
    return grid_manifold(build, dem, 0.0 if friction is None else friction)
