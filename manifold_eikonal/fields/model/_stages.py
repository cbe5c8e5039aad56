"""The stages around the network. Each wraps a distance, and is one itself.

From the inside out they are `learned`, which is the paper's φ, then `Gated`, `ExitingEarly`,
`Settled` and `WithClosePairs`. Lengths are in typical distances up to `Settled`. Stored models
depend on every constant.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from manifold_eikonal.fields.hubs import EarlyExit, Gate
from manifold_eikonal.fields.model._pairs import Both, Pairs, Stage
from manifold_eikonal.geometry import Branchless, smoothstep

# Where the chord is no floor, the gate may lower a distance to this share of it, and no further.
_LEAST_SHARE = 0.01
# The outer share of the close radius, over which the two answers are blended.
_FADE = 0.25
# By how much a fine table's upper bound can be too short, where the space is smooth and beside an
# obstacle.
_TABLE_ERROR, _ERROR_AT_CORNERS = 5e-4, 2e-3
# The formula has strayed if it is over the upper bound, and this many times the model's distance.
_STRAYED = 1.05
# A slow detour is worth its time from a relative gap of this between the bounds, and wholly trusted
# from twice that.
_LOOSE = 0.025


def learned(pairs: Pairs) -> Tensor:
    """The network's own distance."""
    return pairs.parts.ansatz(pairs.output(), pairs.chord(), *pairs.ends)


@dataclass
class Gated:
    """The `gate` blends a distance with the hubs' bounds."""

    inner: Stage
    gate: Gate

    def __call__(self, pairs: Pairs) -> Tensor:
        distance, (upper, lower), floor = self.inner(pairs), pairs.bounds(), pairs.floor()
        if floor is None:
            # Along a road that costs nothing, the hubs know better than any share of the network.
            floor = _LEAST_SHARE * distance.minimum(upper.clamp_min(_LEAST_SHARE**3))
        blended: Tensor = self.gate(distance, upper, lower.maximum(floor), pairs.chord())
        return blended.maximum(floor)


@dataclass
class ExitingEarly:
    """The hubs answer alone for far pairs, and where their bounds meet."""

    inner: Stage
    early_exit: EarlyExit

    def __call__(self, pairs: Pairs) -> Tensor:
        alone, share = self.early_exit(*pairs.bounds(), pairs.floor())
        return pairs.blended(alone, self.inner, share)


@dataclass
class Settled:
    """In the manifold's own units, with what needs no model: equal points and separate regions."""

    inner: Stage

    def __call__(self, pairs: Pairs) -> Tensor:
        distance, (first, second) = self.inner(pairs), pairs.regions
        # One point can be lifted with different rounding in different places of a batch.
        distance = pairs.zero_where_equal(distance * pairs.parts.ansatz.lift.scale.to(distance))
        if first.shape[-1] == 0:
            return distance
        return distance.masked_fill(first[..., 0] != second[..., 0], torch.inf)


@dataclass
class WithClosePairs:
    """The space's own formula answers for pairs whose separation is within the `radius`.

    Out to the hubs' `reach`, it also mends those that they bound loosely. With a `branchless` space
    it runs on all pairs of a list, and else on those that are picked.
    """

    inner: Stage
    radius: float
    branchless: Branchless | None = None

    def __call__(self, pairs: Pairs) -> Tensor:
        distance, separation, hubs = self.inner(pairs), pairs.separation(), pairs.parts.hubs
        is_close, reach = separation < self.radius, 0.0 if hubs is None else hubs.reach
        # Only bounds that are good enough to answer alone can check the formula.
        bounds = None if hubs is None or hubs.early_exit is None else pairs.bounds()
        if self.branchless is not None:
            (p, q), distance = pairs.ends, distance.to(pairs.ends[0].dtype)
            # A far pair is measured as two equal points, which cannot make a NaN of the gradient.
            known = self.branchless.close_distance(p, torch.where(is_close[:, None], q, p))
            share = _fading(pairs, (p, q), self.radius)
            return self._faded(pairs, distance, known.to(distance), bounds, share)

        close_pairs = pairs.space.close_pairs
        if reach > self.radius:
            is_loose = bounds is None or _looseness(bounds) > 0
            is_close = is_close | (separation < reach) & is_loose
        # With a leading axis, so that a single pair has an index too.
        index = is_close[None].nonzero(as_tuple=True)
        if len(index[0]) == 0:
            return distance
        p, q = (x.expand(1, *distance.shape, -1)[index].double() for x in pairs.ends)
        size = 4 * pairs.space.geometry.pairs_per_chunk
        known = torch.cat([*map(close_pairs.distance, p.split(size), q.split(size))])
        far, share = distance[None][index].double(), _fading(pairs, (p, q), self.radius)
        if bounds is not None:
            bounds = bounds[0][None][index], bounds[1][None][index]
        # Without a reach, only a map's detours are quick enough.
        if reach or (bounds is not None and pairs.space.tags.has_straight_paths):
            found, reach = (known, share), max(reach, self.radius)
            known, share = _with_detours(pairs, (p, q), far, found, bounds, reach)
        mixed = self._faded(pairs, far, known, bounds, share)
        return distance[None].index_put(index, mixed.to(distance.dtype))[0]

    def _faded(
        self, pairs: Pairs, far: Tensor, known: Tensor, bounds: Both | None, share: Tensor
    ) -> Tensor:
        """From the model's `far` distances `(n,)` to the `known` ones."""
        usable = known.isfinite() & far.isfinite()
        known, own = known.masked_fill(~usable, 0), far.masked_fill(~usable, 0)
        if bounds is not None and pairs.space.close_pairs.can_stray:
            # Beside a hub on a steep flank the bound is too short, so the model must disagree too.
            upper = (bounds[0].to(known) + _TABLE_ERROR) * pairs.parts.ansatz.lift.scale.to(known)
            known = known.minimum(upper.maximum(_STRAYED * own))
        return torch.where(usable, torch.lerp(own, known, share), far)


def _fading(pairs: Pairs, ends: Both, radius: float) -> Tensor:
    """1 well within the `radius`, and 0 from it on."""
    return smoothstep((1 - pairs.space.close_pairs.separation(*ends) / radius) / _FADE)


def _looseness(bounds: Both) -> Tensor:
    """0 where the bounds are tight, and 1 where they are loose."""
    return smoothstep((1 - bounds[1] / (bounds[0] + _ERROR_AT_CORNERS)) / _LOOSE - 1)


def _with_detours(
    pairs: Pairs, ends: Both, far: Tensor, found: Both, bounds: Both | None, reach: float
) -> Both:
    """What was `found` is the formula's distances `(n,)` and their share. To them come those of
    loosely bounded pairs, by a slower way if the formula cannot tell."""
    (known, share), (p, q), close_pairs = found, ends, pairs.space.close_pairs
    loose, most = _fading(pairs, ends, reach), torch.full_like(far, torch.inf)
    if bounds is not None:
        loose = loose * _looseness(bounds).to(known)
        most = (bounds[0].to(known) + 10 * _ERROR_AT_CORNERS) * pairs.parts.ansatz.lift.scale
    is_hidden = known.isinf() & far.isfinite()
    if (rows := is_hidden & (loose > 0)).any():
        known = known.index_put((rows,), close_pairs.detour(p[rows], q[rows], most[rows]))
    return known, torch.where(is_hidden, loose, share.maximum(loose * close_pairs.holds_beyond))
