"""The networks. Each encodes points, then maps two codes to one number."""

import copy
import functools
import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from manifold_eikonal._core import InputError, is_tracked, pairs_at_once
from manifold_eikonal.fields.network._layers import Layers, dense
from manifold_eikonal.geometry import dot, safe_sqrt

# The head alone is so cheap that a smaller chunk would be spent on starting its kernels.
_HEAD_CHUNKS = 4
_CONE_AXES = 8

NetworkFactory = Callable[[int], nn.Module]


class SharedEncoder(nn.Module):
    """One encoder for both points, and a head that reads `e(p) + e(q)` and `e(p) * e(q)`.

    The result is a mean of `creases` minima, each over several `branches`: a minimum can form
    the fold at the cut locus, and one minimum alone ends up using only a branch or two.
    A `cone` takes off the length of a vector that is linear in `e(p) + e(q)`. That forms the tip
    where all ways tie, as at an antipode, which minima would round off.
    If it is `directed`, each point has one code for leaving and another for arriving.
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
        creases: int,
        fourier_features: int,
        fourier_scale: float,
        directed: bool = False,
        cone: bool = False,
    ) -> None:
        super().__init__()
        spread = fourier_scale * min(1, 3 / inputs) ** 0.5
        self.register_buffer("frequencies", torch.randn(inputs, fourier_features) * spread)
        self.encoder = Layers(
            inputs + 2 * fourier_features, *[width] * (depth - 1), width * (1 + directed)
        )
        self.head = Layers(2 * width, *[head_width] * head_depth)
        self.output = nn.Linear(head_width, branches * creases)
        self._branches, self._directed = branches, directed
        self.cone = nn.Linear(width, _CONE_AXES) if cone else None
        with torch.no_grad():
            if self.cone is not None:
                self.cone.weight.mul_(0.3)
            for weight, _ in (*self.encoder.tensors(), *self.head.tensors()):
                weight.mul_(1.5)

    def encode(self, features: Tensor) -> Tensor:
        """`(..., width)` codes of `(..., inputs)`."""
        phase = features @ self.frequencies
        code = torch.cat([features, phase.sin(), phase.cos()], -1)
        for number, layer in enumerate(self.encoder.tensors(), 1):
            code = dense(code, *layer, number < len(self.encoder))
        return code

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """`(...)` for codes that broadcast."""
        a, b = self._roles(a, b)
        if is_tracked(a, b):
            both = torch.cat([a + b, a * b], -1)
        else:
            both = a.new_empty(*torch.broadcast_shapes(a.shape, b.shape)[:-1], 2, a.shape[-1])
            torch.add(a, b, out=both[..., 0, :])
            torch.mul(a, b, out=both[..., 1, :])
            both = both.flatten(-2)
        return self._with_cone(self._finish(dense(both, *next(self.head.tensors()), True)), a, b)

    def _with_cone(self, output: Tensor, a: Tensor, b: Tensor) -> Tensor:
        if self.cone is None:
            return output
        tip = self.cone(a) + self.cone(b)
        return output - safe_sqrt(dot(tip, tip))

    def _roles(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return (a.chunk(2, -1)[0], b.chunk(2, -1)[1]) if self._directed else (a, b)

    def _finish(self, hidden: Tensor) -> Tensor:
        shape, hidden = hidden.shape[:-1], hidden.reshape(-1, hidden.shape[-1])
        for layer in itertools.islice(self.head.tensors(), 1, None):
            hidden = dense(hidden, *layer, True)
        outputs = dense(hidden, self.output.weight, self.output.bias, False)
        # Pairwise minima and a product: reductions along short axes are several times slower.
        least = functools.reduce(torch.minimum, outputs.chunk(self._branches, -1))
        return (least @ least.new_full(least.shape[-1:], 1 / least.shape[-1])).reshape(shape)

    def all_pairs(self, a: Tensor, b: Tensor) -> Tensor:
        """`(n, m)` for codes `(n, width)` and `(m, width)`.

        For a fixed point the first layer is linear in the other's code, so a few such layers
        side by side make one product, and no pair's input is ever formed.
        """
        a, b = (code.contiguous() for code in self._roles(a, b))
        first_weight, first_bias = next(self.head.tensors())
        for_sum, for_product = first_weight.chunk(2, 1)
        biases = linear(a, for_sum, first_bias)
        parts = []
        rows = max(1, _HEAD_CHUNKS * pairs_at_once(b.device) // len(b))
        for codes, bias in zip(a.split(rows), biases.split(rows), strict=True):
            weight = torch.addcmul(for_sum, for_product, codes[:, None]).flatten(0, 1)
            parts.append(
                self._finish(dense(b, weight, bias.flatten(), True).view(len(b), len(codes), -1))
            )
        return self._with_cone(torch.cat(parts, 1).T, a[:, None], b)


class ModifiedMLP(nn.Module):
    """The network of Kelshaw and Magri's section 3.4, from Wang, Teng and Perdikaris (2021): each
    layer blends two embeddings.

    It reads the chart features of both points and averages over their order, as their equation 21
    does, unless it is `directed`. With `single_point` it reads only the second (equation 18).
    """

    def __init__(
        self, inputs: int, width: int, depth: int, single_point: bool, directed: bool = False
    ) -> None:
        super().__init__()
        self._inputs, self._single_point, self._directed = inputs, single_point, directed
        size = inputs if single_point else 2 * inputs
        self.embeddings = nn.Linear(size, 2 * width)
        self.hidden = Layers(size, *[width] * depth)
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
        if self._directed:
            return self._one_order(torch.cat([a, b], -1))
        return (self._one_order(torch.cat([a, b], -1)) + self._one_order(torch.cat([b, a], -1))) / 2

    def all_pairs(self, a: Tensor, b: Tensor) -> Tensor:
        return _pair_by_pair(self, a, b)


class UserNetwork(nn.Module):
    """A user's module, averaged over the two orders of its arguments unless it is `directed`."""

    def __init__(self, factory: NetworkFactory | None, inputs: int, directed: bool = False) -> None:
        super().__init__()
        self._directed = directed
        if factory is None:
            raise InputError(
                "This model's network was written as Python code, which a file never holds. "
                "Pass it again: load(path, network=...)."
            )
        self.inner = copy.deepcopy(factory) if isinstance(factory, nn.Module) else factory(inputs)

    def encode(self, features: Tensor) -> Tensor:
        code: Tensor = getattr(self.inner, "encode", torch.clone)(features)
        return code

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = torch.broadcast_tensors(a, b)
        output: Tensor = self.inner(a, b)
        output = output if self._directed else (output + self.inner(b, a)) / 2
        if output.shape not in (a.shape[:-1], (*a.shape[:-1], 1)):
            raise InputError(
                f"For codes of shape {tuple(a.shape)} the network returned {tuple(output.shape)}. "
                "It must return one number for each pair."
            )
        return output.reshape(a.shape[:-1])

    def all_pairs(self, a: Tensor, b: Tensor) -> Tensor:
        return _pair_by_pair(self, a, b)


def _pair_by_pair(network: nn.Module, a: Tensor, b: Tensor) -> Tensor:
    chunks = a.split(max(1, pairs_at_once(b.device) // len(b)))
    return torch.cat([network(rows[:, None], b) for rows in chunks])
