"""A network between bounds: the function that is trained."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from manifold_eikonal._core import pairs_at_once
from manifold_eikonal.fields.hubs import EarlyExit, Gate, Hubs, Located
from manifold_eikonal.fields.model._architecture import Architecture, build_network
from manifold_eikonal.fields.model._close_pairs import FineBounds, with_close_pairs
from manifold_eikonal.fields.model._encoded import Encoded
from manifold_eikonal.fields.model._matrices import all_chords, zero_where_equal
from manifold_eikonal.fields.network import Lift, Lifted, NetworkFactory, SharedEncoder
from manifold_eikonal.geodesics import chart_line_length
from manifold_eikonal.geometry import PointFunction, dot, safe_sqrt

# The share of points near their own centre, below which close pairs count as rare.
_RARE = 0.2
# Without an immersion, the gate may lower a distance to this share of it, and no further.
_LEAST_SHARE = 0.01
# The pairs that need the network go through it in so many times the usual chunk.
_CHUNKS = 2
# Among so few encoded pairs, picking those that need the network takes longer than running it.
_FEW_PAIRS = 512
Both = tuple[Tensor, Tensor]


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
        self.hubs: Hubs | None = None
        # In a plain module, whose hubs are its own buffers, this stays while `hubs` is None.
        self.early_exit: EarlyExit | None = None
        # The separation within which the space's own formula for close points takes over.
        self.close_radius = 0.0
        # The weights that estimate each pair's error, which a run fits at its end.
        self.error_estimator: dict[str, Tensor] | None = None
        self.inputs = lift.size + architecture.hub_features
        self.network = build_network(architecture, lift, network)
        self.log_reach = nn.Parameter(
            torch.zeros(()),
            requires_grad=not (lift.space.geometry.has_immersion or architecture.upper_bound),
        )
        self.gate = Gate() if architecture.gated else None

    @property
    def _far(self) -> float:
        """The upper bound beyond which the lower one does not matter."""
        return math.inf if self.early_exit is None else self.early_exit.far

    def use_hubs(self, hubs: Hubs) -> None:
        self.hubs, self.early_exit = hubs, hubs.early_exit
        # As a plain number, which an export can read.
        self._typical = self.scale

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
        located = Located(lifted.features[..., :0], lifted.features[..., :0])
        if self.hubs is not None:
            located = self.hubs.locate(lifted.x, lifted.features.dtype)
        return self._with_hub_features(lifted, located)

    def _with_hub_features(self, lifted: Lifted, located: Located) -> Encoded:
        features, extra = lifted.features, self.architecture.hub_features
        if extra and self.hubs is not None:
            features = torch.cat([features, self.hubs.features(located)], -1)
        elif extra:
            features = pad(features, (0, extra))
        return Encoded(lifted, features, located)

    def _with_code(self, inputs: Encoded) -> Encoded:
        return inputs._replace(code=self.network.encode(inputs.code))

    def encode(self, x: Tensor) -> Encoded:
        return self._with_code(self._inputs(x))

    def chord(self, a: Encoded, b: Encoded) -> Tensor:
        """`(...)`, in typical distances."""
        return self.lift.chord(a.lifted, b.lifted, self.log_reach.exp())

    def learned(self, a: Encoded, b: Encoded) -> Tensor:
        """`(...)`: the network's own distances, in the manifold's units."""
        return self.bounded(a.lifted, b.lifted, self.network(a.code, b.code), self.chord(a, b))

    def with_hubs(self, a: Encoded, b: Encoded, learned: Tensor) -> Tensor:
        assert self.hubs is not None
        return self.gated(learned, *self.hubs.bounds(a.located, b.located), self.chord(a, b))

    def gated(
        self, learned: Tensor, upper: Tensor, lower: Tensor, chord: Tensor, in_torch: bool = False
    ) -> Tensor:
        """The network's distances, blended with the hubs' bounds. Nothing is skipped here."""
        assert self.gate is not None
        gate = self.gate.in_torch if in_torch else self.gate
        scale = self.lift.scale.to(learned)
        chord, learned = chord.expand_as(learned), learned / scale
        floor = chord
        if not self.space.geometry.has_immersion:
            # Along a road that costs nothing, the hubs know better than any share of the network.
            floor = _LEAST_SHARE * learned.minimum(upper.clamp_min(_LEAST_SHARE**3))
        distance: Tensor = gate(learned, upper, lower.maximum(floor), chord).maximum(floor)
        if self.early_exit is None:
            return distance * scale
        least = chord if self.space.geometry.has_immersion else torch.zeros_like(chord)
        early_exit = self.early_exit.in_torch if in_torch else self.early_exit
        alone, share = early_exit(upper, lower, least)
        return torch.lerp(alone, distance, share) * scale

    def _exiting_early(
        self,
        bounds: Both,
        chord: Tensor | None,
        encoded: Callable[[tuple[Tensor, ...]], tuple[Encoded, Encoded]],
        upper_only: bool = False,
    ) -> Tensor:
        """As `gated`, but the network runs only where it has a share, on the `encoded` ends of the
        pairs at an index. Only an immersion has a `chord`."""
        assert self.early_exit is not None
        distance, share = self.early_exit(*bounds, chord)
        distance = distance * self._typical
        index = (share.triu(1) if upper_only else share).nonzero(as_tuple=True)
        if len(index[0]) == 0:
            return distance
        parts = []
        for some in zip(
            *(axis.split(_CHUNKS * pairs_at_once(share.device)) for axis in index), strict=True
        ):
            a, b = encoded(some)
            own_chord = self.chord(a, b)
            learned = self.bounded(a.lifted, b.lifted, self.network(a.code, b.code), own_chord)
            parts.append(self.gated(learned, bounds[0][some], bounds[1][some], own_chord))
        return distance.index_put_(index, torch.cat(parts))

    def _finished(self, a: Encoded, b: Encoded, output: Tensor) -> Tensor:
        chord, bounds = self.chord(a, b), None
        distance = self.bounded(a.lifted, b.lifted, output, chord)
        if self.hubs is not None:
            bounds = self.hubs.bounds(a.located, b.located, self._far)
            distance = self.gated(distance, *bounds, chord)
        regions = (a.lifted.region, b.lifted.region)
        return self._settled(distance, (a.lifted.x, b.lifted.x), regions, bounds)

    def fine_bounds(self, bounds: Both | None) -> FineBounds | None:
        if bounds is None or self.early_exit is None:
            return None
        return FineBounds(*bounds, self._typical)

    def _settled(self, distance: Tensor, ends: Both, regions: Both, bounds: Both | None) -> Tensor:
        """With what needs no model: equal points, separate regions and close pairs."""
        # One point can be lifted with different rounding in different places of a batch.
        distance = distance.masked_fill((ends[0] == ends[1]).all(-1), 0)
        distance = infinite_between_regions(distance, *regions)
        return with_close_pairs(
            self.space, self.close_radius, distance, ends, self.fine_bounds(bounds)
        )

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
        is_list = a.code.ndim == b.code.ndim == 2 and max(len(a.code), len(b.code)) > _FEW_PAIRS
        if self.hubs is None or self.early_exit is None or not is_list:
            return self._finished(a, b, self.network(a.code, b.code))

        def encoded(index: tuple[Tensor, ...]) -> tuple[Encoded, Encoded]:
            return a.for_network(index[0] % len(a.code)), b.for_network(index[0] % len(b.code))

        chord = self.chord(a, b) if self.space.geometry.has_immersion else None
        bounds = self.hubs.bounds(a.located, b.located, self._far)
        distance = self._exiting_early(bounds, chord, encoded)
        regions = (a.lifted.region, b.lifted.region)
        return self._settled(distance, (a.lifted.x, b.lifted.x), regions, bounds)

    def _hubs_first(self, ends: Tensor) -> Tensor:
        """`(n,)` for pairs `(n, 2, dim)`. A point is encoded only if its pair needs the network."""
        assert self.hubs is not None
        space, dtype, chord = self.space, self.log_reach.dtype, None
        x, region = space.points.canonical(ends), space.points.region(ends)
        if space.geometry.has_immersion:
            start, stop = space.geometry.immerse(x).unbind(1)
            chord = (safe_sqrt(dot(stop - start, stop - start)) / self.lift.scale.to(x)).to(dtype)
        at = self.hubs.locate(x, dtype)

        def encoded(index: tuple[Tensor, ...]) -> tuple[Encoded, Encoded]:
            some, *located = (part[index].transpose(0, 1) for part in (x, *at))
            lifted = self.lift.lifted(some, None, dtype)
            return self._with_code(self._with_hub_features(lifted, Located(*located))).halves()

        bounds = self.hubs.bounds_of_ends(at, self._far)
        distance = self._exiting_early(bounds, chord, encoded)
        regions = x[..., :0] if region is None else region[..., None]
        return self._settled(distance, (x[:, 0], x[:, 1]), (regions[:, 0], regions[:, 1]), bounds)

    def forward(self, p: Tensor, q: Tensor) -> Tensor:
        if self.hubs is not None and self.early_exit is not None:
            ends = torch.stack(torch.broadcast_tensors(p, q), -2)
            return self._hubs_first(ends.reshape(-1, *ends.shape[-2:])).reshape(ends.shape[:-2])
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

    def all_pairs(self, a: Encoded, b: Encoded, upper_only: bool = False) -> Tensor:
        """`(n, m)` distances, of which only those above the diagonal may be wanted. Memory is
        proportional to the result."""
        first, second = a.lifted.take((slice(None), None)), b.lifted
        is_half = upper_only and self.early_exit is not None
        bounds = (
            None
            if self.hubs is None
            else self.hubs.all_bounds(a.located, b.located, self._far, is_half)
        )
        immersed = self.space.geometry.has_immersion
        chord = all_chords(a.lifted.position, second.position) if immersed else None
        if bounds is not None and self.early_exit is not None:
            distance = self._exiting_early(
                bounds,
                chord,
                lambda index: (a.for_network(index[0]), b.for_network(index[1])),
                upper_only,
            )
        else:
            chord = self.lift.chord(first, second, self.log_reach.exp()) if chord is None else chord
            distance = self.bounded(first, second, self.network.all_pairs(a.code, b.code), chord)
            distance = distance if bounds is None else self.gated(distance, *bounds, chord)
        distance = zero_where_equal(distance, a.lifted.x, second.x)
        gap = None
        if self.close_radius and not self.space.domain.periodic:
            centre = self.space.domain.centre.to(first.x)
            unit = self.space.close_pairs.yardstick.to(first.x)
            start, stop = ((end.lifted.x.detach() - centre) / unit for end in (a, b))
            gap = torch.cdist(start, stop)
            gap = gap.add_(torch.full_like(gap, torch.inf).tril_()) if upper_only else gap
        distance = infinite_between_regions(distance, first.region, second.region)
        ends, fine = (first.x, second.x), self.fine_bounds(bounds)
        return with_close_pairs(self.space, self.close_radius, distance, ends, fine, gap)

    def bounded(self, a: Lifted, b: Lifted, output: Tensor, chord: Tensor) -> Tensor:
        immersed, scale = self.space.geometry.has_immersion, self.lift.scale.to(output)
        if self.architecture.upper_bound:
            lower = chord * (scale if immersed else 0)
            gap = (
                chart_line_length(self.space.geometry, a.x, b.x, order=32).to(output) - lower
            ).clamp_min(0)
            return lower + gap * output.sigmoid()
        return chord * scale * (1 + softplus(output) if immersed else output.exp())


def infinite_between_regions(distance: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The regions of the two ends are `(..., 1)`, or `(..., 0)` on a connected space."""
    if first.shape[-1] == 0:
        return distance
    return distance.masked_fill(first[..., 0] != second[..., 0], torch.inf)
