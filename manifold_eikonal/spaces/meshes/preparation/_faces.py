"""Edges, areas and connected parts of triangles `(faces, 3)`."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from manifold_eikonal._core import Array

# As a share of the diagonal's square.
_FLAT = 1e-14


def edge_keys(faces: Array) -> Array:
    """`(faces, 3)`: a number for the edge from corner k to the next, the same either way round."""
    start, stop = faces.astype(np.int64), np.roll(faces, -1, 1).astype(np.int64)
    keys: Array = np.minimum(start, stop) << 32 | np.maximum(start, stop)
    return keys


def edge_lengths(vertices: Array, faces: Array) -> Array:
    lengths: Array = np.linalg.norm(vertices[np.roll(faces, -1, 1)] - vertices[faces], axis=-1)
    return lengths


def area_vectors(vertices: Array, faces: Array) -> Array:
    a, b, c = vertices[faces.T]
    vectors: Array = np.cross(b - a, c - a) / 2
    return vectors


def has_area(vertices: Array, faces: Array) -> Array:
    areas = np.linalg.norm(area_vectors(vertices, faces), axis=1)
    return areas > _FLAT * np.square(np.ptp(vertices, axis=0)).sum()


def parts_of(count: int, first: Array, second: Array) -> Array:
    links = coo_array((np.ones(first.size, bool), (first.ravel(), second.ravel())), (count, count))
    labels: Array = connected_components(links, directed=False)[1]
    return labels


def from_corner(faces: Array, first: Array) -> Array:
    """The faces, turned so that each begins at its corner `first`."""
    return np.take_along_axis(faces, (first[:, None] + np.arange(3)) % 3, 1)


def open_edges(faces: Array) -> Array:
    """The keys of the edges that have a face on one side only."""
    keys, counts = np.unique(edge_keys(faces), return_counts=True)
    rim: Array = keys[counts == 1]
    return rim


def ends_of_edges(keys: Array) -> Array:
    """`(2, edges)` vertices, the lower number first."""
    return np.stack([keys >> 32, keys & 0xFFFFFFFF])
