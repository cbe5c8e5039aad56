"""Turning what users pass into checked tensors and numbers."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import InputError, without_tracking

ArrayLike = Any


def _is_rotation(value: object) -> bool:
    """SciPy's, which stands for its matrices."""
    return hasattr(type(value), "as_matrix")


def as_tensor(values: ArrayLike, name: str) -> Tensor:
    """Floating-point tensors and arrays keep their type; lists and integers become float64."""
    if not isinstance(values, Tensor):
        values = values.as_matrix() if _is_rotation(values) else values
        is_list = isinstance(values, list | tuple)
        if is_list and any(isinstance(v, Tensor) or _is_rotation(v) for v in values):
            return torch.stack(common_type(*(as_tensor(v, name) for v in values)))
        try:
            array = np.asarray(values)
            if array.dtype.kind == "c" or values is None:
                raise TypeError
            kind = np.float32 if array.dtype == np.float32 else np.float64
            values = torch.from_numpy(np.array(array, dtype=kind, order="C"))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a rectangular array of real numbers.") from None
    if values.dtype in (torch.float16, torch.bfloat16) or values.is_complex():
        raise InputError(f"{name} is {values.dtype}; convert it to float32 or float64.")
    return values if values.is_floating_point() else values.double()


def common_type(*tensors: Tensor) -> list[Tensor]:
    """The tensors in their widest dtype, on the accelerator if one of them is there."""
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32
    device = next((t.device for t in tensors if t.device.type != "cpu"), tensors[0].device)
    return [t.to(device, dtype) for t in tensors]


def flat_batch(*points: Tensor) -> tuple[torch.Size, list[Tensor]]:
    """Broadcast `(..., dim)` tensors together; return the batch shape and `(n, dim)` tensors."""
    try:
        together = torch.broadcast_tensors(*common_type(*points))
    except RuntimeError:
        shapes = " and ".join(str(tuple(x.shape)) for x in points)
        raise InputError(
            f"Shapes {shapes} do not broadcast. Give as many of each, or use cdist for all pairs."
        ) from None
    return together[0].shape[:-1], [x.reshape(-1, x.shape[-1]) for x in together]


def whole_number(value: Any, name: str, least: int = 1, most: int = 10**9) -> int:
    """A count, which may be typed as 1e4."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is {int(value)}, and the limit is {most}.")
    return int(value)


def abridged(words: list[str]) -> list[str]:
    return words if len(words) <= 32 else [*words[:4], "...", words[-1]]


def show_point(point: Tensor) -> str:
    values = [f"{value:.9g}" for value in without_tracking(Tensor.tolist, point)]
    return f"({', '.join(abridged(values))})"


def per_axis(values: ArrayLike, dim: int, name: str, default: float, of: str = "axis") -> Tensor:
    """`(dim,)` float64 numbers from None, one number, or one for each axis."""
    numbers = as_tensor(default if values is None else values, name).to("cpu", torch.float64)
    if numbers.shape not in ((), (1,), (dim,)) or not numbers.isfinite().all():
        raise InputError(f"{name} must be one finite number, or {dim} of them, one for each {of}.")
    return numbers.expand(dim).clone()


def checked_steps(spacing: ArrayLike, origin: ArrayLike, dim: int) -> tuple[Tensor, Tensor]:
    """The spacing and the origin `(dim,)` of a grid; by default 1 and 0."""
    steps = per_axis(spacing, dim, "spacing", default=1.0)
    if not (steps > 0).all():
        raise InputError(f"spacing must be positive, not {steps.tolist()}.")
    return steps, per_axis(origin, dim, "origin", default=0.0)
