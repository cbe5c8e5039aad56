"""Multi-start search: all candidates are shortened coarsely, and each pair's best is finished."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from manifold_eikonal.geodesics._first_order import suits_first_order
from manifold_eikonal.geodesics._polylines import evenly_spaced, fine_lengths
from manifold_eikonal.geodesics._routes import Candidates, best_of_each
from manifold_eikonal.geodesics._shortening import AT_KINKS, Effort, shorten
from manifold_eikonal.geometry import Geodesics, Geometry, SmoothGeometry

# With fewer segments than this allows, a path can jump through a wall and come out best.
_COARSE = Effort(5e-4, max_segments=256, iterations=16)
_KEPT_SEGMENTS = 64
_ROUTE_SEGMENTS = 128
# Two paths are one geodesic if they stay within this share of its span, or within three times
# that and agree in length.
_SAME = 0.05
# Another geodesic that is at most this much longer contests the best.
_CLOSE = 0.01


def are_same(geometry: Geometry, paths: Tensor, best: Tensor, as_long: Tensor | bool) -> Tensor:
    """`(...)`: which `paths` `(..., nodes, dim)` are the same geodesic as the `best`."""
    width = geometry.domain.width.to(best)
    span = (best.diff(dim=-2) / width).norm(dim=-1).sum(-1)
    gaps: Tensor = ((paths - best) / width).norm(dim=-1).amax(-1) / span
    return gaps.nan_to_num(0) <= _SAME * (1 + 2 * as_long)


def are_thin(same: Tensor, others: Tensor) -> Tensor:
    """From how many routes ended at the best geodesic, and elsewhere. One that few routes found
    suggests others that none did."""
    return (same < 2) | (3 * same < others)


class MultiStart:
    """The routes of `pairs` pairs after the coarse stage. `add` takes more at any time.

    Where the `effort` that is wanted is no more than that stage's, there is no other.
    """

    def __init__(
        self,
        geometry: SmoothGeometry,
        pairs: int,
        candidates: Sequence[Candidates],
        effort: Effort = _COARSE,
        segments: int = 16,
    ) -> None:
        self._geometry = geometry
        self._pairs = pairs
        self._effort = effort
        self._segments = segments
        self._is_final = effort.tolerance >= _COARSE.tolerance and 16 <= segments <= _KEPT_SEGMENTS
        self._tolerance = effort.tolerance if self._is_final else _COARSE.tolerance
        self._coarse, self._owner = self._run(candidates)

    def _run(self, candidates: Sequence[Candidates]) -> tuple[Geodesics, Tensor]:
        geometry = self._geometry
        routes = torch.cat(
            [evenly_spaced(geometry, some, _ROUTE_SEGMENTS) for some, _ in candidates]
        )
        effort = replace(self._effort, iterations=_COARSE.iterations) if self._is_final else _COARSE
        if geometry.kink is not None and suits_first_order(geometry):
            # No fineness settles a kink, and Newton's method takes ten times as long to try.
            effort = replace(effort, acceptable=max(effort.acceptable, AT_KINKS))
        coarse = shorten(
            geometry, routes, effort, self._segments if self._is_final else _KEPT_SEGMENTS
        )
        # An extrapolated length that has not converged may be too short. A real curve's cannot be.
        unsure = ~(coarse.error <= 4 * self._tolerance)
        pieces = -(-1024 // (coarse.points.shape[1] - 1))
        coarse.along[unsure, 1:] = fine_lengths(geometry, coarse.points[unsure], pieces).cumsum(1)
        return coarse, torch.cat([owner for _, owner in candidates])

    def add(self, candidates: Candidates) -> None:
        coarse, owner = self._run([candidates])
        self._coarse = self._coarse.followed_by(coarse)
        self._owner = torch.cat([self._owner, owner])

    def leaders(self) -> Geodesics:
        return self._coarse.take(best_of_each(self._coarse, self._owner, self._pairs))

    def _ended_at(self, leaders: Geodesics) -> Tensor:
        """Which routes ended at their pair's best geodesic."""
        best = leaders.take(self._owner)
        as_long = self._coarse.length <= best.length * (1 + 4 * self._tolerance)
        return are_same(self._geometry, self._coarse.points, best.points, as_long)

    def _count(self, chosen: Tensor) -> Tensor:
        return torch.bincount(self._owner[chosen], minlength=self._pairs)

    def has_several_geodesics(self) -> Tensor:
        """`(pairs,)`: whose routes ended at more than one geodesic."""
        return self._count(~self._ended_at(self.leaders())) > 0

    def _finished(self, leaders: Geodesics) -> Geodesics:
        geometry, effort, segments = self._geometry, self._effort, self._segments
        paths = shorten(geometry, leaders.points, replace(effort, first_segments=16), segments)
        # Made coarse again, a path can slide off its route.
        rows = (~(paths.length <= leaders.length * (1 + 6 * _COARSE.tolerance))).nonzero()[:, 0]
        if len(rows):
            fine = replace(effort, first_segments=2 * _KEPT_SEGMENTS)
            paths.keep_shorter(rows, shorten(geometry, leaders.points[rows], fine, segments))
        paths.work += leaders.work
        return paths

    def finish(self) -> Geodesics:
        """Each pair's best, shortened with full effort, and what the others say of it."""
        leaders = self.leaders()
        paths = leaders if self._is_final else self._finished(leaders)
        same = self._ended_at(leaders)
        close = self._coarse.length <= leaders.length[self._owner] * (1 + _CLOSE)
        paths.contested = self._count(close & ~same) > 0
        paths.thin = are_thin(self._count(same), self._count(~same))
        return paths
