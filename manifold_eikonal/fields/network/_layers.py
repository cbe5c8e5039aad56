"""Dense layers."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear

from manifold_eikonal._core import Kernel

_WORTH_FUSING = 2**22
# With narrower vectors, oneDNN is no faster than torch's own product. With these it can be twice.
_CAN_FUSE = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)


class Layers(nn.ModuleList):
    """Linear layers between consecutive sizes."""

    def __init__(self, *sizes: int) -> None:
        super().__init__(nn.Linear(a, b) for a, b in itertools.pairwise(sizes))

    def tensors(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((layer.weight, layer.bias) for layer in self if isinstance(layer, nn.Linear))


def store_by_columns(network: nn.Module) -> None:
    """Lay a frozen network's weights out as the fused kernel reads them, which saves it a copy."""
    for layer in network.modules():
        if isinstance(layer, nn.Linear):
            layer.weight.data = layer.weight.data.T.contiguous().T


@Kernel
def dense(x: Tensor, weight: Tensor, bias: Tensor, activate: bool) -> Tensor:
    """A linear layer, followed by GELU if `activate`."""
    value = linear(x, weight, bias)
    return gelu(value) if activate else value


def _is_worth_fusing(x: Tensor, weight: Tensor, *_: object) -> bool:
    return _CAN_FUSE and x.numel() * len(weight) >= _WORTH_FUSING


@dense.form("cpu", torch.float32, suits=_is_worth_fusing)
def _fused(x: Tensor, weight: Tensor, bias: Tensor, activate: bool) -> Tensor:
    kernel = torch.ops.mkldnn._linear_pointwise  # noqa: SLF001 (a test holds it to the reference)
    result: Tensor = kernel(x, weight, bias, "gelu" if activate else "none", [], "none")
    return result
