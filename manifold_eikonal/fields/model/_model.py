"""A network between bounds: the function that is trained."""

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from manifold_eikonal._core import InputError, is_tracked, pairs_at_once
from manifold_eikonal.fields.hubs import Gate, Hubs, Located
from manifold_eikonal.fields.network import (
    Lift,
    Lifted,
    ModifiedMLP,
    NetworkFactory,
    SharedEncoder,
    UserNetwork,
)
from manifold_eikonal.geodesics import chart_line_length
from manifold_eikonal.geometry import PointFunction, dot, safe_sqrt

NETWORKS = ("shared_encoder", "modified_mlp")
CUSTOM_NETWORK = "custom"
_EXACTLY = "donot_use_mm_for_euclid_dist"
# The outer share of the close radius, over which the two answers are blended.
_FADE = 0.25
# The share of points near their own centre, below which close pairs count as rare.
_RARE = 0.2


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
    gated: bool = False
    hub_features: int = 0


class Encoded(NamedTuple):
    """All that the model works out once for each point. Without hubs, `located` is `(..., 0)`."""

    lifted: Lifted
    code: Tensor
    located: Located

    def take(self, index: Any) -> "Encoded":
        located = Located(*(part[index] for part in self.located))
        return Encoded(self.lifted.take(index), self.code[index], located)

    def halves(self) -> tuple["Encoded", "Encoded"]:
        """The two ends of pairs that were encoded together as `(2, ...)`."""
        first, second = map(
            Encoded, map(Lifted, *self.lifted), self.code, map(Located, *self.located)
        )
        return first, second


