"""The user's tensors that a space was made from, which may change and may want gradients."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, is_tracked, on_derivative, refusal


class Parameters(Protocol):
    """A space never changes: it holds copies of these, and is made anew when they differ."""

    @property
    @abstractmethod
    def tensors(self) -> Sequence[Tensor]:
        """The user's own, not the copies."""

    @property
    @abstractmethod
    def are_learned(self) -> bool:
        """Whether the user has shown that gradients are wanted. Weights that merely happen to
        require them, as any module's do, are constants to all but `shortest_path`."""

    def have_changed(self) -> bool:
        return False

    @property
    def path_segments(self) -> int:
        """How many segments a path needs for `length_changes`."""
        return 1

    @abstractmethod
    def length_changes(self, paths: Tensor, length: Tensor) -> Tensor:
        """`(n,)` zeros that have the gradients of the lengths `(n,)` of shortest paths
        `(n, nodes, dim)`. Such a path is stationary, so it can be held fixed."""

    def evaluate(self, function: Callable[[], Tensor], what: str) -> Tensor:
        """The result of a function of the geometry, with its gradients or with their refusal."""
        return without_gradient(self, function(), what)


def tracked_tensors(parameters: Parameters | None) -> list[Tensor]:
    return [] if parameters is None else [x for x in parameters.tensors if is_tracked(x)]


def learned_tensors(parameters: Parameters | None) -> list[Tensor]:
    return tracked_tensors(parameters) if parameters and parameters.are_learned else []


def without_gradient(parameters: Parameters | None, value: Tensor, what: str) -> Tensor:
    """The same `value`, but its gradient in learned parameters is an error, and not a zero."""
    if not (tensors := learned_tensors(parameters)):
        return value
    message = (
        f"There is no gradient of {what} in the tensors that the manifold was made from. Use the "
        "length of shortest_path, which has one; or make the manifold from detached tensors or a "
        "frozen module, if they are to stay fixed."
    )
    return on_derivative(value, refusal(message), *tensors)


def require_unchanged(parameters: Parameters | None) -> None:
    if parameters is not None and parameters.have_changed():
        raise InputError(
            "The manifold's function or grid has changed since this field was trained. Train it "
            "again, or use shortest_path. For a field of one moment, make its manifold from a "
            "copy: a module without trainable=True, or tensor.detach().clone()."
        )


class FixedInputs(Parameters):
    """Tensors that require gradients, of a kind of space that copies them and has none to give."""

    def __init__(self, tensors: Sequence[Tensor], reason: str) -> None:
        self._tensors, self._reason = tensors, reason

    def __reduce__(self) -> tuple[type, tuple[list[Tensor], str]]:
        return FixedInputs, ([], self._reason)

    @property
    def tensors(self) -> Sequence[Tensor]:
        return self._tensors

    @property
    def are_learned(self) -> bool:
        return any(x.is_leaf for x in self._tensors)

    def length_changes(self, paths: Tensor, length: Tensor) -> Tensor:
        return on_derivative(torch.zeros_like(length), refusal(self._reason), *self._tensors)


def fixed_inputs(maker: str, *given: object) -> FixedInputs | None:
    """For those arguments of a constructor that require gradients, if any does."""
    tensors = [x for x in given if isinstance(x, Tensor) and x.requires_grad]
    reason = (
        f"Lengths have no gradient in the tensors that were given to {maker}. They have one in a "
        "grid of values, and in the weights of a function. Give tensor.detach() if it is to stay "
        "fixed."
    )
    return FixedInputs(tensors, reason) if tensors else None
