"""Derivatives that cost nothing until they are asked for: worked out late, warned of or refused.

All work under autograd and under `torch.func`, in reverse and in forward mode.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core._errors import InputError

Action = Callable[[], None]


@dataclass
class LateRefusal:
    """An `Action` for a result that may never be used. Forward mode takes the derivatives of all
    results, so there it gives NaN in place of the error."""

    message: str

    def __call__(self) -> None:
        raise InputError(self.message)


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
    """A zero whose derivatives are zeros too, up to that of its `order`, which calls the action."""

    generate_vmap_rule = True

    @staticmethod
    def forward(action: Action, order: int, *tensors: Tensor) -> Tensor:
        return torch.zeros((), device="cpu")

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.action, context.order, context.count = inputs[0], inputs[1], len(inputs)
        if context.order > 1:
            context.save_for_backward(*inputs[2:])
            context.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        if context.order == 1:
            context.action()
        if context.order == 1 or not torch.is_grad_enabled():
            return (None,) * context.count
        zero = _Tripwire.apply(context.action, context.order - 1, *context.saved_tensors)
        return None, None, *(torch.zeros_like(x) + zero for x in context.saved_tensors)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Tensor:
        if context.order > 1:
            zero: Tensor = _Tripwire.apply(
                context.action, context.order - 1, *context.saved_tensors
            )
            return zero
        if isinstance(context.action, LateRefusal):
            return torch.full((), torch.nan, device="cpu")
        context.action()
        return torch.zeros((), device="cpu")


def on_derivative(value: Tensor, action: Action, *tensors: Tensor, order: int = 1) -> Tensor:
    """The same `value`, whose derivative of that `order` in the `tensors` calls `action`."""
    zero: Tensor = _Tripwire.apply(action, order, *tensors)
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


class _BorrowedGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.function = inputs[1]
        context.save_for_backward(*inputs[2:])
        context.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return slope, *[None] * (len(context.needs_input_grad) - 1)
        return None, None, *torch.func.vjp(context.function, *context.saved_tensors)[1](slope)

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return tangent.clone()


def with_gradient_of(value: Tensor, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """The same `value`. A gradient that may be differentiated again is that of
    `function(*tensors)`, a slower way to the same value."""
    borrowed: Tensor = _BorrowedGradient.apply(value, function, *tensors)
    return borrowed


def refusal(message: str) -> Action:
    def refuse() -> None:
        raise InputError(message)

    return refuse
