"""What a manifold's function does: its price, which is counted and not timed so that a run can be
repeated, and the precision in which it can be exported."""

import re
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.module_tracker import ModuleTracker

from manifold_eikonal.geometry._derivatives import PointFunction

# Microseconds for each number that an operation writes, and for each flop of a matrix product.
_PER_ENTRY, _PER_FLOP = 1e-3, 2.5e-5
_SINGLE_ONLY = re.compile(
    r"softplus|softsign|mish|hard.*|.*elu_?(?<!^relu)|erf.*|a(rc)?(sin|cos|tan)[h2]?|tan|sinh|cosh"
    r"|conv.*|.*_norm|.*pool.*|interpolate|grid_sample|log_?sigmoid"
)


class _CountEntries(TorchFunctionMode):
    entries = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if (
            isinstance(result, torch.Tensor)
            and not result._is_view()  # noqa: SLF001 (torch has no public name for it)
            and not any(result is a for a in args)
        ):
            self.entries += result.numel()
        return result


class _NoModules(ModuleTracker):
    """Torch's own tracker hooks every module in every thread, and breaks their backward passes."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        return


def cost_per_point(function: PointFunction, x: Tensor) -> float:
    """In nominal microseconds, going by the points `x` `(n, dim)`."""
    # Imported late, as it is slow to load and most queries never need it.
    from torch.utils.flop_counter import FlopCounterMode

    flops = FlopCounterMode(display=False)
    flops.mod_tracker = _NoModules()
    with flops:
        function(x)
    with _CountEntries() as counter:
        function(x)
    return (_PER_ENTRY * counter.entries + _PER_FLOP * flops.get_total_flops()) / len(x)


class _FindSingleOnly(TorchFunctionMode):
    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.found |= bool(_SINGLE_ONLY.fullmatch(getattr(func, "__name__", "")))
        return func(*args, **(kwargs or {}))


def exports_in_float64(function: PointFunction, x: Tensor) -> bool:
    """Whether ONNX Runtime has float64 forms of all that `function` does at the points."""
    with _FindSingleOnly() as finder:
        function(x)
    return not finder.found
