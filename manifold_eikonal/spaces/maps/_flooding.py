"""Distances to all cells of a map, given those of its corners. Places are in cells.

A cell's path ends in a straight line from an anchor: a corner or a source. Cells pass their anchor
on to their neighbours, as a sweep of sight from every cell would take hundreds of times as long.
"""

from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array, compiled, compiled_inner, in_threads, progress_bar, spans
from manifold_eikonal.graphs import Front, Nearest, Sources, improve, new_front, pop
from manifold_eikonal.spaces.maps._visibility import Sight, look_around, sweep_room
from manifold_eikonal.spaces.obstacles import ON_SIDE, is_clear

# Those along the axes first, so that a diagonal neighbour finds them labelled.
_NEIGHBOURS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
# A cell looks around for itself if a hidden anchor is better than its own by this share of a cell.
_DOUBT = 0.01
_CELLS_AT_ONCE = 2**20


class Anchors(NamedTuple):
    """The `places` `(k, 2)` of the corners, then of the sources, and their `distance`.

    A cell of the mask `blocked` `(columns, rows, 1)` measures `sides`.
    """

    places: Array
    distance: Array
    blocked: Array
    sides: Array


@compiled_inner
def _via(anchors: Anchors, anchor: int, x: float, y: float) -> float:
    dx = (anchors.places[anchor, 0] - x) * anchors.sides[0]
    dy = (anchors.places[anchor, 1] - y) * anchors.sides[1]
    return float(anchors.distance[anchor] + np.sqrt(dx * dx + dy * dy))


@compiled_inner
def _sees(anchors: Anchors, anchor: int, x: float, y: float) -> bool:
    far = anchors.places[anchor, 0], anchors.places[anchor, 1], 0.5
    return bool(is_clear(anchors.blocked, False, (x, y, 0.5), far))


@compiled_inner
def _best_anchor(
    sight: Sight, anchors: Anchors, x: float, y: float, wedges: Array, seen: Array
) -> tuple[float, int]:
    """Exactly, among all that the point sees."""
    best, chosen = np.inf, -1
    for corner in seen[: look_around(sight, x, y, wedges, seen)]:
        if _via(anchors, corner, x, y) < best:
            best, chosen = _via(anchors, corner, x, y), corner
    for source in range(len(sight.corners), len(anchors.places)):
        if _via(anchors, source, x, y) < best and _sees(anchors, source, x, y):
            best, chosen = _via(anchors, source, x, y), source
    return best, chosen


@compiled_inner
def _is_free(anchors: Anchors, i: int, j: int) -> bool:
    columns, rows, _ = anchors.blocked.shape
    return 0 <= i < columns and 0 <= j < rows and not anchors.blocked[i, j, 0]


@compiled_inner
def _lies_between(front: Front, anchors: Anchors, anchor: int, i: int, j: int) -> bool:
    """Whether the cells on both sides of the line to the anchor see it. No cell fits between."""
    dx, dy = anchors.places[anchor, 0] - i - 0.5, anchors.places[anchor, 1] - j - 0.5
    di, dj, rows = int(np.sign(dx)), int(np.sign(dy)), anchors.blocked.shape[1]
    if max(abs(dx), abs(dy)) < 2:
        return False
    for a, b in ((di, 0) if abs(dx) >= abs(dy) else (0, dj), (di, dj)):
        cell = (i + a) * rows + j + b
        labelled = _is_free(anchors, i + a, j + b) and front.distance[cell] < np.inf
        if not (labelled and front.previous[cell] == anchor):
            return False
    return True


@compiled
def _seed(front: Front, anchors: Anchors) -> None:
    for anchor, (x, y) in enumerate(anchors.places):
        for i in (int(np.floor(x - ON_SIDE)), int(np.floor(x + ON_SIDE))):
            for j in (int(np.floor(y - ON_SIDE)), int(np.floor(y + ON_SIDE))):
                cell, length = (
                    i * anchors.blocked.shape[1] + j,
                    _via(anchors, anchor, i + 0.5, j + 0.5),
                )
                if _is_free(anchors, i, j) and length < front.distance[cell]:
                    improve(front, cell, length, anchor, length)


