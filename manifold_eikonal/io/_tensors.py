"""Grids of metric tensors, from arrays or NumPy's files."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, Manifold
from manifold_eikonal.io._following import grid_manifold
from manifold_eikonal.io.rasters import Raster, Reading, mask_at, opened_grid
from manifold_eikonal.spaces import check_grid_shape, tensor_model


def _refuse(wrong: Array, tensors: Array, fault: str) -> None:
    if wrong.any():
        node = tuple(np.argwhere(wrong)[0].tolist())
        raise InputError(
            f"The tensor at node {node}, {tensors[node].tolist()}, is not {fault} "
            f"({wrong.sum():,} in all). Correct it, or leave such nodes out with blocked=."
        )


def _read(grid: ArrayLike) -> Array:
    with opened_grid(grid, Reading()) as raster:
        dim = len(raster.shape) - 2
        if dim not in (2, 3) or raster.shape[dim:] != (dim, dim):
            raise InputError(
                f"The grid has shape {raster.shape}; it needs (n, m, 2, 2) or (n, m, k, 3, 3)."
            )
        check_grid_shape(raster.shape[:dim], (2, 3))
        cells = raster.read((slice(None),) * (dim + 2))
    if cells.dtype.kind not in "fiu":
        raise InputError(f"The grid holds {cells.dtype}; it needs real numbers.")
    tensors: Array = np.ma.filled(cells.astype(np.float64), np.nan)
    return tensors


def _symmetric(grid: Tensor) -> Tensor:
    return (grid.double() + grid.double().mT) / 2


def _built(
    grid: ArrayLike, spacing: ArrayLike, origin: ArrayLike, blocked: ArrayLike
) -> tuple[Manifold, Callable[[Tensor], Tensor]]:
    """See `Builder`."""
    tensors = _read(grid)
    dim, void = tensors.shape[-1], np.isnan(tensors).any((-1, -2))
    out = np.zeros_like(void)
    if blocked is not None:
        with opened_grid(blocked, Reading(has_spacing=True)) as mask:
            out = mask_at(
                mask, Raster.of(void), crs=None, indices=[np.arange(n) for n in void.shape]
            )
    if (void & ~out).any():
        warn(f"{(void & ~out).sum():,} tensor(s) with a NaN are obstacles.", DataWarning)
    if (out := out | void).all():
        raise InputError("Every node is blocked, so there is no free space. Check the mask.")
    tensors[out] = np.eye(dim)
    size = np.abs(tensors).max((-1, -2))
    _refuse(~(size < 1e36), tensors, "finite")
    _refuse(np.abs(tensors - tensors.mT).max((-1, -2)) > 1e-4 * size, tensors, "symmetric")
    tensors = (tensors + tensors.mT) / 2
    _refuse(np.linalg.eigvalsh(tensors)[..., 0] <= 1e-12 * size, tensors, "positive definite")
    tensors[out] = np.nan
    return tensor_model(torch.from_numpy(tensors), spacing, origin, limited=True), _symmetric


def from_tensors(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    blocked: ArrayLike = None,
) -> Manifold:
    """Make a manifold from the metric at each node of a grid.

    A step v is √(vᵀ g v) long, so the metric of a diffusion or conduction tensor is its inverse.

    Parameters
    ----------
    grid : array_like (n, m, 2, 2) or (n, m, k, 3, 3), str or path
        Symmetric, positive definite tensors, or their `.npy`. Coordinate k runs along axis k. A
        tensor with a NaN is an obstacle. A grid that requires grad is followed,
        and `shortest_path` is differentiable in it.
    spacing : float or sequence, optional
        The step between nodes, for all axes or for each. By default 1.
    origin : float or sequence, optional
        The coordinates of the first node. By default 0.
    blocked : array_like, str or path, optional
        A mask over the nodes that is not 0 at obstacles.

    Returns
    -------
    Manifold
        Its points are the grid's coordinates.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> tensors = np.broadcast_to(np.diag([9.0, 16.0]), (5, 5, 2, 2))
    >>> stretched = me.from_tensors(tensors, spacing=0.25)
    >>> round(float(me.shortest_path(stretched, [0, 0], [1, 1]).length), 4)
    5.0
    """
    return grid_manifold(partial(_built, spacing=spacing, origin=origin, blocked=blocked), grid)
