"""The function that is trained: a network, its ansatz, and the stages around them."""

import copy
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from manifold_eikonal._core import pairs_at_once, some_of
from manifold_eikonal.fields.hubs import EarlyExit, Gate, Hubs, Located
from manifold_eikonal.fields.model._ansatz import Ansatz, ansatz_of
from manifold_eikonal.fields.model._architecture import Architecture, build_network
from manifold_eikonal.fields.model._pairs import (
    Encoded,
    EncodedPairs,
    LocatedPairs,
    PairMatrix,
    Pairs,
    Parts,
    Stage,
)
from manifold_eikonal.fields.model._stages import (
    ExitingEarly,
    Gated,
    Settled,
    WithClosePairs,
    learned,
)
from manifold_eikonal.fields.network import Lift, Lifted, NetworkFactory, SharedEncoder
from manifold_eikonal.geometry import Branchless

# The share of points near their own centre, below which close pairs count as rare.
_RARE = 0.2
# Among so few encoded pairs, picking those that need the network takes longer than running it.
_FEW_PAIRS = 512


class DistanceModel(nn.Module):
    """Kelshaw and Magri's φ, with hubs to mend the far pairs and the space itself for close ones.

    Points are lifted and encoded, then laid out as `Pairs`, which `measure` takes through the
    stages.
    """

    def __init__(
        self, architecture: Architecture, lift: Lift, network: NetworkFactory | None = None
    ) -> None:
        super().__init__()
        self.architecture, self.lift, self.space = architecture, lift, lift.space
        self.hubs: Hubs | None = None
        # The separation within which the space's own formula for close points takes over.
        self.close_radius = 0.0
        # The weights that estimate each pair's error, which a run fits at its end.
        self.error_estimator: dict[str, Tensor] | None = None
        self.inputs = lift.size + architecture.hub_features
        self.network = build_network(architecture, lift, network)
        self.log_reach = nn.Parameter(torch.zeros(()))
        self.log_reach.requires_grad_(self.ansatz.has_reach)
        self.gate = Gate() if architecture.gated else None

    @property
    def ansatz(self) -> Ansatz:
        return ansatz_of(self.lift, self.log_reach, self.architecture.upper_bound)

    @property
    def parts(self) -> Parts:
        return Parts(self.ansatz, self.network, self.hubs)

    @property
    def early_exit(self) -> EarlyExit | None:
        return None if self.hubs is None else self.hubs.early_exit

    def with_hubs(self, stage: Stage, hubs: Hubs | None) -> Stage:
        """A distance as the `hubs` mend it, if there are any."""
        if hubs is None or self.gate is None:
            return stage
        stage = Gated(stage, self.gate)
        return stage if hubs.early_exit is None else ExitingEarly(stage, hubs.early_exit)

    def measure(self, pairs: Pairs, branchless: Branchless | None = None) -> Tensor:
        """The distances `(...)` of pairs in any layout, in the manifold's own units."""
        stage: Stage = Settled(self.with_hubs(learned, pairs.parts.hubs))
        if self.close_radius:
            stage = WithClosePairs(stage, self.close_radius, branchless)
        return stage(pairs)

    def inputs_of(self, lifted: Lifted, located: Located | None, hubs: Hubs | None) -> Encoded:
        """With the network's input in place of its code. Points are `located` among the `hubs`."""
        features, extra = lifted.features, self.architecture.hub_features
        if hubs is None:
            nowhere = Located(features[..., :0], features[..., :0])
            return Encoded(lifted, pad(features, (0, extra)) if extra else features, nowhere)
        located = hubs.locate(lifted.x, features.dtype) if located is None else located
        features = torch.cat([features, hubs.features_at(located)], -1) if extra else features
        return Encoded(lifted, features, located)

    def with_code(self, inputs: Encoded) -> Encoded:
        return Encoded(inputs.lifted, self.network.encode(inputs.code), inputs.located)

    def _inputs(self, x: Tensor) -> Encoded:
        return self.inputs_of(self.lift(x, self.log_reach.dtype), None, self.hubs)

    def encode(self, x: Tensor) -> Encoded:
        return self.with_code(self._inputs(x))

    def _encode_located(self, x: Tensor, located: Located) -> Encoded:
        lifted = self.lift.lifted(x, None, self.log_reach.dtype)
        return self.with_code(self.inputs_of(lifted, located, self.hubs))

    def _outputs_in_chunks(self, a: Tensor, b: Tensor) -> Tensor:
        """From inputs `(n, k)`. The network is fastest on what fits the cache."""
        network, size = self.network, pairs_at_once(a.device)
        chunks = zip(a.split(size), b.split(size), strict=True)
        return torch.cat([network(network.encode(p), network.encode(q)) for p, q in chunks])

    def pairs(self, a: Encoded, b: Encoded) -> Pairs:
        """Of points that broadcast, in a layout that reads no value."""
        return EncodedPairs(self.parts, a, b)

    def between(self, a: Encoded, b: Encoded) -> Tensor:
        """`(...)` distances of encoded points that broadcast."""
        is_long = a.code.ndim == b.code.ndim == 2 and max(len(a.code), len(b.code)) > _FEW_PAIRS
        return self.measure(EncodedPairs(self.parts, a, b, picks=is_long))

    def all_pairs(self, a: Encoded, b: Encoded, upper_only: bool = False) -> Tensor:
        """`(n, m)` distances, of which only those above the diagonal may be wanted."""
        return self.measure(PairMatrix(self.parts, self.network.all_pairs, a, b, upper_only))

    def forward(self, p: Tensor, q: Tensor) -> Tensor:
        """`(...)` distances of points `(..., dim)` that broadcast."""
        if self.hubs is not None and self.early_exit is not None:
            given = torch.stack(torch.broadcast_tensors(p, q), -2)
            ends, points = given.reshape(-1, *given.shape[-2:]), self.space.points
            x = points.canonical(ends)
            at = self.hubs.locate(x, self.log_reach.dtype)
            pairs = LocatedPairs(self.parts, x, points.region(ends), at, self._encode_located)
            return self.measure(pairs).reshape(given.shape[:-2])
        if p.ndim != 2 or p.shape != q.shape or len(p) <= pairs_at_once(p.device):
            return self.between(self.encode(p), self.encode(q))
        parts = Parts(self.ansatz, self._outputs_in_chunks, self.hubs)
        return self.measure(EncodedPairs(parts, self._inputs(p), self._inputs(q)))

    @torch.no_grad()
    def start_from(self, ratio: float, reach: float, is_flat: bool) -> None:
        """Begin near `ratio` times the chord, and exactly there if the space `is_flat`."""
        self.log_reach.fill_(math.log(reach))
        if not isinstance(self.network, SharedEncoder):
            return
        if (output := self.ansatz.output_for(ratio)) is not None:
            self.network.output.bias.fill_(output)
            if self.space.dim > 3:
                # A rough start would be mended by saturating the softplus, for good.
                self.network.output.weight.mul_(0.1)
        if is_flat:
            self.network.output.weight.zero_()

    def without_rare_close_pairs(self, points: Tensor, centres: int) -> "DistanceModel":
        """For a search among `points` `(n, dim)` and a few centres: a twin that lets the network
        answer close pairs too, if they are too rare to be worth their high price."""
        gaps = self.space.close_pairs.separation(points, some_of(points, len(points)))
        if centres * (gaps < self.close_radius).double().mean() >= _RARE:
            return self
        twin = copy.copy(self)
        twin.close_radius = 0.0
        return twin

    def pairs_per_call(self, device: torch.device) -> int:
        """How many pairs `forward` takes in modest memory."""
        entries = self.space.geometry.output_size * (32 if self.architecture.upper_bound else 1)
        # The more pairs search the hubs' table together, the more of its rows they share.
        most = 64 if self.hubs is not None and not self.architecture.hub_features else 16
        return pairs_at_once(device) * max(1, min(most, 8 * most // entries))

    @property
    def scale(self) -> float:
        return float(self.lift.scale)
