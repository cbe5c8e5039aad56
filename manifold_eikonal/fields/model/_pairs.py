"""Layouts of pairs. The stages are written once, and a layout says how their work is done."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import beside, is_tracked, pairs_at_once
from manifold_eikonal.fields.hubs import Hubs, Located
from manifold_eikonal.fields.model._ansatz import Ansatz, norm
from manifold_eikonal.fields.network import Lifted
from manifold_eikonal.geometry import dot, safe_sqrt

# The pairs that need the network go through it in so many times the usual chunk.
_CHUNKS = 2
Both = tuple[Tensor, Tensor]
Index = tuple[Tensor, ...]
# Gives a distance for each of the pairs.
Stage = Callable[["Pairs"], Tensor]


class Encoded(NamedTuple):
    """All that the model works out once for each point. Without hubs, `located` is `(..., 0)`."""

    lifted: Lifted
    code: Tensor
    located: Located

    def take(self, index: Any) -> "Encoded":
        located = Located(*(part[index] for part in self.located))
        return Encoded(self.lifted.take(index), self.code[index], located)

    def for_network(self, rows: Tensor) -> "Encoded":
        """As `take`, but far quicker, and with only what the network and the chord read."""
        x, _, position, metric, _ = self.lifted
        x, position, code = (part.index_select(0, rows) for part in (x, position, self.code))
        nothing = code[:, :0]
        metric = metric.index_select(0, rows) if metric.numel() else nothing
        return Encoded(
            Lifted(x, nothing, position, metric, nothing), code, Located(nothing, nothing)
        )

    def halves(self) -> tuple["Encoded", "Encoded"]:
        """The two ends of pairs that were encoded together as `(2, ...)`."""
        first, second = map(
            Encoded, map(Lifted, *self.lifted), self.code, map(Located, *self.located)
        )
        return first, second


class Parts(NamedTuple):
    """What layouts ask of a model. `network` maps two codes to its output."""

    ansatz: Ansatz
    network: Callable[[Tensor, Tensor], Tensor]
    hubs: Hubs | None


class Pairs(ABC):
    """Pairs of any shape `(...)`. Lengths are in typical distances, and are worked out once.

    Their `ends` `(..., dim)` broadcast, and so do the ends' `regions`, which are `(..., 1)`, or
    `(..., 0)` on a connected space.
    """

    # Whether it is worth picking the pairs that need a stage. That waits for the device.
    picks = True
    # Whether only those above the diagonal are wanted.
    upper_only = False

    def __init__(self, parts: Parts, ends: Both, regions: Both) -> None:
        self.parts, self.ends, self.regions = parts, ends, regions
        self.space = parts.ansatz.lift.space
        self._chord: Tensor | None = None
        self._bounds: Both | None = None

    @abstractmethod
    def output(self) -> Tensor:
        """The network's."""

    @abstractmethod
    def _measured_chord(self) -> Tensor: ...

    @abstractmethod
    def _searched_bounds(self, hubs: Hubs, far: float) -> Both: ...

    @abstractmethod
    def _ends_at(self, index: Index) -> tuple[Encoded, Encoded]: ...

    def chord(self) -> Tensor:
        if self._chord is None:
            self._chord = self._measured_chord()
        return self._chord

    def floor(self) -> Tensor | None:
        """What no distance is shorter than, if that is more than 0."""
        return self.chord() if self.parts.ansatz.is_above_chord else None

    def bounds(self) -> Both:
        """The hubs' upper and lower ones. The lower one may be poor for a pair that is far."""
        if self._bounds is None:
            hubs = self.parts.hubs
            assert hubs is not None
            far = math.inf if hubs.early_exit is None else hubs.early_exit.far
            self._bounds = self._searched_bounds(hubs, far)
        return self._bounds

    def blended(self, distance: Tensor, stage: Stage, share: Tensor) -> Tensor:
        """From `distance` to that of a `stage`, which need not run where it has no `share`."""
        if not self.picks:
            return torch.lerp(distance, stage(self), share)
        index = (share.triu(1) if self.upper_only else share).nonzero(as_tuple=True)
        if len(index[0]) == 0:
            return distance
        (upper, lower), size, found = self.bounds(), _CHUNKS * pairs_at_once(share.device), []
        for some in zip(*(axis.split(size) for axis in index), strict=True):
            pairs = EncodedPairs(
                self.parts, *self._ends_at(some), bounds=(upper[some], lower[some])
            )
            found.append(torch.lerp(distance[some], stage(pairs), share[some]))
        put = distance.index_put if is_tracked(distance, share) else distance.index_put_
        return put(index, torch.cat(found))

    def zero_where_equal(self, distance: Tensor) -> Tensor:
        return distance.masked_fill((self.ends[0] == self.ends[1]).all(-1), 0)

    def separation(self) -> Tensor:
        """As `ClosePairs.separation`, with no derivatives."""
        return self.space.close_pairs.separation(*(x.detach() for x in self.ends))


