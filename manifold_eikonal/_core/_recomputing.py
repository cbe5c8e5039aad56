"""A function of rows whose derivatives of any order take little memory, as they are recomputed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

Rows = Callable[..., tuple[Tensor, ...]]


def _pulled(function: Rows, count: int, *given: Tensor) -> tuple[Tensor, ...]:
    pulled: tuple[Tensor, ...] = torch.func.vjp(function, *given[:count])[1](given[count:])
    return pulled


def _pushed(function: Rows, count: int, *given: Tensor) -> tuple[Tensor, ...]:
    """By two backward passes, as forward mode does not nest."""
    values, pull, *_ = torch.func.vjp(function, *given[:count])
    push = torch.func.vjp(pull, tuple(map(torch.zeros_like, values)))[1]
    return tuple(push(given[count:])[0])


class _InChunks(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(function: Rows, size: int, *rows: Tensor) -> tuple[Tensor, ...]:
        parts = map(function, *(x.split(size) for x in rows))
        return tuple(map(torch.cat, zip(*parts, strict=True)))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.function, context.size, *rows = inputs
        context.save_for_backward(*rows)
        context.save_for_forward(*rows)

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        rows = context.saved_tensors
        pull = partial(_pulled, context.function, len(rows))
        return None, None, *_InChunks.apply(pull, context.size, *rows, *slopes)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        rows = context.saved_tensors
        push = partial(_pushed, context.function, len(rows))
        return _InChunks.apply(push, context.size, *rows, *tangents[2:])


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor, size: int) -> Tensor:
    """`function(x)`, which treats each row alone, for so many rows at a time."""
    if torch.compiler.is_compiling() or len(x) <= size:
        return function(x)
    found: Tensor = _InChunks.apply(lambda some: (function(some),), size, x)[0]
    return found
