"""Where faces meet: closing T-junctions, and parting what only touches at a point.

`origins` `(faces,)` is the given triangle of which each face is a piece.
"""

import numpy as np
from scipy.spatial import KDTree

from manifold_eikonal._core import Array
from manifold_eikonal.graphs import ranks_within
from manifold_eikonal.spaces.meshes.preparation._faces import (
    edge_keys,
    ends_of_edges,
    from_corner,
    open_edges,
    parts_of,
)

# A vertex is never further off an edge that it lies on than this share of the edge's length.
_STRAIGHT = 1e-3


def _candidates(start: Array, stop: Array, points: Array, tolerance: float) -> tuple[Array, Array]:
    """Pairs of an edge and a point near it. Long edges are searched piece by piece."""
    lengths = np.linalg.norm(stop - start, axis=1)
    pieces = np.ceil(lengths / lengths.mean()).astype(int).clip(1)
    edge = np.repeat(np.arange(len(start)), pieces)
    share = (ranks_within(pieces) + 0.5) / pieces[edge]
    centres = start[edge] + share[:, None] * (stop - start)[edge]
    near = KDTree(points).query_ball_point(centres, (lengths / pieces / 2 + tolerance)[edge])
    owners = np.repeat(edge, [len(found) for found in near])
    pairs = np.unique(owners * len(points) + np.concatenate(near).astype(np.int64))
    return pairs // len(points), pairs % len(points)


def _vertices_on_open_edges(vertices: Array, keys: Array, tolerance: float) -> tuple[Array, Array]:
    """An edge's key and a vertex on it, for each such pair, in order along each edge."""
    ends = ends_of_edges(keys)
    rim, (start, stop) = np.unique(ends), vertices[ends]
    edge, found = _candidates(start, stop, vertices[rim], tolerance)
    side, offset = (stop - start)[edge], vertices[rim[found]] - start[edge]
    length = np.linalg.norm(side, axis=1)
    share = (offset * side).sum(1) / length**2
    gap = np.linalg.norm(offset - share[:, None] * side, axis=1)
    on = (gap <= np.minimum(tolerance, _STRAIGHT * length)) & (np.abs(share - 0.5) < 0.5 - 1e-9)
    order = np.lexsort([share[on], edge[on]])
    return keys[edge[on]][order], rim[found[on]][order]


def _fans(faces: Array, keys: Array, inserted: Array) -> tuple[Array, Array]:
    """Cut each face at the vertices on its first edge. Returns the pieces, and whose they are."""
    own = edge_keys(faces)[:, 0]
    first = np.searchsorted(keys, own)
    counts = np.searchsorted(keys, own, "right") - first
    owner, step = np.repeat(np.arange(len(faces)), counts + 1), ranks_within(counts + 1)
    (a, b, c), count = faces[owner].T, counts[owner]

    def stop(number: Array) -> Array:
        index = first[owner] + np.where(a < b, number - 1, count - number)
        between = inserted[index.clip(0, len(inserted) - 1)]
        return np.select([number == 0, number > count], [a, b], between)

    return np.stack([stop(step), stop(step + 1), c], 1), owner


def without_t_junctions(
    vertices: Array, faces: Array, origins: Array, tolerance: float
) -> tuple[Array, Array, int]:
    """Cut the faces on whose open edge a vertex lies. Also returns how many junctions closed."""
    rim = open_edges(faces)
    if len(rim) == 0:
        return faces, origins, 0
    keys, inserted = _vertices_on_open_edges(vertices, rim, tolerance)
    # The tip of a sliver lies on the sliver's own edge, and is no junction.
    edges = edge_keys(faces).ravel()
    order = np.argsort(edges)
    face_of_key = order[np.searchsorted(edges, keys, sorter=order)] // 3
    foreign = (faces[face_of_key] != inserted[:, None]).all(1)
    keys, inserted = keys[foreign], inserted[foreign]
    for _ in range(3 if len(keys) else 0):
        hit = np.isin(edge_keys(faces), keys)
        cut = np.asarray(hit.any(1))
        pieces, owner = _fans(from_corner(faces[cut], hit[cut].argmax(1)), keys, inserted)
        faces = np.concatenate([faces[~cut], pieces])
        origins = np.concatenate([origins[~cut], origins[cut][owner]])
    closed = np.setdiff1d(rim, np.concatenate([open_edges(faces), keys]))
    overlapped = np.setdiff1d(edge_keys(faces), np.concatenate([edges, open_edges(faces)]))
    beside = ends_of_edges(np.concatenate([closed, overlapped]))
    return faces, origins, len(np.intersect1d(inserted, beside))


def given_vertices(faces: Array, origins: Array, given: Array, welded: Array) -> Array:
    """`(faces, 3)`: the given vertex that each corner was, or -1 for one that repair added."""
    same = faces[:, :, None] == welded[given[origins]][:, None]
    return np.where(same.any(2), np.take_along_axis(given[origins], same.argmax(2), 1), -1)


def parted(faces: Array, names: Array) -> tuple[Array, Array]:
    """Give corners one vertex only if an edge joins their faces, or their given `names` agree.

    Returns the faces in new numbers, and the old number of each new vertex.
    """
    corner = np.arange(faces.size).reshape(-1, 3)
    following, ascending = np.roll(corner, -1, 1), faces < np.roll(faces, -1, 1)
    keys, named = edge_keys(faces).ravel(), names.ravel() >= 0
    order = np.argsort(keys, stable=True)
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    lower = np.where(ascending, corner, following).ravel()[order]
    upper = np.where(ascending, following, corner).ravel()[order]
    first = np.concatenate([lower[twins], upper[twins], corner.ravel()[named]])
    second = np.concatenate([lower[twins + 1], upper[twins + 1], faces.size + names.ravel()[named]])
    labels = parts_of(faces.size + int(names.max()) + 1, first, second)[: faces.size]
    pairs, numbers = np.unique(faces.ravel().astype(np.int64) << 32 | labels, return_inverse=True)
    return numbers.reshape(-1, 3), pairs >> 32
