"""Nearest neighbours from a tree's candidates, in about linear time.

Each query measures its nearest points by the chord, and twice as many again until the next chord
rules out all others. No distance is shorter than an immersion's chord, so that is exact. With no
immersion, the least cost of a step among the candidates takes the place of that bound.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal.fields.queries._sparse import Edges
from manifold_eikonal.geodesics import nodes_per_chunk
from manifold_eikonal.geometry import Geometry, usual_stretch
from manifold_eikonal.graphs import TREE_AXES, nearest_among

_ENTRIES_AT_ONCE = 2**20
# Beyond this share of all points, a whole row of the matrix is cheaper than its candidates.
_MOST_SHARE = 1 / 8
# The share of a bound that is trusted: a chord's, a metric's, and a directed cost's.
_OF_CHORDS, _OF_METRICS, _OF_COSTS = 0.999, 0.9, 0.7


class Measures(NamedTuple):
    """A field's distances: of `pairs` `(n, dim)` twice, and the `matrix` of two lists."""

    geometry: Geometry
    pairs: Callable[[Tensor, Tensor], Tensor]
    matrix: Callable[[Tensor, Tensor], Tensor]


class _Search:
    """Among `points` `(n, dim)`. Without `queries`, a point is not its own neighbour."""

    def __init__(self, measures: Measures, points: Tensor, queries: Tensor | None) -> None:
        self._measures, self._points, self._is_among = measures, points, queries is None
        self._asked, geometry = points if queries is None else queries, measures.geometry
        x = torch.cat([points, self._asked[: len(self._asked) * (queries is not None)]]).double()
        chunks = x.split(nodes_per_chunk(geometry))
        self._costs: Tensor | None = None
        if geometry.has_immersion:
            places = torch.cat([*map(geometry.immerse, chunks)])
        else:
            metrics = torch.cat([*map(geometry.regular_metric, chunks)])
            stretch = usual_stretch(metrics)
            places = geometry.domain.stretched(x, stretch)
            least = torch.linalg.eigvalsh(metrics / stretch / stretch[:, None])[:, 0]
            self._costs = least.clamp_min(0).sqrt().to(points)
        self._first = 0 if queries is None else len(points)
        self._places = places.cpu().numpy()
        self._tree = KDTree(self._places[: len(points)]) if places.shape[1] <= TREE_AXES else None

    def _candidates(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The chords and the numbers `(rows, count)` of the nearest points, in order."""
        asked = self._places[self._first + rows.cpu().numpy()]
        if self._tree is None:
            found = nearest_among(self._places[: len(self._points)], asked, count)
        else:
            found = self._tree.query(asked, range(1, count + 1), workers=torch.get_num_threads())
        return self._points.new_tensor(found[0]), rows.new_tensor(found[1])

    def _beyond(self, rows: Tensor, chords: Tensor, columns: Tensor, distances: Tensor) -> Tensor:
        """`(rows,)`: a bound on the distance of every point that is no candidate."""
        if self._costs is None:
            return _OF_CHORDS * chords[:, -1]
        least = self._costs[columns].amin(1).minimum(self._costs[self._first + rows])
        least = least.minimum((distances / chords).nan_to_num(torch.inf).amin(1))
        trusted = _OF_COSTS if self._measures.geometry.directed else _OF_METRICS
        return trusted * least * chords[:, -1]

    def _whole_rows(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        columns = torch.arange(len(self._points), device=rows.device)
        for some in rows.split(max(64, 4 * _ENTRIES_AT_ONCE // len(columns))):
            distances = self._measures.matrix(self._asked[some], self._points)
            distances.masked_fill_((some[:, None] == columns) & self._is_among, torch.nan)
            yield some, columns.expand_as(distances), distances

    def found(
        self,
        count: int,
        needed: Callable[[Tensor], Tensor],
        rows: Tensor | None = None,
        known: tuple[Tensor, Tensor, Tensor] | None = None,
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Groups of rows `(m,)`, with columns and distances `(m, k)` that include all up to what
        is `needed` `(m,)`, given the distances so far. One that is left out is NaN."""
        rows = torch.arange(len(self._asked), device=self._asked.device) if rows is None else rows
        if count > _MOST_SHARE * len(self._points):
            yield from self._whole_rows(rows)
            return
        size = max(1, _ENTRIES_AT_ONCE // count)
        for part in (slice(first, first + size) for first in range(0, len(rows), size)):
            some = rows[part]
            chords, columns = self._candidates(some, count)
            distances = torch.full_like(chords, torch.nan)
            if known is not None:
                # Equal chords may come in another order, so the last ones are measured again.
                before, numbers, lengths = (own[part] for own in known)
                holds, early = before < before[:, -1:], slice(before.shape[1])
                columns[:, early] = torch.where(holds, numbers, columns[:, early])
                distances[:, early] = lengths.masked_fill(~holds, torch.nan)
            wanted = distances.isnan() & ~((some[:, None] == columns) & self._is_among)
            if self._costs is None:
                limit = needed(distances if known is None else known[2][part])
                wanted &= ~(_OF_CHORDS * chords > limit[:, None])
            ends = self._asked[some[wanted.nonzero()[:, 0]]], self._points[columns[wanted]]
            distances[wanted] = self._measures.pairs(*ends)
            done = needed(distances) < self._beyond(some, chords, columns, distances)
            yield some[done], columns[done], distances[done]
            if not done.all():
                so_far = chords[~done], columns[~done], distances[~done]
                yield from self.found(2 * count, needed, some[~done], so_far)


def nearest(
    measures: Measures, points: Tensor, queries: Tensor | None, k: int
) -> tuple[Tensor, Tensor]:
    """`(m, k)` distances and indices. Without `queries`, of each point's other neighbours."""
    asked = points if queries is None else queries
    distances, indices = asked.new_empty(len(asked), k), asked.new_empty(len(asked), k).long()

    def kth(found: Tensor) -> Tensor:
        return found.topk(k, largest=False)[0][:, -1]

    if len(asked):
        for rows, columns, found in _Search(measures, points, queries).found(k + 5, kth):
            # NaN comes last, even after inf.
            distances[rows], best = found.topk(k, largest=False)
            indices[rows] = columns.gather(1, best)
    return distances, indices


def within(measures: Measures, points: Tensor, queries: Tensor | None, radius: float) -> Edges:
    """All pairs of a query and a point that are at most `radius` apart."""
    own = torch.arange(len(points) * (queries is None), device=points.device)
    edges = [Edges.of(own, own, points.new_zeros(()))]
    if len(points) and (queries is None or len(queries)):
        search = _Search(measures, points, queries)
        for rows, columns, found in search.found(16, lambda d: d.new_full(d.shape[:1], radius)):
            i, j = (found <= radius).nonzero().T
            edges.append(Edges.of(rows[i], columns[i, j], found[i, j]))
    return Edges.joined(edges)
