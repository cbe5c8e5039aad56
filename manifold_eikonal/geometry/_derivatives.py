"""Derivatives of functions that act on each point of a batch separately.

Only reverse mode is used: every torch operation supports it, and a second reverse pass over the
pullback gives a Jacobian column for the whole batch at once.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.func import vjp, vmap

PointFunction = Callable[[Tensor], Tensor]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _ordinary(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


@contextmanager
def _full_float32() -> Iterator[None]:
    libraries: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
    backends = [library.matmul for library in libraries]
    reduced = [(b, b.fp32_precision) for b in backends if b.fp32_precision not in ("ieee", "none")]
    for backend, _ in reduced:
        backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        for backend, precision in reduced:
            backend.fp32_precision = precision


def exact_derivatives(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` outside inference mode, autocast and TF32, which lose or spoil derivatives."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        recording = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(recording),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
            _full_float32(),
        ):
            plain: Any = {name: _ordinary(value) for name, value in kwargs.items()}
            return function(*map(_ordinary, args), **plain)

    return wrapper


def _along_axes(push: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor) -> list[Tensor]:
    """Apply `push` to each coordinate direction, and stack each of its results on a last axis."""
    dim = x.shape[-1]
    axes = torch.eye(dim, dtype=x.dtype, device=x.device)
    if dim <= 3 or x.numel() == 0:
        columns = [push(axis.expand_as(x)) for axis in axes]
        return [torch.stack(parts, -1) for parts in zip(*columns, strict=True)]
    return [part.movedim(0, -1) for part in vmap(lambda axis: push(axis.expand_as(x)))(axes)]


def pull_back(function: Callable[..., Tensor], *points: Tensor) -> tuple[Tensor, ...]:
    """The values `(...)` of a scalar function, then its differential in each argument."""
    value, pull, *_ = vjp(function, *points)
    return value, *pull(torch.ones_like(value))


def value_and_jacobian(function: PointFunction, x: Tensor) -> tuple[Tensor, Tensor]:
    value, pull, *_ = vjp(function, x)
    push = vjp(lambda weight: pull(weight)[0], torch.zeros_like(value))[1]
    return value, _along_axes(push, x)[0]


def jacobian(function: PointFunction, x: Tensor) -> Tensor:
    """`(..., *out, dim)` partial derivatives of a function `(..., dim) -> (..., *out)`."""
    return value_and_jacobian(function, x)[1]


class _Untracked(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        return function(*(a.detach() if isinstance(a, Tensor) else a for a in arguments))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.mark_non_differentiable(output)


def without_tracking(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Call `function` on plain tensors, which NumPy can read even inside `torch.func`."""
    result: Tensor = _Untracked.apply(function, *arguments)
    return result


def second_order(function: PointFunction, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian `(..., out, dim)`, and the Hessian `(..., dim, dim)` of `weight · function`."""
    push = vjp(lambda at, by: vjp(function, at)[1](by)[0], x, weight)[1]
    hessian, first = _along_axes(push, x)
    return first, hessian
