"""Distances between centres and data by the solver, which starts from the last paths."""

import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked
from manifold_eikonal.geodesics import shifted_routes, solved_paths, warn_of_solver
from manifold_eikonal.geometry import Request, Space, dot, flat_batch

_SEGMENTS, _TOLERANCE = 16, 1e-5
# A path is searched for afresh once its centre has moved by this share of its length.
_STALE = 0.1
# Each point remembers its paths to so many centres, if there is room.
_MOST_PATHS, _NUMBERS_KEPT = 16, 2**24


class SolvedDistances:
    """With first derivatives, for the `points` `(n, dim)`."""

    def __init__(self, space: Space, points: Tensor) -> None:
        self._space, self._points, self._turn = space, points, 0
        slots = max(1, min(_MOST_PATHS, _NUMBERS_KEPT // (points.numel() * (_SEGMENTS + 1))))
        self._routes = points.new_zeros(len(points), slots, _SEGMENTS + 1, space.dim)
        self._searched_from = points.new_zeros(len(points), slots, space.dim)
        self._lengths = points.new_zeros(len(points), slots)
        # Of each search since the paths were last forgotten.
        self._converged = [points.new_ones(0, dtype=torch.bool)]

    def forget(self) -> None:
        """A path keeps its way round each hill, which a fresh search may better."""
        self._lengths.zero_()
        del self._converged[1:]

    def warn(self) -> None:
        warn_of_solver(self._space, torch.cat(self._converged))

    def _solved(self, p: Tensor, q: Tensor, routes: Tensor | None = None) -> tuple[Tensor, Tensor]:
        space, ends = self._space, (p.detach(), q.detach())
        initial = None if routes is None else shifted_routes(space.domain, routes, *ends)
        request = Request(_SEGMENTS, _TOLERANCE, initial=initial)
        with torch.no_grad():
            paths = solved_paths(space, *ends, space.solver, request)
        if routes is None:
            self._converged.append(paths.converged)
        first, last = paths.covectors[:, [0, -1]].nan_to_num(0).unbind(1)
        change = dot(last, q - q.detach()) - dot(first, p - p.detach()) if is_tracked(p, q) else 0
        return paths.length + change, paths.points

    def __call__(self, p: Tensor, q: Tensor) -> Tensor:
        """`(...)`, of any pairs."""
        shape, ends = flat_batch(p, q)
        return self._solved(ends[0], ends[1])[0].reshape(shape)

    def remembering(self, centres: Tensor, owner: Tensor, rows: Tensor, outward: bool) -> Tensor:
        """`(m,)`: between `centres[owner]` and the points of these `rows`."""
        space, own, points = self._space, centres[owner], self._points[rows]
        moves = space.domain.difference(self._searched_from[rows], own.detach()[:, None])
        sizes = space.geometry.squared_cost(own.detach()[:, None], moves).sqrt()
        # The way back is another path, and is kept under a negative length.
        lengths = (self._lengths[rows] * (1 if outward else -1)).clamp_min(0)
        staleness, slot = (sizes / lengths).nan_to_num(torch.inf).min(1)
        is_known, distances = staleness < _STALE, torch.zeros_like(points[:, 0])
        slot = torch.where(is_known, slot, (self._turn + owner) % self._lengths.shape[1])
        self._turn += len(centres) * int(not is_known.all())
        for chosen in (is_known, ~is_known):
            at, ends = (rows[chosen], slot[chosen]), (own[chosen], points[chosen])
            routes = self._routes[at] if chosen is is_known else None
            found, self._routes[at] = self._solved(ends[1 - outward], ends[outward], routes)
            distances = distances.index_put((chosen,), found)
        self._searched_from[at] = ends[0].detach()
        self._lengths[at] = found.detach().nan_to_num(0, 0) * (1 if outward else -1)
        return distances
