"""What depends on the points' device: copies of large tables, and the sizes of chunks."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from manifold_eikonal._core._errors import InputError, cause_of
from manifold_eikonal._core._lazy import kept
from manifold_eikonal._core._modes import is_tracked

_COPIES = WeakIdKeyDictionary()
_TENSORS: dict[tuple[Any, ...], Tensor] = {}


def beside(constant: Tensor | tuple[Any, ...], x: Tensor | torch.device) -> Tensor:
    """Numbers that never change, on a device; or on that of `x` and, if floating, in its precision.

    They are sent there once, as each copy from the host makes an accelerator wait.
    """
    if isinstance(constant, tuple):
        made = functools.partial(torch.tensor, constant, dtype=torch.float64)
        return beside(
            made() if torch.compiler.is_compiling() else kept(_TENSORS, constant, made), x
        )
    device = x if isinstance(x, torch.device) else x.device
    dtype = x.dtype if isinstance(x, Tensor) and constant.is_floating_point() else constant.dtype
    if constant.device == device or torch.compiler.is_compiling():
        return constant.to(device, dtype)
    copies: dict[Any, Tensor] = _COPIES.setdefault(constant, {})
    return kept(copies, (device, dtype), lambda: constant.to(device, dtype))


class OnDevices:
    """A CPU tensor, copied to each other device once."""

    def __init__(self, table: Tensor) -> None:
        self.cpu = table
        self._copies = {table.device: table}

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return OnDevices, (self.cpu,)

    def __deepcopy__(self, memo: object) -> "OnDevices":
        return self

    def on(self, device: torch.device) -> Tensor:
        return kept(self._copies, device, lambda: self.cpu.to(device))

    def take(self, index: Tensor) -> Tensor:
        """The entries at a flat `index`, on its device. ONNX has no `Tensor.take`."""
        table = self.on(index.device)
        return table.flatten()[index] if is_tracked(index) else table.take(index)


def pairs_at_once(device: torch.device) -> int:
    """A CPU is fastest on what fits its cache. An accelerator needs far more to be kept busy, and
    gets as many as take about a quarter of its memory."""
    if device.type != "cuda" or torch.compiler.is_compiling():
        return 4096 if device.type == "cpu" else 2**17
    memory: int = torch.cuda.get_device_properties(device).total_memory
    return 1 << min(max(memory.bit_length() - 18, 14), 19)


def room_on(device: torch.device) -> int:
    """How many times a CPU's chunk of paths or of their nodes it takes at once."""
    return max(1, pairs_at_once(device) // 2**14)


def is_accelerator(device: torch.device) -> bool:
    """Whether the host must wait for it to read a value."""
    return device.type == "cuda"


def require_float64(device: torch.device, advice: str) -> None:
    if device.type == "mps":
        raise InputError(f"Apple's MPS has no float64, which points and paths need. {advice}")


def checked_device(name: str) -> torch.device:
    """A device that exists here and has float64, in which points are located."""
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"The device {name!r} cannot be used ({cause_of(error)}). Use --device cpu."
        ) from None
    return device


def is_out_of_memory(error: BaseException) -> bool:
    signs = ("out of memory", "can't allocate memory", "_alloc_failed")
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        type(error).__module__.startswith(("builtins", "torch"))
        and isinstance(error, RuntimeError)
        and any(sign in str(error).lower() for sign in signs)
    )


def steps_between_checks(device: torch.device) -> int:
    """Reading a value back makes the host wait for an accelerator, so it is done seldom there."""
    return 1 if device.type == "cpu" else 20
