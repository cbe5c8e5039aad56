"""The maps of the MovingAI benchmarks."""

import re
from pathlib import Path

import numpy as np

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.io._files import decode, read_content
from manifold_eikonal.spaces import check_map_shape

_PASSABLE, _IMPASSABLE = ".GS", "@OTW"


def read_moving_ai(file: Path) -> Array:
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
