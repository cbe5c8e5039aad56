"""Free cells that touch only at a corner, where no path passes unless they are joined."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from manifold_eikonal._core import DataWarning, warn

Mask = NDArray[np.bool_]


def _corner_touches(free: Mask) -> Iterator[tuple[Mask, list[tuple[slice, ...]]]]:
    """For each diagonal: where its two ends are free and all cells beside it blocked, and the
    slices that hold those cells, with the ends first and last."""
    for step in itertools.product((-1, 0, 1), repeat=free.ndim):
        if np.count_nonzero(step) > 1 and step > (0,) * free.ndim:
            sides = [[slice(-1), slice(1, None)][::k] if k else [slice(None)] for k in step]
            first, *beside, last = cells = list(itertools.product(*sides))
            yield free[first] & free[last] & ~np.any([free[cell] for cell in beside], 0), cells


def join_diagonals(values: NDArray[np.float64], worse: np.ufunc) -> None:
    """Open the cells beside each diagonal step, at the `worse` value of its two ends."""
    for touches, (first, *beside, last) in _corner_touches(~np.isnan(values)):
        for cell in beside:
            values[cell][touches] = worse(values[first][touches], values[last][touches])


def warn_of_diagonals(values: NDArray[np.float64]) -> None:
    """Most cells that join only at corners are a line that was rasterised, and meant as a way."""
    free = ~np.isnan(values)
    if free.all():
        return
    parts, joined = (ndimage.label(free, around)[1] for around in (None, np.ones((3,) * free.ndim)))
    if joined < parts:
        warn(
            f"The free cells form {parts:,} separate parts, of which some touch at corners, where "
            "no path passes. If a road or a river is drawn so, set diagonals=True.",
            DataWarning,
        )
