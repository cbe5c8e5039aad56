"""The tensors that a function closes over: finding them, and putting copies in their place."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from manifold_eikonal._core import InputError, kept

_IS_TRACKING = ContextVar("is_tracking", default=False)
_DROPOUTS = (functional.dropout, functional.dropout1d, functional.dropout2d, functional.dropout3d)


@contextmanager
def tracking_weights() -> Iterator[None]:
    """Within this, functions use their own tensors, so that results are differentiable in them."""
    token = _IS_TRACKING.set(True)
    try:
        yield
    finally:
        _IS_TRACKING.reset(token)


def is_tracking_weights() -> bool:
    return _IS_TRACKING.get()


def _refuse_training_mode(func: Any, named: dict[str, Any]) -> None:
    if named.get("training") and (
        func is functional.batch_norm or (func in _DROPOUTS and named["p"])
    ):
        raise InputError(
            "The function is random, or mixes the points of a batch: it uses dropout or batch "
            "normalisation in training mode. Call .eval() on the module first."
        )


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, *_: Any, **__: Any) -> Tensor:
    gaps = x1[..., :, None, :] - x2[..., None, :, :]
    gaps = gaps if p == 2 else gaps.abs()
    return gaps.amax(-1) if p == torch.inf else ((gaps**p).sum(-1) + 1e-30) ** (1 / p)


def _or_nan(function: Callable[..., tuple[Tensor, Tensor]]) -> Callable[..., Tensor]:
    def call(*args: Any, **named: Any) -> Tensor:
        result, failed = function(*args, **named)
        failed = failed.reshape(*failed.shape, *[1] * (result.ndim - failed.ndim))
        return result.masked_fill(failed != 0, torch.nan)

    return call


# Torch's own have no second derivative, or raise for all points if one is outside the space.
_STAND_INS: dict[Any, Callable[..., Tensor]] = {
    torch.cdist: _cdist,
    torch.linalg.cholesky: _or_nan(torch.linalg.cholesky_ex),
    torch.linalg.solve: _or_nan(torch.linalg.solve_ex),
    **dict.fromkeys(
        [torch.linalg.inv, torch.inverse, Tensor.inverse], _or_nan(torch.linalg.inv_ex)
    ),
}


class FollowPoints(TorchFunctionMode):
    """Give every tensor in a function the points' dtype and device, after `substitute` has had it.

    A function that closes over float32 weights can then run in float64 without being changed.
    """

    def __init__(self, points: Tensor, substitute: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._dtype, self._device, self._substitute = points.dtype, points.device, substitute
        self._had_grad = torch.is_grad_enabled()

    def _cast(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._cast, value))
        if not isinstance(value, Tensor):
            return value
        value = self._substitute(value)
        dtype = self._dtype if value.is_floating_point() else value.dtype
        is_right = value.dtype == dtype and value.device == self._device
        return value if is_right else value.to(self._device, dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._cast(value) for name, value in (kwargs or {}).items()}
        _refuse_training_mode(func, named)
        if getattr(func, "__name__", "") == "_set_grad_enabled" and not args[0] and self._had_grad:
            # A function under `no_grad` still has its derivatives.
            return None
        return self._cast(_STAND_INS.get(func, func)(*self._cast(args), **named))


def plain(x: Tensor) -> Tensor:
    """Its values, outside autograd and any transform of `torch.func`."""
    return debug_unwrap(x).detach()


def _recorded(function: Callable[[Tensor], Any], x: Tensor) -> tuple[Any, dict[int, Tensor]]:
    """The function's result, and every tensor that it met, by id."""
    met: dict[int, Tensor] = {}

    def record(tensor: Tensor) -> Tensor:
        met[id(tensor)] = tensor
        return tensor.detach() if isinstance(tensor, nn.Parameter) else tensor

    with FollowPoints(x, record):
        return function(x.clone()), met


class Snapshot:
    """A function as it is now: its values at `probes` `(n, dim)`, and copies of its `tensors`.

    One that `is_frozen` cannot change, so its tensors serve as their own copies.
    """

    def __init__(self, function: Callable[[Tensor], Any], probes: Tensor, is_frozen: bool) -> None:
        self._function, self._probes = function, probes
        (self._values, first), (_, second) = (_recorded(function, probes) for _ in range(2))
        # What two calls both meet was made by neither.
        self.tensors = [x for key, x in first.items() if key in second and x.is_floating_point()]
        self._copies = {id(x): plain(x) if is_frozen else plain(x).clone() for x in self.tensors}
        self._moved: dict[tuple[torch.device, torch.dtype], dict[int, Tensor]] = {}

    def substitute_for(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """The copies are moved to each device and dtype once."""
        place = points.device, points.dtype
        moved = kept(self._moved, place, lambda: {k: x.to(*place) for k, x in self._copies.items()})

        def substitute(tensor: Tensor) -> Tensor:
            tensor = moved.get(id(tensor), tensor)
            return tensor.detach() if isinstance(tensor, nn.Parameter) else tensor

        return substitute

    def has_changed(self) -> bool:
        """The values show what no tensor does, such as a change to a Python number."""
        if not all(_agree(plain(x), self._copies[id(x)], 0) for x in self.tensors):
            return True
        values, met = _recorded(self._function, self._probes)
        return not (self._copies.keys() <= met.keys() and _agree(values, self._values, 1e-12))


def _agree(now: Any, before: Tensor, share: float) -> bool:
    if not isinstance(now, Tensor) or now.shape != before.shape:
        return False
    now, before = plain(now).to(before), plain(before)
    if torch.equal(now, before):
        return True
    size = float(before.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(now, before, rtol=0, atol=share * size, equal_nan=True)
