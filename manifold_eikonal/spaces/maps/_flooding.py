"""Distances to all cells of a map, given those of its corners. Places are in cells.

A cell's path ends in a straight line from a parent: a corner or a source. As in Theta*, cells
pass their parent on to their neighbours: a sweep of sight from every cell would take hundreds of
times as long.
"""

from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array, compiled, compiled_inner, in_threads, progress_bar, spans
from manifold_eikonal.graphs import Front, Nearest, Sources, improve, new_front, pop
from manifold_eikonal.spaces.maps._visibility import Sight, look_around, sweep_room
from manifold_eikonal.spaces.obstacles import ON_SIDE, is_clear

# Those along the axes first, so that a diagonal neighbour finds them labelled.
_NEIGHBOURS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
# A cell looks around for itself if a hidden parent is better than its own by this share of a cell.
_NOTABLE_GAIN = 0.01
_CELLS_AT_ONCE = 2**20


class Parents(NamedTuple):
    """The `places` `(k, 2)` of the corners, then of the sources, and their `distance`.

    A cell of the mask `blocked` `(columns, rows, 1)` measures `sides`.
    """

    places: Array
    distance: Array
    blocked: Array
    sides: Array


@compiled_inner
def _via(parents: Parents, parent: int, x: float, y: float) -> float:
    dx = (parents.places[parent, 0] - x) * parents.sides[0]
    dy = (parents.places[parent, 1] - y) * parents.sides[1]
    return float(parents.distance[parent] + np.sqrt(dx * dx + dy * dy))


@compiled_inner
def _sees(parents: Parents, parent: int, x: float, y: float) -> bool:
    far = parents.places[parent, 0], parents.places[parent, 1], 0.5
    return bool(is_clear(parents.blocked, False, (x, y, 0.5), far))


@compiled_inner
def _best_parent(
    sight: Sight, parents: Parents, x: float, y: float, wedges: Array, seen: Array
) -> tuple[float, int]:
    """Exactly, among all that the point sees."""
    best, chosen = np.inf, -1
    for corner in seen[: look_around(sight, x, y, wedges, seen)]:
        if _via(parents, corner, x, y) < best:
            best, chosen = _via(parents, corner, x, y), corner
    for source in range(len(sight.corners), len(parents.places)):
        if _via(parents, source, x, y) < best and _sees(parents, source, x, y):
            best, chosen = _via(parents, source, x, y), source
    return best, chosen


@compiled_inner
def _is_free(parents: Parents, i: int, j: int) -> bool:
    columns, rows, _ = parents.blocked.shape
    return 0 <= i < columns and 0 <= j < rows and not parents.blocked[i, j, 0]


@compiled_inner
def _lies_between(front: Front, parents: Parents, parent: int, i: int, j: int) -> bool:
    """Whether the cells on both sides of the line to the parent see it. No cell fits between."""
    dx, dy = parents.places[parent, 0] - i - 0.5, parents.places[parent, 1] - j - 0.5
    di, dj, rows = int(np.sign(dx)), int(np.sign(dy)), parents.blocked.shape[1]
    if max(abs(dx), abs(dy)) < 2:
        return False
    for a, b in ((di, 0) if abs(dx) >= abs(dy) else (0, dj), (di, dj)):
        cell = (i + a) * rows + j + b
        labelled = _is_free(parents, i + a, j + b) and front.distance[cell] < np.inf
        if not (labelled and front.previous[cell] == parent):
            return False
    return True


@compiled
def _seed(front: Front, parents: Parents) -> None:
    for parent, (x, y) in enumerate(parents.places):
        for i in (int(np.floor(x - ON_SIDE)), int(np.floor(x + ON_SIDE))):
            for j in (int(np.floor(y - ON_SIDE)), int(np.floor(y + ON_SIDE))):
                cell = i * parents.blocked.shape[1] + j
                length = _via(parents, parent, i + 0.5, j + 0.5)
                if _is_free(parents, i, j) and length < front.distance[cell]:
                    improve(front, cell, length, parent, length)


