"""A network between bounds: the function that is trained."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from manifold_eikonal._errors import InputError
from manifold_eikonal.fields._lift import Lift, Lifted
from manifold_eikonal.fields._networks import (
    ModifiedMLP,
    NetworkFactory,
    SharedEncoder,
    UserNetwork,
)
from manifold_eikonal.geometry import PointFunction, dot, safe_sqrt

NETWORKS = ("shared_encoder", "modified_mlp")
CUSTOM_NETWORK = "custom"
_QUADRATURE = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True)
class Architecture:
    """The plain values that, with the weights, define a model."""

    network: str
    width: int
    depth: int
    head_width: int
    head_depth: int
    branches: int
    creases: int
    fourier_features: int
    fourier_scale: float
    upper_bound: bool
    single_point: bool


class Encoded(NamedTuple):
    lifted: Lifted
    code: Tensor

    def take(self, index: object) -> "Encoded":
        return Encoded(self.lifted.take(index), self.code[index])  # type: ignore[index]


class DistanceModel(nn.Module):
    """d = chord · (1 + softplus(network)), or chord · exp(network) without an immersion.

    With `upper_bound`, a sigmoid places d between the chord and the straight chart line's length.
    Each form is zero on the diagonal, positive elsewhere and symmetric, whatever the weights.
    """

    def __init__(
        self, architecture: Architecture, lift: Lift, network: NetworkFactory | None = None
    ) -> None:
        super().__init__()
        self.architecture, self.lift, self.space = architecture, lift, lift.space
        self.network: SharedEncoder | ModifiedMLP | UserNetwork
        a = architecture
        if a.network == "shared_encoder":
            self.network = SharedEncoder(
                lift.size,
                a.width,
                a.depth,
                a.head_width,
                a.head_depth,
                a.branches,
                a.creases,
                a.fourier_features,
                a.fourier_scale,
            )
        elif a.network == "modified_mlp":
            self.network = ModifiedMLP(lift.chart_size, a.width, a.depth, a.single_point)
        elif a.network == CUSTOM_NETWORK:
            self.network = UserNetwork(network, lift.size)
        else:
            raise InputError(f"Unknown network {a.network!r}. Choose one of {', '.join(NETWORKS)}.")
        self.log_reach = nn.Parameter(
            torch.zeros(()), not (lift.space.has_immersion or a.upper_bound)
        )

    @torch.no_grad()
    def start_from(self, ratio: float, reach: float) -> None:
        """Begin near `ratio` times the chord; `reach` is the first guess for `Lift.chord`."""
        self.log_reach.fill_(math.log(reach))
        if isinstance(self.network, SharedEncoder) and not self.architecture.upper_bound:
            bounded = self.space.has_immersion
            self.network.output.bias.fill_(math.log(ratio - 1 if bounded else ratio))
            if self.space.dim > 3:
                # A rough start would be mended by saturating the softplus, for good.
                self.network.output.weight.mul_(0.1)

    def start_flat(self) -> None:
        """Begin at the chord itself."""
        self.start_from(1 + 1e-9, 1e4)
        if isinstance(self.network, SharedEncoder):
            nn.init.zeros_(self.network.output.weight)

    def encode(self, x: Tensor) -> Encoded:
        lifted = self.lift(x, self.log_reach.dtype)
        return Encoded(lifted, self.network.encode(lifted.features))

    def between(self, a: Encoded, b: Encoded) -> Tensor:
        """`(...)` distances, in the manifold's own units."""
        distance = self._bounded(a.lifted, b.lifted, self.network(a.code, b.code))
        # One point can be lifted with different rounding in different places of a batch.
        return distance.masked_fill((a.lifted.x == b.lifted.x).all(-1), 0)

    def forward(self, p: Tensor, q: Tensor) -> Tensor:
        return self.between(self.encode(p), self.encode(q))

    @property
    def symmetric(self) -> bool:
        return not self.architecture.single_point

    @property
    def scale(self) -> float:
        return float(self.lift.scale)

    def from_source(self, p: Tensor) -> PointFunction:
        source = self.encode(p)
        return lambda x: self.between(source, self.encode(x))

    def all_pairs(self, a: Encoded, b: Encoded) -> Tensor:
        """`(n, m)` distances. Memory is proportional to the result."""
        output = self.network.all_pairs(a.code, b.code)
        first, second = a.lifted.take((slice(None), None)), b.lifted
        chord = None
        if self.space.has_immersion:
            exactly = "donot_use_mm_for_euclid_dist"
            chord = torch.cdist(a.lifted.position, second.position, compute_mode=exactly)
        distance = self._bounded(first, second, output, chord)
        if torch.isin(first.x[:, 0, 0], second.x[:, 0]).any():
            return distance.masked_fill((first.x == second.x).all(-1), 0)
        return distance

    def _bounded(self, a: Lifted, b: Lifted, output: Tensor, chord: Tensor | None = None) -> Tensor:
        immersed, scale = self.space.has_immersion, self.lift.scale.to(output)
        if chord is None:
            chord = self.lift.chord(a, b, self.log_reach.exp())
        if self.architecture.upper_bound:
            lower = chord * (scale if immersed else 0)
            gap = (self._line_length(a.x, b.x).to(output) - lower).clamp_min(0)
            distance = lower + gap * output.sigmoid()
        else:
            distance = chord * scale * (1 + softplus(output) if immersed else output.exp())
        if a.region.shape[-1]:
            return distance.masked_fill(a.region[..., 0] != b.region[..., 0], torch.inf)
        return distance

    def _line_length(self, p: Tensor, q: Tensor) -> Tensor:
        space = self.space
        nodes, weights = (p.new_tensor(part) for part in _QUADRATURE)
        step = space.domain.difference(p, q)[..., None, :]
        x = p[..., None, :] + step * (nodes[:, None] + 1) / 2
        return safe_sqrt(dot(space.lower(x, step.expand_as(x)), step)) @ weights / 2
