"""A user's torch function or module, made safe to call on any points."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from manifold_eikonal._core import InputError, in_plain_mode, kept
from manifold_eikonal.geometry import jacobian
from manifold_eikonal.spaces.charts.code._capture import (
    FollowPoints,
    Snapshot,
    is_tracking_weights,
    plain,
)

Role = Literal["immersion", "metric", "constraint", "inside", "cost"]
_PROBES = 32
_FOR_ONE_POINT = "If it is written for one point, pass torch.vmap(function)."


class _Scripted:
    """A module with TorchScript in it, which `FollowPoints` cannot see into: it is copied for
    each dtype and device instead."""

    def __init__(self, module: nn.Module) -> None:
        self._original, self._frozen = module, _frozen(module)
        self.tensors = list(module.state_dict(keep_vars=True).values())
        self._copies: dict[tuple[torch.device, torch.dtype], nn.Module] = {}

    def has_changed(self) -> bool:
        now, before = (module.state_dict().values() for module in (self._original, self._frozen))
        return not all(torch.equal(a.to(b), b) for a, b in zip(now, before, strict=True))

    def __call__(self, arguments: Sequence[Tensor], is_tracked: bool) -> Any:
        key = (arguments[0].device, arguments[0].dtype)
        if is_tracked:
            module = self._original
            arguments = [x.to(next(module.parameters(), x)) for x in arguments]
        else:
            module = kept(self._copies, key, lambda: _frozen(self._frozen).to(*key))
        # Its fused kernels have no second derivatives.
        with torch.jit.optimized_execution(False):
            return module(*arguments)


def _frozen(function: Any) -> Any:
    """A copy of a module, or of a module's method, in evaluation mode and with fixed weights."""
    with torch.no_grad():
        function = copy.deepcopy(function)
    for weight in getattr(function, "__self__", function).eval().parameters():
        weight.requires_grad_(False)
    return function


