"""Finding the cells that hold no data, before any scale or offset changes their marker."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import per_axis
from manifold_eikonal.io.rasters._raster import Raster

_USUAL = (-9999, -32767, -32768, -99999, -999999, -(2**31), 32767, 65535, 2**31 - 1, 2**32 - 1)
_VAST = 1e30


def _marked(values: Array, marker: float) -> Array:
    # A marker may have passed through float32, and a vast one is often typed with fewer digits.
    rounding = abs(marker) * (1e-4 if abs(marker) >= _VAST else 1.2e-7)
    marked: Array = (values >= marker - rounding) & (values <= marker + rounding)
    return marked


def _untagged(values: Array) -> Array:
    """A usual marker is data too if real values lie near it, as on the sea floor."""
    void = (np.abs(values) >= 0.999 * _VAST) & (values != np.inf)
    usual = np.isin(values, _USUAL)
    if usual.any():
        others = values[~(usual | void | np.isnan(values))]
        for marker in np.unique(values[usual]):
            if not (others / marker > 0.9).any():
                void |= values == marker
    if void.any():
        warn(
            f"Took {values[void][0]:g} to mean no data, in {void.sum():,} cell(s). Set nodata to "
            "choose the marker.",
            DataWarning,
        )
    marked: Array = void
    return marked


def refuse_cells(wrong: Array, values: Array, rule: str, starts: Sequence[Array]) -> None:
    """`starts` holds the stored index of each cell that was read, for each axis."""
    if wrong.any():
        cell = tuple(np.argwhere(wrong)[0])
        stored = tuple(int(index[k]) for index, k in zip(starts, cell, strict=True))
        raise InputError(
            f"Grid cell {stored} is {values[cell]:g}, but values {rule}. Correct it, or set "
            "nodata to that value if it marks a gap."
        )


def values_of(raster: Raster, cells: Any, nodata: float | None) -> Array:
    """Float64 values, with NaN in the voids."""
    if cells.dtype.kind not in "fiu":
        raise InputError(f"The grid holds {cells.dtype}; it needs real numbers.")
    with np.errstate(all="ignore"):
        values = np.array(np.ma.getdata(cells), dtype=np.float64)
        values[np.ma.getmaskarray(cells)] = np.nan
        values[(values < raster.valid[0]) | (values > raster.valid[1])] = np.nan
        for marker in raster.voids:
            values[_marked(values, marker)] = np.nan
        if nodata is None:
            void = _untagged(values)
        elif isinstance(nodata, float) and not np.isfinite(nodata):
            void = values == nodata
        else:
            marker = float(per_axis(nodata, dim=1, name="nodata", default=0))
            void = _marked(values, marker)
            if not void.any() and (raster.scale, raster.offset) != (1, 0):
                void = _marked(values * raster.scale + raster.offset, marker)
        values[void] = np.nan
        values *= raster.scale
        values += raster.offset
    return values
