"""A user's torch function or module, made safe to call on any points."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from manifold_eikonal._core import InputError, kept
from manifold_eikonal.geometry import jacobian

Role = Literal["immersion", "metric", "constraint", "inside"]
_FOR_ONE_POINT = "If it is written for one point, pass torch.vmap(function)."


class _FollowPoints(TorchFunctionMode):
    """Give every tensor in a function the points' dtype and device, and detach its parameters.

    A function that closes over float32 weights can then run in float64 without being changed.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self._dtype, self._device = points.dtype, points.device

    def _cast(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._cast, value))
        if not isinstance(value, Tensor):
            return value
        if isinstance(value, nn.Parameter):
            value = value.detach()
        return value.to(self._device, self._dtype if value.is_floating_point() else value.dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._cast(value) for name, value in (kwargs or {}).items()}
        return self._cast(func(*self._cast(args), **named))


class _Scripted:
    """A module with TorchScript in it, which `_FollowPoints` cannot see into: it is copied for
    each dtype and device instead."""

    def __init__(self, module: nn.Module) -> None:
        self.original = module
        self._copies: dict[tuple[torch.device, torch.dtype], nn.Module] = {}

    def __call__(self, x: Tensor) -> Any:
        key = (x.device, x.dtype)
        module = kept(self._copies, key, lambda: _frozen(self.original).to(*key))
        # Its fused kernels have no second derivatives.
        with torch.jit.optimized_execution(False):
            return module(x)


def _frozen(function: Any) -> Any:
    """A copy of a module, or of a module's method, in evaluation mode and with fixed weights."""
    with torch.no_grad():
        function = copy.deepcopy(function)
    for weight in getattr(function, "__self__", function).eval().parameters():
        weight.requires_grad_(False)
    return function


class UserFunction:
    """Calls a function on a flat batch `(n, dim)`, and gives back the batch's own shape."""

    def __init__(self, function: Callable[..., Any], role: Role) -> None:
        if not callable(function):
            raise InputError(f"Expected a torch function or module, not {type(function).__name__}.")
        if isinstance(getattr(function, "__self__", function), nn.Module):
            function = _frozen(function)
        if isinstance(function, nn.Module) and any(
            isinstance(part, torch.jit.ScriptModule) for part in function.modules()
        ):
            function = _Scripted(function)
        self._function, self._role = function, role
        self._shape: torch.Size | None = None

    @property
    def given(self) -> Callable[..., Any]:
        return self._function.original if isinstance(self._function, _Scripted) else self._function

    def _value(self, flat: Tensor) -> Tensor:
        with nullcontext() if isinstance(self._function, _Scripted) else _FollowPoints(flat):
            value = self._function(flat)
        if not isinstance(value, Tensor):
            raise InputError(
                f"The function returned {type(value).__name__}; it must return a tensor."
            )
        if value.dtype == torch.bool:
            raise InputError(
                f"The function for {self._role} returned booleans, but its derivative is needed. "
                "Return a difference: b - a in place of a < b or a == b."
            )
        return value.to(flat)

    def __call__(self, x: Tensor) -> Tensor:
        if x.numel() == 0 and self._shape is not None:
            # Few functions are written for an empty batch.
            return x[..., 0].reshape(*x.shape[:-1], *[1] * len(self._shape)) * x.new_ones(
                self._shape
            )
        value = self._shaped(x)
        self._shape = value.shape[x.ndim - 1 :]
        return value

    def _shaped(self, x: Tensor) -> Tensor:
        dim = x.shape[-1]
        flat = x.reshape(-1, dim)
        value, count = self._value(flat), len(flat)
        if self._role == "metric":
            if value.shape not in ((dim, dim), (count, dim, dim)):
                raise _wrong_shape(flat, value, f"({count}, {dim}, {dim})")
            return value.expand(count, dim, dim).reshape(*x.shape, dim)
        size, is_batch = value.shape[1:].numel(), value.shape[:1] == (count,)
        if self._role == "immersion" and not (is_batch and value.ndim > 1 and size >= dim):
            raise _wrong_shape(flat, value, f"({count}, ambient) with ambient >= {dim}")
        if not is_batch:
            raise _wrong_shape(flat, value, f"({count},) or ({count}, k)")
        return value.reshape(*x.shape[:-1], size)

    def check(self, x: Tensor) -> None:
        """Require it to treat each of the points `(n, dim)` alone, and to have a derivative."""
        try:
            together, apart, turned = self(x), self(x[:-3]), self(x.flip(0)).flip(0)
            jacobian(self, x)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The function fails on points of shape {tuple(x.shape)}: {error}\nIt must take a "
                "batch of points, and use only torch operations so that it can be differentiated. "
                + _FOR_ONE_POINT
            ) from error
        size = float(together.nan_to_num(0, 0, 0).abs().max())
        agree = partial(torch.allclose, rtol=1e-5, atol=1e-5 * size, equal_nan=True)
        if not agree(together[:-3], apart):
            raise InputError(
                "The function is random, or mixes the points of a batch. If it uses dropout or "
                "batch normalisation, call .eval() on the module first."
            )
        if not agree(together, turned):
            raise InputError(
                "The function's result depends on the order of a batch: it is given many points at "
                f"once, so read coordinates as x[..., k]. {_FOR_ONE_POINT}"
            )


def _wrong_shape(x: Tensor, value: Tensor, wanted: str) -> InputError:
    return InputError(
        f"For points of shape {tuple(x.shape)} the function returned {tuple(value.shape)}, not "
        f"{wanted}. Read coordinates as x[..., k] and stack results on the last axis. "
        + _FOR_ONE_POINT
    )