@compiled_inner
def _offer(front: Front, anchors: Anchors, hidden: Array, cell: int, di: int, dj: int) -> None:
    """Pass a cell's anchor to a neighbour. `hidden` keeps the best length that was out of sight."""
    rows, anchor = anchors.blocked.shape[1], np.int64(front.previous[cell])
    i, j = cell // rows + di, cell % rows + dj
    other, length = i * rows + j, _via(anchors, anchor, i + 0.5, j + 0.5)
    if not _is_free(anchors, i, j) or length >= front.distance[other] - 1e-9 * anchors.sides[0]:
        return
    if di and dj and not (_is_free(anchors, i - di, j) or _is_free(anchors, i, j - dj)):
        return
    if _lies_between(front, anchors, anchor, i, j) or _sees(anchors, anchor, i + 0.5, j + 0.5):
        improve(front, other, length, anchor, length)
    elif front.distance[other] == np.inf or front.place[other]:
        hidden[other] = min(hidden[other], length)
        stepped = front.distance[cell] + 2 * (anchors.sides[0] + anchors.sides[1])
        if stepped < front.distance[other]:
            improve(front, other, stepped, np.int64(-1), stepped)


@compiled
def _advance(sight: Sight, anchors: Anchors, front: Front, hidden: Array, cutoff: float) -> int:
    rows, (wedges, seen) = anchors.blocked.shape[1], sweep_room(sight)
    for settled in range(_CELLS_AT_ONCE):
        if front.counts[0] == 0 or front.key[1] > cutoff:
            return settled
        cell = np.int64(pop(front))
        doubt = front.distance[cell] - hidden[cell] > _DOUBT * anchors.sides.min()
        if doubt or front.previous[cell] < 0:
            x, y, hidden[cell] = cell // rows + 0.5, cell % rows + 0.5, np.inf
            best, anchor = _best_anchor(sight, anchors, x, y, wedges, seen)
            front.distance[cell], front.previous[cell] = min(best, 1e300), anchor
        for di, dj in _NEIGHBOURS:
            if front.previous[cell] >= 0:
                _offer(front, anchors, hidden, cell, di, dj)
    return _CELLS_AT_ONCE


def flooded(sight: Sight, anchors: Anchors, sources: Sources) -> Nearest:
    """For each cell, its distance and its anchor."""
    front, hidden = new_front(anchors.blocked.size), np.full(anchors.blocked.size, np.inf)
    _seed(front, anchors)
    limit, free = sources.cutoff + 4 * anchors.sides.sum(), int((~anchors.blocked).sum())
    with progress_bar(free, "distances", "cell", sources.progress) as bar:
        while settled := _advance(sight, anchors, front, hidden, limit):
            bar.update(min(settled, free - bar.n))
    lost = (front.distance > 1e299) | (front.place > 0)
    front.distance[lost], front.previous[lost] = np.inf, -1
    return Nearest(front.distance, front.previous)


@compiled
def _look_from_each(sight: Sight, anchors: Anchors, places: Array, found: Nearest) -> None:
    wedges, seen = sweep_room(sight)
    for n, (x, y) in enumerate(places):
        y = np.floor(y + 0.5) if abs(y - np.floor(y + 0.5)) <= ON_SIDE else y
        found.distance[n], found.source[n] = _best_anchor(sight, anchors, x, y, wedges, seen)


def looked_up(sight: Sight, anchors: Anchors, sources: Sources, places: Array) -> Nearest:
    """For points `(n, 2)`, their exact distance and their anchor."""
    found = Nearest.nowhere(len(places))
    with progress_bar(len(places), "distances", "point", sources.progress) as bar:

        def some(rows: slice) -> None:
            _look_from_each(sight, anchors, places[rows], Nearest(*(part[rows] for part in found)))
            bar.update(rows.stop - rows.start)

        in_threads(some, spans(len(places), 256, 2**14))
    return found