class DistanceModel(nn.Module):
    """d = chord · (1 + softplus(network)), or chord · exp(network) without an immersion.

    With `upper_bound`, a sigmoid places d between the chord and the straight chart line's length.
    Hubs then mend the far pairs, and the space itself answers for the close ones.
    Each form is zero on the diagonal, positive elsewhere, and symmetric if the space is,
    whatever the weights.
    """

    def __init__(
        self, architecture: Architecture, lift: Lift, network: NetworkFactory | None = None
    ) -> None:
        super().__init__()
        self.architecture, self.lift, self.space = architecture, lift, lift.space
        self.network: SharedEncoder | ModifiedMLP | UserNetwork
        self.hubs: Hubs | None = None
        # The separation within which the space's own formula for close points takes over.
        self.close_radius = 0.0
        # The weights that estimate each pair's error, which a run fits at its end.
        self.error_estimator: dict[str, Tensor] | None = None
        self.inputs, directed = lift.size + architecture.hub_features, lift.space.geometry.directed
        if architecture.network == "shared_encoder":
            self.network = SharedEncoder(
                self.inputs,
                architecture.width,
                architecture.depth,
                architecture.head_width,
                architecture.head_depth,
                architecture.branches,
                architecture.creases,
                architecture.fourier_features,
                architecture.fourier_scale,
                directed,
            )
        elif architecture.network == "modified_mlp":
            self.network = ModifiedMLP(
                lift.chart_size,
                architecture.width,
                architecture.depth,
                architecture.single_point,
                directed,
            )
        elif architecture.network == CUSTOM_NETWORK:
            self.network = UserNetwork(network, self.inputs, directed)
        else:
            raise InputError(
                f"Unknown network {architecture.network!r}. Choose one of {', '.join(NETWORKS)}."
            )
        self.log_reach = nn.Parameter(
            torch.zeros(()),
            requires_grad=not (lift.space.geometry.has_immersion or architecture.upper_bound),
        )
        self.gate = Gate() if architecture.gated else None

    @torch.no_grad()
    def start_from(self, ratio: float, reach: float) -> None:
        """Begin near `ratio` times the chord; `reach` is the first guess for `Lift.chord`."""
        self.log_reach.fill_(math.log(reach))
        if isinstance(self.network, SharedEncoder) and not self.architecture.upper_bound:
            bounded = self.space.geometry.has_immersion
            self.network.output.bias.fill_(math.log(ratio - 1 if bounded else ratio))
            if self.space.dim > 3:
                # A rough start would be mended by saturating the softplus, for good.
                self.network.output.weight.mul_(0.1)

    def start_flat(self) -> None:
        """Begin at the chord itself."""
        self.start_from(1 + 1e-9, 1e4)
        if isinstance(self.network, SharedEncoder):
            nn.init.zeros_(self.network.output.weight)

    def _inputs(self, x: Tensor) -> Encoded:
        """With the network's input in place of its code."""
        lifted = self.lift(x, self.log_reach.dtype)
        features, extra = lifted.features, self.architecture.hub_features
        located = Located(features[..., :0], features[..., :0])
        if self.hubs is not None:
            located = self.hubs.locate(lifted.x, features.dtype)
        if extra and self.hubs is not None:
            features = torch.cat([features, self.hubs.features(located)], -1)
        elif extra:
            features = pad(features, (0, extra))
        return Encoded(lifted, features, located)

    def encode(self, x: Tensor) -> Encoded:
        lifted, features, located = self._inputs(x)
        return Encoded(lifted, self.network.encode(features), located)

    def chord(self, a: Encoded, b: Encoded) -> Tensor:
        """`(...)`, in typical distances."""
        return self.lift.chord(a.lifted, b.lifted, self.log_reach.exp())

    def learned(self, a: Encoded, b: Encoded) -> Tensor:
        """`(...)`: the network's own distances, in the manifold's units."""
        return self.bounded(a.lifted, b.lifted, self.network(a.code, b.code), self.chord(a, b))

    def with_hubs(
        self, a: Encoded, b: Encoded, learned: Tensor, chord: Tensor | None = None
    ) -> Tensor:
        if self.hubs is None:
            return learned
        chord = self.chord(a, b) if chord is None else chord
        return self.gated(learned, *self.hubs.bounds(a.located, b.located), chord)

    def gated(
        self, learned: Tensor, upper: Tensor, lower: Tensor, chord: Tensor, in_torch: bool = False
    ) -> Tensor:
        """The network's distances, blended with the hubs' bounds."""
        assert self.gate is not None
        gate = self.gate.in_torch if in_torch else self.gate
        scale = self.lift.scale.to(learned)
        chord = chord.expand_as(learned)
        floor = chord if self.space.geometry.has_immersion else 0.01 * learned / scale
        distance: Tensor = gate(learned / scale, upper, lower.maximum(floor), chord)
        return distance.maximum(floor) * scale

    def _finished(self, a: Encoded, b: Encoded, output: Tensor) -> Tensor:
        first, second, chord = a.lifted, b.lifted, self.chord(a, b)
        distance = self.with_hubs(a, b, self.bounded(first, second, output, chord), chord)
        # One point can be lifted with different rounding in different places of a batch.
        distance = distance.masked_fill((first.x == second.x).all(-1), 0)
        return self._with_close(
            infinite_between_regions(distance, first, second), first.x, second.x
        )

    def _with_close(
        self, distance: Tensor, p: Tensor, q: Tensor, gap: Tensor | None = None
    ) -> Tensor:
        """Replace the distances `(...)` of close points `(..., dim)`, fading in from the radius."""
        if not self.close_radius:
            return distance
        gap = self.space.close_pairs.separation(p.detach(), q.detach()) if gap is None else gap
        close = (gap < self.close_radius).reshape(-1).nonzero()[:, 0]
        if len(close) == 0:
            return distance
        flat = distance.reshape(-1)
        index = torch.unravel_index(close, (1, *distance.shape))
        p, q = (x.expand(1, *distance.shape, -1)[index].double() for x in (p, q))
        chunks = zip(
            *(x.split(4 * self.space.geometry.pairs_per_chunk) for x in (p, q)), strict=True
        )
        known = torch.cat([self.space.close_pairs.distance(*chunk) for chunk in chunks])
        mixed = self.faded(flat[close].double(), known, self.space.close_pairs.separation(p, q))
        return flat.index_put((close,), mixed.to(flat.dtype)).view(distance.shape)

    def faded(self, far: Tensor, known: Tensor, separation: Tensor) -> Tensor:
        """From the model's own distances at the close radius to the `known` ones within it."""
        inward = ((1 - separation / self.close_radius) / _FADE).clamp(0, 1)
        usable, share = known.isfinite() & far.isfinite(), inward.square() * (3 - 2 * inward)
        mixed = torch.lerp(far.masked_fill(~usable, 0), known.masked_fill(~usable, 0), share)
        return torch.where(usable, mixed, far)

    def without_rare_close_pairs(self, points: Tensor, centres: int) -> "DistanceModel":
        """For a search among `points` `(n, dim)` and a few centres: a twin that lets the network
        answer close pairs too, if they are too rare to be worth their high price."""
        order = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))
        gaps = self.space.close_pairs.separation(points, points[order.to(points.device)])
        if centres * (gaps < self.close_radius).double().mean() >= _RARE:
            return self
        twin = copy.copy(self)
        twin.close_radius = 0.0
        return twin

    def between(self, a: Encoded, b: Encoded) -> Tensor:
        """`(...)` distances, in the manifold's own units."""
        return self._finished(a, b, self.network(a.code, b.code))

    def forward(self, p: Tensor, q: Tensor) -> Tensor:
        size, network = pairs_at_once(p.device), self.network
        if p.ndim != 2 or p.shape != q.shape or len(p) <= size:
            return self.between(self.encode(p), self.encode(q))
        # The network is fastest in chunks that fit the cache, and all else on many pairs together.
        a, b = self._inputs(p), self._inputs(q)
        chunks = zip(a.code.split(size), b.code.split(size), strict=True)
        outputs = [
            network(network.encode(first), network.encode(second)) for first, second in chunks
        ]
        return self._finished(a, b, torch.cat(outputs))

    def pairs_per_call(self, device: torch.device) -> int:
        """How many pairs `forward` takes in modest memory."""
        entries = self.space.geometry.output_size * (32 if self.architecture.upper_bound else 1)
        # The more pairs search the hubs' table together, the more of its rows they share.
        most = 64 if self.hubs is not None and not self.architecture.hub_features else 16
        return pairs_at_once(device) * max(1, min(most, 8 * most // entries))

    @property
    def any_source(self) -> bool:
        return not (self.architecture.single_point or self.space.geometry.directed)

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
        if self.space.geometry.has_immersion:
            chord = _all_chords(a.lifted.position, second.position)
        else:
            chord = self.lift.chord(first, second, self.log_reach.exp())
        distance = self.bounded(first, second, output, chord)
        if self.hubs is not None:
            distance = self.gated(distance, *self.hubs.all_bounds(a.located, b.located), chord)
        if torch.isin(first.x[:, 0, 0], second.x[:, 0]).any():
            distance = distance.masked_fill(_all_equal(a.lifted.x.detach(), second.x.detach()), 0)
        gap = None
        if self.close_radius and not self.space.domain.periodic:
            centre = self.space.domain.centre.to(first.x)
            unit = self.space.close_pairs.yardstick.to(first.x)
            start, stop = ((end.lifted.x.detach() - centre) / unit for end in (a, b))
            gap = torch.cdist(start, stop)
        distance = infinite_between_regions(distance, first, second)
        return self._with_close(distance, first.x, second.x, gap)

    def bounded(self, a: Lifted, b: Lifted, output: Tensor, chord: Tensor) -> Tensor:
        immersed, scale = self.space.geometry.has_immersion, self.lift.scale.to(output)
        if self.architecture.upper_bound:
            lower = chord * (scale if immersed else 0)
            gap = (
                chart_line_length(self.space.geometry, a.x, b.x, order=32).to(output) - lower
            ).clamp_min(0)
            return lower + gap * output.sigmoid()
        return chord * scale * (1 + softplus(output) if immersed else output.exp())


def _all_equal(a: Tensor, b: Tensor) -> Tensor:
    """`(n, m)`: which points coincide. All coordinates are compared only where the first agree."""
    equal = a[:, :1] == b[:, 0]
    rows, columns = equal.nonzero().T
    return equal.index_put((rows, columns), (a[rows] == b[columns]).all(1))


def _all_chords(a: Tensor, b: Tensor) -> Tensor:
    """`(n, m)`. `torch.cdist` has no second derivative, so those come from a matrix product."""
    chords = torch.cdist(a.detach(), b.detach(), compute_mode=_EXACTLY)
    if not is_tracked(a, b):
        return chords
    a, b = a.double(), b.double()
    squares = dot(a, a)[:, None] + dot(b, b) - 2 * a @ b.T
    return safe_sqrt(chords.square() + (squares - squares.detach()).to(chords))


def infinite_between_regions(distance: Tensor, a: Lifted, b: Lifted) -> Tensor:
    if a.region.shape[-1] == 0:
        return distance
    return distance.masked_fill(a.region[..., 0] != b.region[..., 0], torch.inf)
