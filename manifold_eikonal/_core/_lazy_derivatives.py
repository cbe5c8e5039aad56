"""Derivatives that cost nothing until they are asked for: worked out late, warned of or refused.

All work under autograd and under `torch.func`, in reverse and in forward mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core._errors import InputError

Action = Callable[[], None]


class LinearMap(NamedTuple):
    """A matrix that is known by what it and its transpose do to plain tensors."""

    apply: Callable[[Tensor], Tensor]
    transposed: Callable[[Tensor], Tensor]
    input_shape: torch.Size
    output_shape: torch.Size


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(boxed: Callable[[], LinearMap], x: Tensor) -> Tensor:
        matrix = boxed()
        return matrix.apply(x.detach()).to(x) if x.any() else x.new_zeros(matrix.output_shape)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.matrix = inputs[0]()

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[None, Tensor]:
        apply, transposed, inputs, outputs = context.matrix
        return None, lazy_product(LinearMap(transposed, apply, outputs, inputs), slope)

    @staticmethod
    def jvp(context: Any, _: None, tangent: Tensor) -> Tensor:
        return lazy_product(context.matrix, tangent)

    @staticmethod
    def vmap(info: Any, in_dims: Any, boxed: Any, x: Tensor) -> tuple[Tensor, int]:
        return torch.stack([lazy_product(boxed(), one) for one in x.unbind(in_dims[1])]), 0


def lazy_product(matrix: LinearMap, x: Tensor) -> Tensor:
    """The product, differentiable to any order in `x`. The matrix is never used on zeros."""
    # In a closure, so that the transforms do not look into it.
    product: Tensor = _Linear.apply(lambda: matrix, x)
    return product


class _Tripwire(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(action: Action, *tensors: Tensor) -> Tensor:
        return torch.zeros((), device="cpu")

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.action, context.count = inputs[0], len(inputs)

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[None, ...]:
        context.action()
        return (None,) * context.count

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Tensor:
        context.action()
        return torch.zeros((), device="cpu")


def on_derivative(value: Tensor, action: Action, *tensors: Tensor) -> Tensor:
    """The same `value`. Asking for its derivative in any of the `tensors` calls `action`."""
    zero: Tensor = _Tripwire.apply(action, *tensors)
    return value + zero


class _WatchedGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, action: Action, *tensors: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.action = inputs[1]
        context.save_for_backward(*inputs[2:])
        context.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            slope = on_derivative(slope, context.action, *context.saved_tensors)
        return slope, *[None] * (len(context.needs_input_grad) - 1)

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return on_derivative(tangent, context.action, *context.saved_tensors)


def on_second_derivative(value: Tensor, action: Action, *tensors: Tensor) -> Tensor:
    """As `on_derivative`, for the derivative of any gradient of `value`."""
    watched: Tensor = _WatchedGradient.apply(value, action, *tensors)
    return watched


def refusal(message: str) -> Action:
    def refuse() -> None:
        raise InputError(message)

    return refuse
