"""Torch's modes and transforms: telling whether one follows a tensor, and stepping outside them."""

import functools
import threading
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.func import debug_unwrap

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Torch has no public way to ask. Without this one, every call takes the slower way that is safe.
_transforms_are_active = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)  # noqa: SLF001


def is_tracked(*tensors: Tensor) -> bool:
    """Whether a derivative may be asked, or a graph is being recorded. Under `torch.func`,
    `requires_grad` alone does not say."""
    return torch.compiler.is_compiling() or any(
        (x.requires_grad and torch.is_grad_enabled())
        or debug_unwrap(x, recurse=False) is not x
        or forward_ad.unpack_dual(x).tangent is not None
        for x in tensors
    )


def is_under_vmap(x: Tensor) -> bool:
    return debug_unwrap(x).ndim > x.ndim


def ordinary(value: Any) -> Any:
    """A tensor made in inference mode, which autograd refuses, as one that it takes."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _precision_switches() -> list[Any]:
    """Torch's own first, then its libraries', then their operations'. Each follows the one above it
    unless it was set. The one at `cudnn` is above all of CUDA's."""
    backends: Any = torch.backends
    # That of oneDNN as a whole is left out: setting it sets torch's own.
    return [
        *(backends, backends.cudnn, backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn),
        *(backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn),
    ]


class _FullFloat32:
    """TF32's switches serve all threads, so they are restored when the last of them leaves."""

    def __init__(self) -> None:
        self._lock, self._users, self._switches = threading.Lock(), 0, _precision_switches()
        self._reduced: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            # From the top, so that a switch which only follows another is never set.
            for switch in self._switches:
                if (precision := switch.fp32_precision) != "ieee":
                    self._reduced.append((switch, precision))
                    switch.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._reduced and not self._users:
                switch, precision = self._reduced.pop(0)
                switch.fp32_precision = precision


_FULL_FLOAT32 = _FullFloat32()


def exact_derivatives(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` outside inference mode, autocast and TF32, which lose or spoil derivatives."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_dynamo_compiling():
            # Checks and searches branch on values, so a user's `torch.compile` must step round.
            return cast(Result, torch.compiler.disable(wrapper)(*args, **kwargs))
        with ExitStack() as modes:
            # Only what is on is switched off, as each switch takes a share of a small call.
            if torch.is_inference_mode_enabled():
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                modes.enter_context(torch.autocast(device, enabled=False))
            modes.enter_context(_FULL_FLOAT32)
            plain: Any = {name: ordinary(value) for name, value in kwargs.items()}
            return function(*map(ordinary, args), **plain)

    return wrapper


class _Untracked(torch.autograd.Function):
    """`torch.func` runs a custom function's forward pass beneath all of its transforms."""

    @staticmethod
    def forward(function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*(a.detach() if isinstance(a, Tensor) else a for a in arguments))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        if isinstance(output, Tensor):
            context.mark_non_differentiable(output)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        # Never called for points, which are refused earlier; `jacfwd` only needs it to exist.
        raise NotImplementedError("vmap cannot batch a compiled search.")


def without_tracking(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` on plain tensors, which NumPy can read even inside `torch.func`.

    Its result is one tensor, or anything that holds none which a caller's transform must see.
    """
    if _transforms_are_active() or torch.compiler.is_compiling():
        return _beneath_transforms(function, *arguments)
    with torch.no_grad():
        return function(*(a.detach() if isinstance(a, Tensor) else a for a in arguments))


def _beneath_transforms(function: Callable[..., Result], *arguments: Any) -> Result:
    def boxed(*plain: Any) -> Any:
        # In a closure, so that the transforms do not look into it.
        result = function(*plain)
        return result if isinstance(result, Tensor) else lambda: result

    found = _Untracked.apply(boxed, *arguments)
    return cast(Result, found if isinstance(found, Tensor) else found())


def plainly(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a constructor, which then also works within a transform of `torch.func`."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return in_plain_mode(lambda: function(*args, **kwargs))

    return wrapper


@exact_derivatives
def in_plain_mode(build: Callable[[], Result]) -> Result:
    """The result of `build` as if no mode, transform or default device were set, for keeping."""
    # A default device slows every operation, so one is set only to undo another.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        return _beneath_transforms(lambda: [build()])[0]
