"""Racing routes: all are shortened coarsely, and only each pair's best is finished."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from manifold_eikonal.geodesics._polylines import evenly_spaced, fine_lengths
from manifold_eikonal.geodesics._routes import best_of_each
from manifold_eikonal.geodesics._shortening import Effort, shorten
from manifold_eikonal.geometry import Geodesics, Space

# Routes `(m, nodes, dim)`, and the pair `(m,)` that each belongs to.
Entrants = tuple[Tensor, Tensor]

# With fewer segments than this allows, a path can jump through a wall and win.
_HEAT = Effort(5e-4, 256, 16)
_KEPT_SEGMENTS = 64
_ROUTE_SEGMENTS = 128
# Two paths are one geodesic if they stay within this share of its span, or within three times
# that and agree in length.
_SAME = 0.05
# A rival that is at most this much longer contests the winner.
_CLOSE = 0.01


class Race:
    """The routes of `pairs` pairs after their heats. More may `enter` at any time.

    Where the `effort` that is wanted is no more than a heat's, the heat is the finish too.
    """

    def __init__(
        self,
        space: Space,
        pairs: int,
        entrants: Sequence[Entrants],
        effort: Effort = _HEAT,
        segments: int = 16,
    ) -> None:
        self._space, self._pairs, self._effort, self._segments = space, pairs, effort, segments
        self._is_final = effort.tolerance >= _HEAT.tolerance and 16 <= segments <= _KEPT_SEGMENTS
        self._tolerance = effort.tolerance if self._is_final else _HEAT.tolerance
        self._heat, self._owner = self._run(entrants)

    def _run(self, entrants: Sequence[Entrants]) -> tuple[Geodesics, Tensor]:
        space = self._space
        routes = torch.cat([evenly_spaced(space, some, _ROUTE_SEGMENTS) for some, _ in entrants])
        effort = replace(self._effort, iterations=_HEAT.iterations) if self._is_final else _HEAT
        heat = shorten(space, routes, effort, self._segments if self._is_final else _KEPT_SEGMENTS)
        # An extrapolated length that has not settled may be too short. A real curve's cannot be.
        unsure = ~(heat.error <= 4 * self._tolerance)
        pieces = -(-1024 // (heat.points.shape[1] - 1))
        heat.along[unsure, 1:] = fine_lengths(space, heat.points[unsure], pieces).cumsum(1)
        return heat, torch.cat([owner for _, owner in entrants])

    def enter(self, entrants: Entrants) -> None:
        heat, owner = self._run([entrants])
        self._heat, self._owner = self._heat.followed_by(heat), torch.cat([self._owner, owner])

    def winners(self) -> Geodesics:
        return self._heat.take(best_of_each(self._heat, self._owner, self._pairs))

    def _ended_at(self, winners: Geodesics) -> Tensor:
        """Which routes ended at their pair's winner."""
        width, best = self._space.domain.width.to(winners.points), winners.take(self._owner)
        span = (best.points.diff(dim=1) / width).norm(dim=-1).sum(1)
        gap = ((self._heat.points - best.points) / width).norm(dim=-1).amax(1)
        alike = self._heat.length <= best.length * (1 + 4 * self._tolerance)
        return gap <= _SAME * span * torch.where(alike, 3, 1)

    def _count(self, chosen: Tensor) -> Tensor:
        return torch.bincount(self._owner[chosen], minlength=self._pairs)

    def has_rivals(self) -> Tensor:
        """`(pairs,)`: whose routes ended at more than one geodesic."""
        return self._count(~self._ended_at(self.winners())) > 0

    def _finished(self, winners: Geodesics) -> Geodesics:
        space, effort, segments = self._space, self._effort, self._segments
        paths = shorten(space, winners.points, replace(effort, first_segments=16), segments)
        # Made coarse again, a path can slide off its route.
        rows = (~(paths.length <= winners.length * (1 + 6 * _HEAT.tolerance))).nonzero()[:, 0]
        if len(rows):
            fine = replace(effort, first_segments=2 * _KEPT_SEGMENTS)
            paths.keep_shorter(rows, shorten(space, winners.points[rows], fine, segments))
        paths.work += winners.work
        return paths

    def finish(self) -> Geodesics:
        """The winners, shortened with full effort, and what the race says of them."""
        winners = self.winners()
        paths = winners if self._is_final else self._finished(winners)
        same = self._ended_at(winners)
        close = self._heat.length <= winners.length[self._owner] * (1 + _CLOSE)
        paths.contested = self._count(close & ~same) > 0
        # A geodesic that few routes found suggests others that none did.
        paths.thin = (self._count(same) < 2) | (3 * self._count(same) < self._count(~same))
        return paths
