"""Grids of metric tensors, from arrays, NumPy's files or NIfTI."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, Manifold
from manifold_eikonal.io._following import grid_manifold
from manifold_eikonal.io._layers import Cleaning, Layer, read_layers
from manifold_eikonal.io.rasters import (
    Placing,
    Raster,
    Reading,
    holds_nifti,
    mask_at,
    open_nifti,
    opened_grid,
)
from manifold_eikonal.spaces import check_grid_shape, tensor_model

_ORDERS = {
    "nifti": "xx,xy,yy,xz,yz,zz",
    "dipy": "xx,xy,yy,xz,yz,zz",
    "fsl": "xx,xy,xz,yy,yz,zz",
    "mrtrix": "xx,yy,zz,xy,xz,yz",
}
_ALONG_VOXELS = ("dipy", "fsl")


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


def _as_metric(grid: Tensor, invert: bool) -> Tensor:
    symmetric = (grid.double() + grid.double().mT) / 2
    return torch.linalg.inv_ex(symmetric)[0] if invert else symmetric


def _checked(tensors: Array, blocked: Array, invert: bool) -> Tensor:
    """The metrics, with NaN at the nodes that are `blocked` or have one."""
    dim, void = tensors.shape[-1], np.isnan(tensors).any((-1, -2))
    if (void & ~blocked).any():
        warn(f"{(void & ~blocked).sum():,} tensor(s) with a NaN are obstacles.", DataWarning)
    if (out := blocked | void).all():
        raise InputError("Every node is blocked, so there is no free space. Check the mask.")
    tensors[out] = np.eye(dim)
    size = np.abs(tensors).max((-1, -2))
    _refuse(~(size < 1e36), tensors, "finite")
    _refuse(np.abs(tensors - tensors.mT).max((-1, -2)) > 1e-4 * size, tensors, "symmetric")
    tensors = (tensors + tensors.mT) / 2
    _refuse(np.linalg.eigvalsh(tensors)[..., 0] <= 1e-12 * size, tensors, "positive definite")
    tensors = np.linalg.inv(tensors) if invert else tensors
    tensors[out] = np.nan
    return torch.from_numpy(tensors)


def _entries(components: Any, raster: Raster) -> Array:
    """`(3, 3)`: which of a file's six components each entry is."""
    assert raster.nifti is not None
    if components is None and not raster.nifti["is_tensor"]:
        raise InputError(
            f"{raster.name} does not say in which order its six components are. Set components= "
            f"to one of {', '.join(_ORDERS)}, or list them, such as {_ORDERS['fsl']}."
        )
    text = (
        components if isinstance(components, str) else ",".join(map(str, components or ["nifti"]))
    )
    names = ["".join(sorted(name)) for name in re.findall(r"\w+", _ORDERS.get(text.lower(), text))]
    if sorted(names) != _ORDERS["fsl"].split(","):
        raise InputError(
            f"components must be one of {', '.join(_ORDERS)}, or a list such as {_ORDERS['fsl']}, "
            f"not {components!r}."
        )
    return np.array([[names.index(min(a, b) + max(a, b)) for b in "xyz"] for a in "xyz"])


def _of_nifti(path: Any, placing: Placing, blocked: Any, components: Any, invert: bool) -> Manifold:
    bands = open_nifti(path)
    if len(bands) != 6 or len(bands[0].shape) != 3:
        raise InputError(
            f"{path} needs six components for each voxel of a volume, not {len(bands)}."
        )
    entries, layer = _entries(components, bands[0]), Layer("tensors", Reading())
    options = Cleaning(nodata=np.nan, max_hole=0, blocked=blocked, window=None, stride=None)
    found = read_layers(bands, [layer] * 6, placing, options)
    tensors, placement = found.values.numpy()[..., entries], found.placement
    if str(components or "dipy").lower() in _ALONG_VOXELS:
        axes = np.array(placement["storage"]["nifti"]["forms"][0])[:3, :3]
        if str(components).lower() == "fsl" and np.linalg.det(axes) > 0:
            axes[:, 0] *= -1
        left, _, right = np.linalg.svd(axes)
        tensors = (left @ right) @ tensors @ (left @ right).T
    metrics = _checked(tensors, np.isnan(tensors).any((-1, -2)), invert)
    # The grid's own coordinates run along its sides.
    sides = torch.tensor(placement.pop("unit"), dtype=torch.float64)
    placement["storage"]["scale"] = 1.0
    return tensor_model(sides.T @ metrics @ sides, **placement)


def _built(
    grid: ArrayLike, placing: Placing, blocked: ArrayLike, components: Any, invert: bool
) -> tuple[Manifold, Callable[[Tensor], Tensor]]:
    """See `Builder`."""
    select = partial(_as_metric, invert=invert)
    if holds_nifti(grid):
        return _of_nifti(grid, placing, blocked, components, invert), select
    tensors = _read(grid)
    out: Array = np.zeros(tensors.shape[:-2], bool)
    if blocked is not None:
        with opened_grid(blocked, Reading(has_spacing=True)) as mask:
            out = mask_at(mask, Raster.of(out), crs=None, indices=[np.arange(n) for n in out.shape])
    facts = {"distance_unit": "that of the tensors' roots times the coordinates'"}
    metrics = _checked(tensors, out, invert)
    return tensor_model(metrics, placing.spacing, placing.origin, facts=facts), select


def from_tensors(
    grid: ArrayLike,
    spacing: ArrayLike = None,
    *,
    origin: ArrayLike = None,
    blocked: ArrayLike = None,
    components: str | Sequence[str] | None = None,
    invert: bool = False,
) -> Manifold:
    """Make a manifold from the metric at each node of a grid.

    A step v is √(vᵀ g v) long, so the metric of a diffusion or conduction tensor is its inverse:
    see `invert`.

    Parameters
    ----------
    grid : array_like (n, m, 2, 2) or (n, m, k, 3, 3), str or path
        Symmetric, positive definite tensors, their `.npy`, or a NIfTI volume of six components.
        Coordinate k runs along axis k. A
        tensor with a NaN is an obstacle. A grid that requires grad is followed,
        and `shortest_path` is differentiable in it.
    spacing : float or sequence, optional
        The step between nodes, for all axes or for each. By default 1.
    origin : float or sequence, optional
        The coordinates of the first node. By default 0.
    blocked : array_like, str or path, optional
        A mask over the nodes that is not 0 at obstacles.
    components : str or sequence of str, optional
        The order of a NIfTI file's six components. A list such as "xx,xy,xz,yy,yz,zz", "nifti" and
        "mrtrix" are along the world's axes. "dipy" and "fsl" are along the voxels' axes, as those
        programs write them. By default "dipy", if the file's intent code states that order.
    invert : bool, default False
        Take the inverse of each tensor as the metric.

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
    return grid_manifold(
        partial(
            _built,
            placing=Placing(spacing, origin),
            blocked=blocked,
            components=components,
            invert=bool(invert),
        ),
        grid,
    )
