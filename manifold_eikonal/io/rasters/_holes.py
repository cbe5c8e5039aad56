"""Missing cells in a grid: trimming borders, filling holes, and leaving the rest as obstacles."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from manifold_eikonal._core import DataWarning, InputError, warn
from manifold_eikonal.spaces import filled_from_nearest

_MOST_SMOOTHLY_FILLED = 200_000
Mask = NDArray[np.bool_]


def _components(missing: Mask) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    labels = ndimage.label(missing)[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return labels, sizes


def _fill(values: NDArray[np.float64], missing: Mask) -> None:
    """Make each missing cell the mean of its neighbours or, in vast holes, its nearest value."""
    cells = np.flatnonzero(missing)
    if len(cells) > _MOST_SMOOTHLY_FILLED:
        values[missing] = filled_from_nearest(values, np.isnan(values))[missing]
        return
    index = np.array(np.unravel_index(cells, values.shape))
    system, known = sparse.csr_array((len(cells), len(cells))), np.zeros(len(cells))
    for step in np.vstack([np.eye(values.ndim, dtype=int), -np.eye(values.ndim, dtype=int)]):
        beside = np.ravel_multi_index(tuple(index + step[:, None]), values.shape, mode="clip")
        # An obstacle, like the edge of the grid, gives nothing.
        beside = np.where(np.isnan(values.flat[beside]) & ~missing.flat[beside], cells, beside)
        gap = missing.flat[beside]
        known += np.where(gap, 0, values.flat[beside])
        links = (np.ones(gap.sum()), (np.flatnonzero(gap), np.searchsorted(cells, beside[gap])))
        system = system + sparse.eye_array(len(cells)) - sparse.csr_array(links, system.shape)
    values[missing] = spsolve(system.tocsc(), known)


def repair(
    values: NDArray[np.float64], blocked: Mask, max_hole: int | None, kept_axes: int = 0
) -> tuple[NDArray[np.float64], list[int], float]:
    """The grid with NaN only where it is blocked, its first cell's old index, and the share filled.

    Gaps of up to `max_hole` cells are filled, and larger ones become obstacles. The first
    `kept_axes` are not trimmed.
    """
    missing = np.isnan(values) & ~blocked
    if (missing | blocked).all():
        problem = "is blocked, so there is no free space" if blocked.any() else "is missing"
        raise InputError(f"The grid holds no data: every cell {problem}.")
    box = list(ndimage.find_objects((~missing).astype(np.int8))[0])
    for axis, part in enumerate(box):
        if part.stop - part.start < 2 or axis < kept_axes:
            box[axis] = slice(0, values.shape[axis])
    largest = max(9, values.size // 200) if max_hole is None else max_hole
    before, values, missing, blocked = values.shape, *(a[*box] for a in (values, missing, blocked))
    if values.shape != before:
        warn(
            f"Trimmed a no-data border: the grid went from {before} to {values.shape}.", DataWarning
        )
    values = np.where(blocked, np.nan, values)
    holes = missing
    if missing.any():
        labels, sizes = _components(missing)
        # A gap with no data beside it has nothing to be filled from.
        fed = np.bincount(
            labels[ndimage.binary_dilation(~missing & ~blocked)], minlength=len(sizes)
        )
        small = (sizes <= largest) & (sizes > 0) & (fed > 0)
        holes = small[labels]
        if holes.any():
            _fill(values, holes)
            message = (
                f"Filled {holes.sum()} missing cell(s) in {small.sum()} hole(s) by interpolation."
            )
            warn(message, DataWarning)
        if max_hole is None and (missing & ~holes).any():
            warn(
                f"{(missing & ~holes).sum():,} missing cells are obstacles. To fill them by "
                f"interpolation instead, set max_hole={sizes.max()}.",
                DataWarning,
            )
    return values, [int(part.start) for part in box], float(holes.mean())
