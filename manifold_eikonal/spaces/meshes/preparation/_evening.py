"""Cutting large faces, so that a table on the surface can follow a distance."""

from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array
from manifold_eikonal.graphs import ranks_within
from manifold_eikonal.spaces.meshes.preparation._faces import (
    area_vectors,
    edge_keys,
    edge_lengths,
    ends_of_edges,
    from_corner,
)

# Large faces are cut to about the size that this many would have, adding at most so many.
_EVEN_FACES = 1500
_MOST_ADDED_FACES = 60_000
# A sliver is lower than this share of the longest edge allowed. All make about so many pieces.
_THIN = 0.25
_SLIVER_PIECES = 8000


class Surface(NamedTuple):
    """`vertices`, all in use, and `faces`, each a piece of the given triangle in `origins`.

    `numbers` holds what became of each given vertex, or -1.
    """

    vertices: Array
    faces: Array
    origins: Array
    numbers: Array


class _Middles:
    """The vertices, and one more in the middle of each edge that is asked for."""

    def __init__(self, vertices: Array) -> None:
        self.vertices, self._given, self._keys = vertices, len(vertices), np.zeros(0, np.int64)

    def of(self, keys: Array) -> Array:
        # A neighbour may have halved the edge before.
        new = np.setdiff1d(keys, self._keys)
        first, second = self.vertices[ends_of_edges(new)]
        self.vertices = np.concatenate([self.vertices, (first + second) / 2])
        self._keys = np.append(self._keys, new)
        order = self._keys.argsort()
        middles: Array = self._given + order[np.searchsorted(self._keys, keys, sorter=order)]
        return middles


def _heights(vertices: Array, faces: Array, longest: Array) -> Array:
    areas = np.linalg.norm(area_vectors(vertices, faces), axis=1)
    heights: Array = 2 * areas / longest.clip(1e-300)
    return heights


def _longest_allowed(vertices: Array, faces: Array, thin: float) -> float:
    longest = edge_lengths(vertices, faces).max(1)
    area = np.linalg.norm(area_vectors(vertices, faces), axis=1).sum()
    limit = max(
        2 * np.sqrt(area / _EVEN_FACES), 4 * longest.sum() / (4 * len(faces) + _MOST_ADDED_FACES)
    )
    slivers = (longest > limit) & (_heights(vertices, faces, longest) < thin * limit)
    return float(max(limit, 3 * longest[slivers].sum() / (_SLIVER_PIECES + 2 * len(faces))))


def _chains(middles: _Middles, pieces: Array, owners: Array, limit: float) -> tuple[Array, Array]:
    """Halve edges `(n, 2)` until none is over the limit. They stay in order, with their owners."""
    while True:
        start, stop = middles.vertices[pieces.T]
        long = np.linalg.norm(stop - start, axis=-1) > limit
        if not long.any():
            return pieces, owners
        middle = middles.of(edge_keys(pieces[long])[:, 0])
        pieces, owners = np.repeat(pieces, 1 + long, 0), np.repeat(owners, 1 + long)
        second = np.flatnonzero(ranks_within(1 + long))
        pieces[second - 1, 1] = pieces[second, 0] = middle


def _strips(middles: _Middles, faces: Array, limit: float) -> tuple[Array, Array]:
    """Slivers, whose first edge is the longest, zipped into strips; and each piece's sliver.

    Halving them would give a number of pieces that grows with the square of their length.
    """
    numbers = np.arange(len(faces))
    base, base_owners = _chains(middles, faces[:, :2], numbers, limit)
    sides = faces[:, [0, 2, 2, 1]].reshape(-1, 2)
    roof, roof_owners = _chains(middles, sides, np.repeat(numbers, 2), limit)
    steps, owners = np.concatenate([base, roof]), np.concatenate([base_owners, roof_owners])
    on_roof = np.arange(len(steps)) >= len(base)
    start, stop = faces[owners, 0], faces[owners, 1]
    x = middles.vertices
    along = ((x[steps].mean(1) - x[start]) * (x[stop] - x[start])).sum(1)
    along = np.select([steps[:, 0] == start, steps[:, 1] == stop], [-np.inf, np.inf], along)
    order = np.lexsort([on_roof, along, owners])
    steps, owners, on_roof = steps[order], owners[order], on_roof[order]
    # Each step makes a triangle with the vertex that the other side has reached.
    index = np.arange(len(steps))
    last_base, last_roof = (np.maximum.accumulate(index * side) for side in (~on_roof, on_roof))
    facing = steps[np.where(on_roof, last_base, last_roof), 1]
    pieces = np.column_stack([np.where(on_roof[:, None], steps[:, ::-1], steps), facing])
    first, last = np.diff(owners, prepend=-1) > 0, np.diff(owners, append=len(faces)) > 0
    return pieces[~first & ~last], owners[~first & ~last]


def evened(surface: Surface, thin: float = _THIN) -> Surface:
    """The same surface with its long edges halved, and its slivers cut into strips."""
    vertices, faces, origins, numbers = surface
    limit, middles = _longest_allowed(vertices, faces, thin), _Middles(vertices)
    done = []
    while len(faces):
        lengths = edge_lengths(middles.vertices, faces)
        longest, turned = lengths.max(1), from_corner(faces, lengths.argmax(1))
        long = longest > limit
        done.append((faces[~long], origins[~long]))
        slim = long & (_heights(middles.vertices, faces, longest) < thin * limit)
        if slim.any():
            pieces, owners = _strips(middles, turned[slim], limit)
            done.append((pieces, origins[slim][owners]))
        turned, origins = turned[long & ~slim], np.tile(origins[long & ~slim], 2)
        (a, b, c), middle = turned.T, middles.of(edge_keys(turned)[:, 0])
        faces = np.concatenate([np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)])
    faces, origins = map(np.concatenate, zip(*done, strict=True))
    return Surface(middles.vertices, faces.astype(np.int32), origins, numbers)
