"""Derivatives of functions that act on each point of a batch separately.

Only reverse mode is used: every torch operation supports it, and a second reverse pass over the
pullback gives a Jacobian column for the whole batch at once.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import vjp, vmap

PointFunction = Callable[[Tensor], Tensor]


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


def value_and_jacobian(
    function: Callable[[Tensor], Any], x: Tensor, has_more: bool = False
) -> tuple[Tensor, ...]:
    """If the function `has_more` than a value to give, that comes last."""
    value, pull, *more = vjp(function, x, has_aux=has_more)
    push = vjp(lambda weight: pull(weight)[0], torch.zeros_like(value))[1]
    return value, _along_axes(push, x)[0], *more


def value_and_gradients(function: PointFunction, x: Tensor) -> tuple[Tensor, Tensor]:
    """As `value_and_jacobian`, a row at a time, for a function with few values `(..., k)`."""
    value, pull, *_ = vjp(function, x)
    return value, _along_axes(pull, value)[0].mT


def jacobian(function: PointFunction, x: Tensor) -> Tensor:
    """`(..., *out, dim)` partial derivatives of a function `(..., dim) -> (..., *out)`."""
    return value_and_jacobian(function, x)[1]


def second_order(function: PointFunction, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian `(..., out, dim)`, and the Hessian `(..., dim, dim)` of `weight · function`."""
    push = vjp(lambda at, by: vjp(function, at)[1](by)[0], x, weight)[1]
    hessian, first = _along_axes(push, x)
    return first, hessian


def value_and_differences(
    function: PointFunction, x: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """As `value_and_jacobian` for a function `(..., dim) -> (..., out)`, by forward differences of
    `steps` `(..., dim)`: in one call, and with no backward pass."""
    axes = torch.eye(x.shape[-1] + 1, dtype=x.dtype, device=x.device)[:, 1:]
    values = function(x[..., None, :] + axes * steps[..., None, :])
    return values[..., 0, :], ((values[..., 1:, :] - values[..., :1, :]) / steps[..., None]).mT


def push_forward(function: PointFunction, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """The value, and its derivative along `v`. Torch's forward mode is not safe in threads."""
    value, pull, *_ = vjp(function, x)
    return value, vjp(lambda weight: pull(weight)[0], torch.zeros_like(value))[1](v)[0]
