"""The two networks. Each encodes points, then maps two codes to one symmetric number."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear


def _layers(*sizes: int) -> nn.ModuleList:
    return nn.ModuleList(nn.Linear(a, b) for a, b in itertools.pairwise(sizes))


def _fused_kernel_works() -> bool:
    try:
        x = torch.ones(2, 2, dtype=torch.float32, device="cpu")
        fused = torch.ops.mkldnn._linear_pointwise(x, x, x[0], "gelu", [], "none")
        return torch.allclose(fused, gelu(linear(x, x, x[0])))
    except (AttributeError, RuntimeError):
        return False


_FUSED = _fused_kernel_works()


def _dense(x: Tensor, weight: Tensor, bias: Tensor, activate: bool = True) -> Tensor:
    """A layer with GELU. Where no derivative is wanted, oneDNN does both in one pass."""
    wanted = torch.is_grad_enabled() and (
        x.requires_grad or weight.requires_grad or bias.requires_grad
    )
    large = x.numel() * len(weight) >= 2**22
    if _FUSED and large and not wanted and x.is_cpu and x.dtype == torch.float32:
        fused: Tensor = torch.ops.mkldnn._linear_pointwise(
            x, weight, bias, "gelu" if activate else "none", [], "none"
        )
        return fused
    value = linear(x, weight, bias)
    return gelu(value) if activate else value


class SharedEncoder(nn.Module):
    """One encoder for both points, and a head that reads `e(p) + e(q)` and `e(p) * e(q)`.

    The result is the least of several `branches`, which can form the crease at the cut locus.
    """

    frequencies: Tensor

    def __init__(
        self,
        inputs: int,
        width: int,
        depth: int,
        head_width: int,
        head_depth: int,
        branches: int,
        fourier_features: int,
        fourier_scale: float,
    ) -> None:
        super().__init__()
        spread = fourier_scale * min(1, 3 / inputs) ** 0.5
        self.register_buffer("frequencies", torch.randn(inputs, fourier_features) * spread)
        self.encoder = _layers(inputs + 2 * fourier_features, *[width] * depth)
        self.head = _layers(2 * width, *[head_width] * head_depth)
        self.output = nn.Linear(head_width, branches)

    def encode(self, features: Tensor) -> Tensor:
        """`(..., width)` codes of `(..., inputs)`."""
        phase = features @ self.frequencies
        code = torch.cat([features, phase.sin(), phase.cos()], -1)
        for layer in self.encoder:
            code = _dense(code, layer.weight, layer.bias, layer is not self.encoder[-1])  # type: ignore[arg-type]
        return code

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """`(...)` for codes that broadcast."""
        first = self.head[0]
        return self._finish(_dense(torch.cat([a + b, a * b], -1), first.weight, first.bias))  # type: ignore[arg-type]

    def _finish(self, hidden: Tensor) -> Tensor:
        shape, hidden = hidden.shape[:-1], hidden.reshape(-1, hidden.shape[-1])
        for layer in itertools.islice(self.head, 1, None):
            hidden = _dense(hidden, layer.weight, layer.bias)  # type: ignore[arg-type]
        # Branches first: a minimum down long rows is far faster than along short ones.
        return (
            torch.addmm(self.output.bias[:, None], self.output.weight, hidden.T)
            .amin(0)
            .reshape(shape)
        )

    def all_pairs(self, a: Tensor, b: Tensor, chunk: int) -> Tensor:
        """`(n, m)` for codes `(n, width)` and `(m, width)`, about `chunk` pairs at a time.

        For a fixed point the first layer is linear in the other's code, so a few such layers
        side by side make one product, and no pair's input is ever formed.
        """
        first = self.head[0]
        for_sum, for_product = first.weight.chunk(2, 1)  # type: ignore[operator]
        biases = linear(a, for_sum, first.bias)  # type: ignore[arg-type]
        parts = []
        rows = max(1, chunk // len(b))
        for codes, bias in zip(a.split(rows), biases.split(rows), strict=True):
            weight = torch.addcmul(for_sum, for_product, codes[:, None]).flatten(0, 1)
            parts.append(
                self._finish(_dense(b, weight, bias.flatten()).view(len(b), len(codes), -1))
            )
        return torch.cat(parts, 1).T


class ModifiedMLP(nn.Module):
    """The paper's network (Wang, Teng and Perdikaris, 2021): each layer blends two embeddings.

    It reads the chart features of both points and averages over their order; with
    `single_point` it reads only the second.
    """

    def __init__(self, inputs: int, width: int, depth: int, single_point: bool) -> None:
        super().__init__()
        self._inputs, self._single_point = inputs, single_point
        size = inputs if single_point else 2 * inputs
        self.embeddings = nn.Linear(size, 2 * width)
        self.hidden = _layers(size, *[width] * depth)
        self.output = nn.Linear(width, 1)
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.xavier_normal_(layer.weight)
                nn.init.zeros_(layer.bias)

    def encode(self, features: Tensor) -> Tensor:
        return features[..., : self._inputs]

    def _one_order(self, x: Tensor) -> Tensor:
        first, second = self.embeddings(x).tanh().chunk(2, -1)
        for layer in self.hidden:
            x = torch.lerp(first, second, layer(x).tanh())
        result: Tensor = self.output(x)[..., 0]
        return result

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = torch.broadcast_tensors(a, b)
        if self._single_point:
            return self._one_order(b)
        return (self._one_order(torch.cat([a, b], -1)) + self._one_order(torch.cat([b, a], -1))) / 2

    def all_pairs(self, a: Tensor, b: Tensor, chunk: int) -> Tensor:
        return torch.cat([self(rows[:, None], b) for rows in a.split(max(1, chunk // len(b)))])
