"""Missing cells in a grid: trimming borders and filling holes."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from manifold_eikonal._errors import DataWarning, InputError, warn

_MOST_SMOOTHLY_FILLED = 200_000
Mask = NDArray[np.bool_]


def _components(missing: Mask) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    labels = ndimage.label(missing)[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return labels, sizes


def _without_border(missing: Mask, largest: int) -> tuple[slice, ...]:
    """The box left after peeling off sides until no large gap reaches the edge."""
    full = ndimage.find_objects((~missing).astype(np.int8))[0]
    labels, sizes = _components(missing)
    on_edge = np.zeros(len(sizes), bool)
    for axis in range(missing.ndim):
        on_edge[labels.take([0, -1], axis)] = True
    border = (on_edge & (sizes > largest))[labels]
    box = list(full)
    while min(part.stop - part.start for part in box) > 2:
        view = border[tuple(box)]
        share, axis, end = max(
            (np.moveaxis(view, axis, 0)[end].mean(), axis, end)
            for axis in range(view.ndim)
            for end in (0, -1)
        )
        if share == 0:
            break
        box[axis] = slice(box[axis].start + (end == 0), box[axis].stop - (end == -1))
    # A deep notch is a hole, not a border: trimming it would throw the data away.
    return tuple(box) if (~missing[tuple(box)]).sum() >= 0.4 * (~missing).sum() else tuple(full)


def _fill(values: NDArray[np.float64], missing: Mask) -> None:
    """Make each missing cell the mean of its neighbours or, in vast holes, its nearest value."""
    cells = np.flatnonzero(missing)
    if len(cells) > _MOST_SMOOTHLY_FILLED:
        nearest = ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        values[missing] = values[tuple(nearest[:, missing])]
        return
    index = np.array(np.unravel_index(cells, values.shape))
    system, known = sparse.csr_array((len(cells), len(cells))), np.zeros(len(cells))
    for step in np.vstack([np.eye(values.ndim, dtype=int), -np.eye(values.ndim, dtype=int)]):
        beside = np.ravel_multi_index(tuple(index + step[:, None]), values.shape, mode="clip")
        gap = missing.flat[beside]
        known += np.where(gap, 0, values.flat[beside])
        links = (np.ones(gap.sum()), (np.flatnonzero(gap), np.searchsorted(cells, beside[gap])))
        system = system + sparse.eye_array(len(cells)) - sparse.csr_array(links, system.shape)
    values[missing] = spsolve(system.tocsc(), known)


def repair(
    values: NDArray[np.float64], max_hole: int | None
) -> tuple[NDArray[np.float64], list[int]]:
    """The grid without NaN, and the index in the original of its first cell."""
    missing = np.isnan(values)
    if not missing.any():
        return values, [0] * values.ndim
    if missing.all():
        raise InputError("The grid holds no data: every cell is missing.")
    small = max(9, values.size // 200)
    box = _without_border(missing, small if max_hole is None else max_hole)
    corner = [int(part.start) for part in box]
    if values[box].shape != values.shape:
        message = (
            f"Trimmed a no-data border: the grid went from {values.shape} to {values[box].shape}."
        )
        warn(message, DataWarning)
    values, missing = values[box].copy(), missing[box]
    if missing.any():
        labels, sizes = _components(missing)
        if sizes.max() > (small if max_hole is None else max_hole):
            cell = tuple((np.argwhere(labels == sizes.argmax())[0] + corner).tolist())
            raise InputError(
                f"The grid has a hole of {sizes.max()} cells, starting at cell {cell}. To fill it "
                f"by interpolation, set max_hole={sizes.max()} "
                "(manifold.max_hole on the command line)."
            )
        _fill(values, missing)
        message = (
            f"Filled {missing.sum()} missing cell(s) in {len(sizes) - 1} hole(s) by interpolation."
        )
        warn(message, DataWarning)
    return values, corner
