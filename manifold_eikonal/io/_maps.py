"""Occupancy maps, from arrays, images, MovingAI files and ROS files."""

import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, Manifold
from manifold_eikonal.io._files import decode, existing_file, read_content
from manifold_eikonal.io.rasters import Reading, opened_grid
from manifold_eikonal.spaces import check_map_shape, occupancy

_IMAGES = (
    ".png",
    ".pgm",
    ".pbm",
    ".ppm",
    ".bmp",
    ".gif",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".webp",
)
_PASSABLE, _IMPASSABLE = ".GS", "@OTW"


def _read_moving_ai(file: Path) -> Array:
    lines = decode(read_content(file), file).splitlines()
    start = next((k for k, line in enumerate(lines[:64]) if line.strip().lower() == "map"), None)
    sizes = dict(
        re.findall(r"(height|width)\s+(\d{1,9})\b", "\n".join(lines[: start or 0]).lower())
    )
    if start is None or len(sizes) != 2:
        raise InputError(f"{file} is not a MovingAI map: it needs lines height, width and map.")
    height, width = int(sizes["height"]), int(sizes["width"])
    check_map_shape((width, height))
    rows = {n: line.strip() for n, line in enumerate(lines[start + 1 :], start + 2) if line.strip()}
    if len(rows) != height:
        raise InputError(f"{file} says height {height}, but has {len(rows)} rows. Copy it again.")
    for number, row in rows.items():
        if len(row) != width:
            raise InputError(
                f"{file}, line {number}: it has {len(row)} cells, but width is {width}."
            )
        if unknown := set(row) - set(_PASSABLE + _IMPASSABLE):
            raise InputError(
                f"{file}, line {number}: {min(unknown)!r} is no terrain. Free cells are one of "
                f"{_PASSABLE}, and blocked ones of {_IMPASSABLE}."
            )
    cells = np.frombuffer("".join(rows.values()).encode(), np.uint8).reshape(height, width)
    return np.isin(cells, list(_IMPASSABLE.encode())).T


def _read_image(file: Path) -> tuple[Array, Array]:
    """The brightness from 0 to 1 of each pixel `(rows, columns)`, and whether it is opaque."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(existing_file(file)) as image:
            check_map_shape(image.size)
            if image.mode.startswith(("I", "F")):
                values = np.asarray(image, np.float32)
                top = next(most for most in (1, 255, math.inf) if values.max() <= most)
                return values / min(top, 65535), np.ones(values.shape, bool)
            pixels = np.asarray(image.convert("RGBA"))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{file} is not a readable image ({error}). Save it as PNG.") from None
    return pixels[..., :3].mean(-1, dtype=np.float32) / 255, pixels[..., 3] == 255


def _read_ros(file: Path) -> tuple[Array, float, list[float]]:
    try:
        # PyYAML's safe loader reads 5e-2 as text, and float() mends that.
        entries = yaml.safe_load(decode(read_content(file), file).replace("\t", " "))
        image, resolution = str(entries["image"]), float(entries["resolution"])
        x, y, yaw = [*map(float, entries["origin"]), 0.0][:3]
        threshold = float(entries.get("free_thresh", 0.196))
        negate = str(entries.get("negate", 0)).lower() in ("1", "true")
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
    if yaw:
        warn(f"{file} gives the map a yaw, which is ignored, as most of ROS does.", DataWarning)
    picture = file.parent / image.replace("\\", "/")
    beside = file.parent / picture.name
    if not os.path.isfile(picture) and os.path.isfile(beside):  # noqa: PTH113 (no error if too long)
        warn(f"{file} names {image}, which is not there; read {beside}.", DataWarning)
        picture = beside
    light, opaque = _read_image(picture)
    raw = entries.get("mode") == "raw"
    occupancy = light * 2.55 if raw else light if negate else 1 - light
    free = (occupancy < threshold) & opaque
    grey = free & (np.abs(light - 205 / 255) < 1e-3)
    if grey.any() and not (raw or negate):
        warn(
            f"{file}: {grey.mean():.0%} of the cells have the grey that usually means unknown, but "
            f"free_thresh {threshold:g} makes them free. Set it to 0.196 to block them.",
            DataWarning,
        )
    return ~free[::-1].T, resolution, [x, y]


def blocked_cells(values: Any, name: str) -> Array:
    """A mask from booleans, or from numbers that are 0 where free. Masked cells are blocked."""
    if values.dtype.kind not in "bfiu":
        raise InputError(f"{name} holds {values.dtype}; it needs booleans, True where blocked.")
    plain = np.ma.getdata(values)
    blocked: Array = (plain != 0) | np.ma.getmaskarray(values)
    known = plain[plain > 0] if plain.dtype.kind != "b" else plain[:0]
    if known.size and known.min() != known.max():
        warn(
            f"{name} holds values from {known.min():g} to {known.max():g}, and all but 0 are read "
            "as blocked. To choose a threshold, pass booleans such as grid > 0.5.",
            DataWarning,
        )
    return blocked


def from_occupancy(
    grid: ArrayLike, spacing: ArrayLike = None, *, origin: ArrayLike = None
) -> Manifold:
    """A flat map with obstacles, from a 2-D array that is True where blocked, or from a file.

    Cell (i, j) is the closed square from (i, j) to (i + 1, j + 1), times `spacing`, plus `origin`.
    In a MovingAI `.map` or an image (dark is blocked), x is the column and y the row, downwards.
    A ROS `.yaml` brings its own origin and metres, with y up; its unknown cells are blocked.

    >>> import manifold_eikonal as me
    >>> room = from_occupancy([[0, 0, 0, 0], [1, 1, 1, 0], [0, 0, 0, 0]])
    >>> float(me.shortest_path(room, [1, 0], [2, 0]).length)
    7.0
    """
    file = existing_file(grid) if isinstance(grid, str | os.PathLike) else None
    suffix = "" if file is None else file.suffix.lower()
    if file is not None and suffix in (".yaml", ".yml"):
        if spacing is not None or origin is not None:
            raise InputError("A ROS map has its own spacing and origin: leave them out.")
        blocked, spacing, origin = _read_ros(file)
    elif file is not None and suffix == ".map":
        blocked = _read_moving_ai(file)
    elif file is not None and suffix in _IMAGES:
        light, opaque = _read_image(file)
        blocked = ((light < 0.5) & opaque).T
    else:
        with opened_grid(grid, Reading()) as raster:
            check_map_shape(raster.shape)
            blocked = blocked_cells(raster.read((slice(None), slice(None))), "The map")
    return occupancy(torch.from_numpy(np.ascontiguousarray(blocked)), spacing, origin)
