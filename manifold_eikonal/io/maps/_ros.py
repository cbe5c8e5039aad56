"""ROS maps, read as nav2's map server reads them."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.io._files import decode, read_content
from manifold_eikonal.io.maps._pictures import read_picture

_MODES = ("trinary", "scale", "raw")
_UNKNOWN_GREY = 205
_LUMA = (299, 587, 114)


class _Description(NamedTuple):
    image: str
    resolution: float
    origin: list[float]
    yaw: float
    mode: str
    negate: bool
    free: float
    occupied: float


def _description(file: Path) -> _Description:
    try:
        # PyYAML's safe loader reads 5e-2 as text, and float() mends that.
        entries = yaml.safe_load(decode(read_content(file), file).replace("\t", " "))
        if not isinstance(entries, dict):
            raise ValueError("it has no entries")
        image, resolution = str(entries["image"]), float(entries["resolution"])
        if len(entries["origin"]) not in (2, 3):
            raise ValueError("its origin is not x, y and yaw, with decimal points")
        x, y, yaw = [*map(float, entries["origin"]), 0.0][:3]
        mode = str(entries.get("mode", "trinary")).lower()
        negate = str(entries.get("negate", 0)).lower() in ("1", "true")
        free, occupied = entries.get("free_thresh", 0.196), entries.get("occupied_thresh", 0.65)
        found = _Description(
            image,
            resolution,
            origin=[x, y],
            yaw=yaw,
            mode=mode,
            negate=negate,
            free=float(free),
            occupied=float(occupied),
        )
    except (
        yaml.YAMLError,
        KeyError,
        TypeError,
        ValueError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = (
            f"it has no {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        )
        raise InputError(
            f"{file} is not a ROS map ({cause}). It needs image, resolution and origin."
        ) from None
    if mode not in _MODES:
        raise InputError(f"{file} has the mode {mode!r}. Set it to one of {', '.join(_MODES)}.")
    if not math.isfinite(yaw):
        raise InputError(f"{file} has a yaw of {yaw}. Set it to an angle in radians.")
    return found


def _picture(file: Path, image: str) -> Path:
    picture = file.parent / image.replace("\\", "/")
    beside = file.parent / picture.name
    if not os.path.isfile(picture) and os.path.isfile(beside):  # noqa: PTH113 (no error if too long)
        warn(f"{file} names {image}, which is not there; read {beside}.", DataWarning)
        picture = beside
    return picture


def _free_and_graded(given: _Description, light: Array, opacity: Array) -> tuple[Array, Array]:
    """The cells that ROS gives an occupancy of 0, and those that it gives one below 100."""
    if given.mode == "raw":
        percent = np.rint(light * 255)
        return percent == 0, (percent > 0) & (percent < 100)
    occupancy, known = light if given.negate else 1 - light, opacity == 1
    free = known & (occupancy <= given.free)
    return free, known & ~free & (occupancy < given.occupied) & (given.mode == "scale")


def read_ros(file: Path) -> tuple[Array, float, list[float], float]:
    """The blocked cells, their size, and the place and yaw of the map's lower left corner."""
    given = _description(file)
    light, opacity = read_picture(_picture(file, given.image), _LUMA)
    free, graded = _free_and_graded(given, light, opacity)
    grey = free & (np.abs(light - _UNKNOWN_GREY / 255) < 1e-3)
    if grey.any() and not given.negate:
        warn(
            f"{file}: {grey.mean():.0%} of the cells have the grey that usually means unknown, but "
            f"free_thresh {given.free:g} makes them free. Set it to 0.196 to block them.",
            DataWarning,
        )
    if graded.any():
        warn(
            f"{file}: {graded.sum():,} cell(s) are graded between free and occupied, and are read "
            "as free. To block them, save the map in trinary mode.",
            DataWarning,
        )
    return ~(free | graded)[::-1].T, given.resolution, given.origin, given.yaw