class UserFunction:
    """Calls a function on a flat batch `(n, dim)`, and gives back the batch's own shape."""

    def __init__(self, function: Callable[..., Any], role: Role, trainable: bool = False) -> None:
        if not callable(function):
            raise InputError(f"Expected a torch function or module, not {type(function).__name__}.")
        is_module = isinstance(getattr(function, "__self__", function), nn.Module)
        self.is_frozen = is_module and not trainable
        self.given = _frozen(function) if self.is_frozen else function
        self._role, self._scripted = role, None
        if isinstance(self.given, nn.Module) and any(
            isinstance(part, torch.jit.ScriptModule) for part in self.given.modules()
        ):
            self._scripted = _Scripted(self.given)
        self._shape: torch.Size | None = None
        # Taken at the first call: while it is being unpickled, a function may not work yet.
        self._snapshots: dict[None, Snapshot] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_snapshots": {}}

    @property
    def _watched(self) -> _Scripted | Snapshot | None:
        return None if self.is_frozen else self._scripted or self._snapshots.get(None)

    @property
    def tensors(self) -> list[Tensor]:
        """Those that it closes over, unless it is frozen."""
        return [] if self._watched is None else self._watched.tensors

    def has_changed(self) -> bool:
        return self._watched is not None and in_plain_mode(self._watched.has_changed)

    def _arguments(self, flat: Tensor) -> Sequence[Tensor]:
        """A cost takes points and velocities, which come side by side."""
        return flat.chunk(2, 1) if self._role == "cost" else [flat]

    def _applied(self, flat: Tensor) -> Any:
        return self.given(*self._arguments(flat))

    def _snapshot(self, flat: Tensor) -> Snapshot:
        def taken() -> Snapshot:
            probes = plain(flat).reshape(-1, flat.shape[1])[:_PROBES].to("cpu", torch.float64)
            return Snapshot(self._applied, probes.clone(), self.is_frozen)

        return kept(self._snapshots, None, taken)

    def _called(self, flat: Tensor) -> Any:
        is_tracked = is_tracking_weights() and not self.is_frozen
        if self._scripted is not None:
            return self._scripted(self._arguments(flat), is_tracked)
        copies = self._snapshot(flat).substitute_for(flat)
        with FollowPoints(flat, (lambda tensor: tensor) if is_tracked else copies):
            return self._applied(flat)

    def _value(self, flat: Tensor) -> Tensor:
        value = self._called(flat)
        if not isinstance(value, Tensor):
            raise InputError(
                f"The function returned {type(value).__name__}; it must return a tensor. Wrap it "
                "to pick the one that you mean, as in lambda z: decoder(z)[0] for a tuple."
            )
        if value.dtype == torch.bool:
            raise InputError(
                f"The function for {self._role} returned booleans, but its derivative is needed. "
                "Return a difference: b - a in place of a < b or a == b."
            )
        if value.is_complex() and self._role in ("immersion", "constraint"):
            value = torch.stack([value.real, value.imag], -1)
        elif value.is_complex():
            raise InputError(f"The {self._role} is complex. Return its real part, with .real.")
        return value.to(flat)

    def __call__(self, x: Tensor) -> Tensor:
        if self._shape is not None and not torch.compiler.is_exporting() and x.numel() == 0:
            # Few functions are written for an empty batch.
            return x[..., 0].reshape(*x.shape[:-1], *[1] * len(self._shape)) * x.new_ones(
                self._shape
            )
        value = self._shaped(x)
        self._shape = value.shape[x.ndim - 1 :]
        return value

    def _is_one_matrix(self, flat: Tensor, value: Tensor) -> bool:
        """A batch of `dim` diagonals has the same shape, so another batch must tell."""
        dim = flat.shape[1]
        if value.shape != (dim, dim):
            return False
        if self._shape is not None:
            return len(self._shape) == 2
        return len(flat) != dim or self._value(torch.cat([flat, flat])).shape == (dim, dim)

    def _shaped(self, x: Tensor) -> Tensor:
        dim = x.shape[-1]
        flat = x.reshape(-1, dim)
        value, count = self._value(flat), flat.shape[0]
        if self._role == "metric":
            if value.shape == (count, dim, dim) or self._is_one_matrix(flat, value):
                return value.expand(count, dim, dim).reshape(*x.shape, dim)
            if value.shape not in ((count,), (count, 1), (count, dim)):
                wanted = (
                    f"({count}, {dim}, {dim}), a diagonal ({count}, {dim}) or a factor ({count},)"
                )
                raise _wrong_shape(flat, value, wanted)
            return value.reshape(*x.shape[:-1], 1 if value.ndim == 1 else value.size(1))
        size, is_batch = value.shape[1:].numel(), value.shape[:1] == (count,)
        if self._role == "immersion" and not (is_batch and value.ndim > 1 and size >= dim):
            raise _wrong_shape(flat, value, f"({count}, ambient) with ambient >= {dim}")
        if self._role == "cost" and not (is_batch and size == 1):
            raise _wrong_shape(flat[:, : dim // 2], value, f"({count},)")
        if not is_batch:
            raise _wrong_shape(flat, value, f"({count},) or ({count}, k)")
        return value.reshape(*x.shape[:-1], size)

    def check(self, x: Tensor) -> None:
        """Require it to treat each of the points `(n, dim)` alone, and to have a derivative."""
        try:
            together, apart, turned = self(x), self(x[:-3]), self(x.flip(0)).flip(0)
            slopes = jacobian(self, x)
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
        change = (self(x.lerp(x.flip(0), 1e-3)) - together).nan_to_num(0, 0, 0).abs().flatten(1)
        # A function of steps has no slopes either, but seldom changes over so short a way.
        if not slopes.any() and (change.amax(1) > 1e-9 * size).double().mean() > 0.5:
            raise InputError(
                "The function changes from point to point, but has no derivative. Take .detach(), "
                ".data and NumPy out of it."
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