class EncodedPairs(Pairs):
    """Of encoded points that broadcast. Only a list may be one that `picks`."""

    def __init__(
        self, parts: Parts, a: Encoded, b: Encoded, picks: bool = False, bounds: Both | None = None
    ) -> None:
        super().__init__(parts, (a.lifted.x, b.lifted.x), (a.lifted.region, b.lifted.region))
        self._a, self._b, self.picks, self._bounds = a, b, picks, bounds

    def output(self) -> Tensor:
        return self.parts.network(self._a.code, self._b.code)

    def _measured_chord(self) -> Tensor:
        return self.parts.ansatz.chord(self._a.lifted, self._b.lifted)

    def _searched_bounds(self, hubs: Hubs, far: float) -> Both:
        return hubs.bounds(self._a.located, self._b.located, far)

    def _ends_at(self, index: Index) -> tuple[Encoded, Encoded]:
        a, b = self._a, self._b
        return a.for_network(index[0] % len(a.code)), b.for_network(index[0] % len(b.code))


class LocatedPairs(Pairs):
    """A list of canonical pairs `(n, 2, dim)`, whose points are encoded only if they are picked."""

    def __init__(
        self,
        parts: Parts,
        x: Tensor,
        region: Tensor | None,
        at: Located,
        encode: Callable[[Tensor, Located], Encoded],
    ) -> None:
        regions = x[..., :0] if region is None else region[..., None]
        super().__init__(parts, (x[:, 0], x[:, 1]), (regions[:, 0], regions[:, 1]))
        self._x, self._at, self._encode = x, at, encode

    def output(self) -> Tensor:
        a, b = self._ends_at((torch.arange(len(self._x), device=self._x.device),))
        return self.parts.network(a.code, b.code)

    def _measured_chord(self) -> Tensor:
        start, stop = self.space.geometry.immerse(self._x).unbind(1)
        return (norm(stop - start) / self.parts.ansatz.lift.scale.to(start)).to(self._at.weights)

    def _searched_bounds(self, hubs: Hubs, far: float) -> Both:
        return hubs.bounds_of_ends(self._at, far)

    def _ends_at(self, index: Index) -> tuple[Encoded, Encoded]:
        x, *located = (part[index].transpose(0, 1) for part in (self._x, *self._at))
        return self._encode(x, Located(*located)).halves()


class PairMatrix(Pairs):
    """All pairs `(n, m)` of two lists, in memory that is proportional to the result."""

    def __init__(
        self,
        parts: Parts,
        all_outputs: Callable[[Tensor, Tensor], Tensor],
        a: Encoded,
        b: Encoded,
        upper_only: bool,
    ) -> None:
        self._rows = rows = a.lifted.take((slice(None), None))
        super().__init__(parts, (rows.x, b.lifted.x), (rows.region, b.lifted.region))
        self._all_outputs, self._a, self._b, self.upper_only = all_outputs, a, b, upper_only

    def output(self) -> Tensor:
        return self._all_outputs(self._a.code, self._b.code)

    def _measured_chord(self) -> Tensor:
        if not self.parts.ansatz.is_above_chord:
            return self.parts.ansatz.chord(self._rows, self._b.lifted)
        a, b = self._a.lifted.position, self._b.lifted.position
        chords = torch.cdist(a.detach(), b.detach(), compute_mode="donot_use_mm_for_euclid_dist")
        if not is_tracked(a, b):
            return chords
        # `torch.cdist` has no second derivative, so those come from a matrix product.
        a, b = a.double(), b.double()
        squares = dot(a, a)[:, None] + dot(b, b) - 2 * a @ b.T
        return safe_sqrt(chords.square() + (squares - squares.detach()).to(chords))

    def _searched_bounds(self, hubs: Hubs, far: float) -> Both:
        is_half = self.upper_only and hubs.early_exit is not None
        return hubs.all_bounds(self._a.located, self._b.located, far, is_half)

    def _ends_at(self, index: Index) -> tuple[Encoded, Encoded]:
        return self._a.for_network(index[0]), self._b.for_network(index[1])

    def zero_where_equal(self, distance: Tensor) -> Tensor:
        """All coordinates are compared only where the first agree, which is seldom."""
        a, b = self._a.lifted.x.detach(), self._b.lifted.x.detach()
        fewer, more = sorted((a[:, 0], b[:, 0]), key=len)
        if not (torch.isin(more, fewer) if len(fewer) > 16 else fewer[:, None] == more).any():
            return distance
        equal = a[:, :1] == b[:, 0]
        rows, columns = equal.nonzero().T
        return distance.masked_fill(
            equal.index_put((rows, columns), (a[rows] == b[columns]).all(1)), 0
        )

    def separation(self) -> Tensor:
        if self.space.domain.periodic:
            return super().separation()
        close = self.space.close_pairs
        a, b = (close.placed(ends.lifted.x.detach()) for ends in (self._a, self._b))
        centre, unit = beside(close.domain.centre, a), beside(close.yardstick, a)
        gap = torch.cdist((a - centre) / unit, (b - centre) / unit)
        return gap.add_(torch.full_like(gap, torch.inf).tril_()) if self.upper_only else gap
