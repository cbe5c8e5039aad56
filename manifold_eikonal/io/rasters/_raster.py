"""A grid as its file describes it, before any cell is read."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from manifold_eikonal._core import Array

LONGITUDE = re.compile(r"lon(g|gitude)?")
LATITUDE = re.compile(r"lat(itude)?")
_ROLES = (
    re.compile(r"r?lon(g|gitude)?|x[c0]?|east(ing)?|projectionxcoordinate|offset|distance"),
    re.compile(r"r?lat(itude)?|y[c0]?|north(ing)?|projectionycoordinate"),
    re.compile(r"z|dep(th)?|height|alt(itude)?|elev(ation)?"),
)


@dataclass
class Raster:
    """`read(slices)` gives cells of the stored `shape`. A value is `cell * scale + offset`.

    If the file has coordinates, coordinate k runs along the stored axis `order[k]`, whose nodes
    are at `ticks[k]`, in `tick_units[k]`. If it is rotated, a node's place is `turned @ ticks +
    corner`. A file without coordinates may still say where its axes `start`. `unit` is the values'.
    `voids` are the file's own markers of no data, as is any cell outside the range `valid`.
    `standard_name` is CF's for the values. `nifti` is what such a file's header says of its place.
    """

    name: str
    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], Any]
    order: tuple[int, ...] | None = None
    ticks: list[Array] | None = None
    tick_units: Sequence[str | None] = ()
    axis_names: Sequence[str] = ()
    turned: Array | None = None
    corner: tuple[float, ...] = (0.0, 0.0)
    crs: Any = None
    upward: bool = False
    unit: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    voids: Sequence[float] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)
    start: Sequence[float] | None = None
    standard_name: str = ""
    nifti: dict[str, Any] | None = None
    # The numbers of all of the file's bands, if it has such.
    bands: Sequence[int] = ()

    @classmethod
    def of(cls, cells: Any, name: str = "The grid") -> "Raster":
        return cls(name, tuple(cells.shape), cells.__getitem__)


def role_of(*names: str) -> int | None:
    """0, 1 or 2 for an axis that one of its names marks as x, y or z."""
    keys = [re.sub(r"[\W_]", "", name).casefold() for name in names]
    return next((k for key in keys for k, role in enumerate(_ROLES) if role.fullmatch(key)), None)


def in_role_order(roles: Sequence[int | None]) -> tuple[int, ...]:
    """The axes as x, y, z if each has a role of its own, or else as they are."""
    known = [role for role in roles if role is not None]
    axes = range(len(roles))
    return tuple(sorted(axes, key=known.__getitem__) if len(set(known)) == len(roles) else axes)