@compiled_inner
def _offer(front: Front, parents: Parents, hidden: Array, cell: int, di: int, dj: int) -> None:
    """Pass a cell's parent to a neighbour. `hidden` keeps the best length that was out of sight."""
    rows, parent = parents.blocked.shape[1], np.int64(front.previous[cell])
    i, j = cell // rows + di, cell % rows + dj
    other, length = i * rows + j, _via(parents, parent, i + 0.5, j + 0.5)
    if not _is_free(parents, i, j) or length >= front.distance[other] - 1e-9 * parents.sides[0]:
        return
    if di and dj and not (_is_free(parents, i - di, j) or _is_free(parents, i, j - dj)):
        return
    if _lies_between(front, parents, parent, i, j) or _sees(parents, parent, i + 0.5, j + 0.5):
        improve(front, other, length, parent, length)
    elif front.distance[other] == np.inf or front.place[other]:
        hidden[other] = min(hidden[other], length)
        stepped = front.distance[cell] + 2 * (parents.sides[0] + parents.sides[1])
        if stepped < front.distance[other]:
            improve(front, other, stepped, np.int64(-1), stepped)


@compiled
def _advance(sight: Sight, parents: Parents, front: Front, hidden: Array, cutoff: float) -> int:
    rows, (wedges, seen) = parents.blocked.shape[1], sweep_room(sight)
    for settled in range(_CELLS_AT_ONCE):
        if front.counts[0] == 0 or front.key[1] > cutoff:
            return settled
        cell = np.int64(pop(front))
        may_gain = front.distance[cell] - hidden[cell] > _NOTABLE_GAIN * parents.sides.min()
        if may_gain or front.previous[cell] < 0:
            x, y, hidden[cell] = cell // rows + 0.5, cell % rows + 0.5, np.inf
            best, parent = _best_parent(sight, parents, x, y, wedges, seen)
            front.distance[cell], front.previous[cell] = min(best, 1e300), parent
        for di, dj in _NEIGHBOURS:
            if front.previous[cell] >= 0:
                _offer(front, parents, hidden, cell, di, dj)
    return _CELLS_AT_ONCE


def flooded(sight: Sight, parents: Parents, sources: Sources) -> Nearest:
    """For each cell, its distance and its parent."""
    front, hidden = new_front(parents.blocked.size), np.full(parents.blocked.size, np.inf)
    _seed(front, parents)
    limit, free = sources.cutoff + 4 * parents.sides.sum(), int((~parents.blocked).sum())
    with progress_bar(free, "distances", "cell", sources.progress) as bar:
        while settled := _advance(sight, parents, front, hidden, limit):
            bar.update(min(settled, free - bar.n))
    lost = (front.distance > 1e299) | (front.place > 0)
    front.distance[lost], front.previous[lost] = np.inf, -1
    return Nearest(front.distance, front.previous)


@compiled
def _look_from_each(sight: Sight, parents: Parents, places: Array, found: Nearest) -> None:
    wedges, seen = sweep_room(sight)
    for n, (x, y) in enumerate(places):
        y = np.floor(y + 0.5) if abs(y - np.floor(y + 0.5)) <= ON_SIDE else y
        found.distance[n], found.source[n] = _best_parent(sight, parents, x, y, wedges, seen)


def looked_up(sight: Sight, parents: Parents, sources: Sources, places: Array) -> Nearest:
    """For points `(n, 2)`, their exact distance and their parent."""
    found = Nearest.nowhere(len(places))
    with progress_bar(len(places), "distances", "point", sources.progress) as bar:

        def some(rows: slice) -> None:
            _look_from_each(sight, parents, places[rows], Nearest(*(part[rows] for part in found)))
            bar.update(rows.stop - rows.start)

        in_threads(some, spans(len(places), least=256, most=2**14))
    return found
