"""The price of a manifold's function: counted, not timed, so that a run can be repeated."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from manifold_eikonal.geometry._derivatives import PointFunction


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


def cost_per_point(function: PointFunction, x: Tensor) -> float:
    """In nominal microseconds, going by the points `x` `(n, dim)`."""
    # Imported late, as it is slow to load and most queries never need it.
    from torch.utils.flop_counter import FlopCounterMode

    with FlopCounterMode(display=False) as flops:
        function(x)
    with _CountEntries() as counter:
        function(x)
    return (1e-3 * counter.entries + 2.5e-5 * flops.get_total_flops()) / len(x)
