"""Sources and targets in the forms that users give them: points, vertex numbers or a mask."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, Space, as_tensor
from manifold_eikonal.nearest._storage import input_nodes


def _kind_of(values: Any) -> str:
    """NumPy's letter for the type of the values."""
    if isinstance(values, Tensor):
        return "b" if values.dtype == torch.bool else "f" if values.is_floating_point() else "i"
    try:
        return str(np.asarray(values).dtype.kind)
    except (TypeError, ValueError, RuntimeError):
        return "f"


def _are_numbers(space: Space, values: Tensor, name: str) -> bool:
    """Whether a list of whole numbers names vertices, rather than being one point."""
    if len(values) != space.dim or not space.points.admits(values):
        return True
    if len(values.unique()) < len(values) or values.min() < 0:
        return False
    warn(
        f"{name} {values.long().tolist()} are read as vertex numbers. If they are one point, give "
        "them as floats.",
        DataWarning,
    )
    return True


def _numbered(space: Space, numbers: Tensor, name: str) -> Tensor:
    nodes = space.nodes.points()
    if (wrong := (numbers < 0) | (numbers >= len(nodes))).any():
        raise InputError(
            f"{name}: {numbers[wrong][0]:.0f} is no vertex. They are numbered from 0 to "
            f"{len(nodes) - 1}."
        )
    return nodes[numbers.long().cpu()].to(numbers.device)


def _masked(space: Space, mask: Tensor, name: str) -> Tensor:
    nodes = input_nodes(space)
    if mask.shape != nodes.shape[:-1]:
        raise InputError(
            f"{name} is a mask of shape {tuple(mask.shape)}, but it needs the input's, "
            f"{tuple(nodes.shape[:-1])}."
        )
    return nodes[mask.bool().cpu()].to(mask.device)


def places_of(space: Space, given: ArrayLike, name: str) -> Tensor:
    """`(..., dim)` checked points. A mask gives its nodes row by row."""
    given = space.domain.as_rows(given)
    kind, values = _kind_of(given), as_tensor(given, name).detach()
    if kind == "b":
        values = _masked(space, values, name)
    elif kind in "iu" and space.nodes.numbered and values.ndim <= 1:
        if _are_numbers(space, values.reshape(-1), name):
            values = _numbered(space, values, name)
    elif values.ndim and values.shape[-1] != space.dim and set(values.unique().tolist()) == {0, 1}:
        raise InputError(f"{name} looks like a mask. Give it as booleans, such as mask != 0.")
    return space.points.checked(values, name)


def checked_offsets(offsets: ArrayLike, count: int) -> Tensor:
    values = as_tensor(0.0 if offsets is None else offsets, "offsets").detach().cpu().double()
    if values.numel() not in (1, count) or not values.isfinite().all():
        raise InputError(f"offsets must be one finite number, or {count} of them, one a source.")
    return values.reshape(-1).expand(count).clone()
