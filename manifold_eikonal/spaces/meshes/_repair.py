"""From vertices and faces as people save them to a surface that paths can cross."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import InputError
from manifold_eikonal.geometry import ArrayLike, as_tensor

MAX_FACES = 2_000_000
# As shares of the diagonal: float32 and six printed digits both round by less.
_WELD = 2e-6
_FLAT = 1e-14
# A face has no area to speak of below this share of its longest edge's square.
_CAP = 1e-8
_CAP_ROUNDS = 16
# Large faces are cut to about the size that this many would have, adding at most so many.
_EVEN_FACES = 1500
_MOST_ADDED_FACES = 60_000


class Repaired(NamedTuple):
    """Welded `vertices`, all in use, and `faces`; the given vertices that are `unused`; `notes`."""

    vertices: Array
    faces: Array
    unused: Array
    notes: list[str]


def checked_mesh(vertices: ArrayLike, faces: ArrayLike) -> tuple[Array, Array]:
    """Float64 vertices `(n, 3)` and triangles `(m, 3)`. Polygons are cut into fans."""
    points = as_tensor(vertices, "vertices").detach().cpu().double().numpy()
    if points.size == 0:
        raise InputError("The mesh is empty: it has no vertices.")
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"vertices has shape {points.shape}; it needs (n, 3).")
    if not (finite := np.isfinite(points).all(1)).all():
        raise InputError(f"Vertex {finite.argmin()} has a NaN or infinite coordinate. Correct it.")
    corners = np.zeros(0) if faces is None else as_tensor(faces, "faces").cpu().numpy()
    if corners.size == 0:
        raise InputError(
            f"The mesh has {len(points):,} vertices and no faces: it is a point cloud, or its file "
            "is cut off. Reconstruct a surface first."
        )
    if corners.ndim != 2 or corners.shape[1] < 3:
        raise InputError(f"faces has shape {corners.shape}; it needs (m, 3) vertex numbers.")
    if (wrong := ~((corners >= 0) & (corners < len(points)) & (corners % 1 == 0))).any():
        raise InputError(
            f"Face {wrong.any(1).argmax()} has the vertex index {corners[wrong][0]:g}, which is "
            f"out of range: indices are whole numbers from 0 to {len(points) - 1}."
        )
    fans = [corners[:, [0, k, k + 1]] for k in range(1, corners.shape[1] - 1)]
    triangles = np.stack(fans, 1).reshape(-1, 3).astype(np.int32)
    if len(triangles) > MAX_FACES:
        raise InputError(
            f"The mesh has {len(triangles):,} faces, and the limit is {MAX_FACES:,}. Simplify it."
        )
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), triangles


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


def _welded(vertices: Array, faces: Array, tolerance: float) -> Array:
    """The faces with each vertex replaced by the first that lies at its place."""
    _, first, same = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
    faces = first[same][faces]
    # Only open edges can be a crack; close vertices elsewhere are fine detail.
    keys, counts = np.unique(edge_keys(faces), return_counts=True)
    rim = np.unique([keys[counts == 1] >> 32, keys[counts == 1] & 0xFFFFFFFF])
    if len(rim) == 0:
        return faces
    near = KDTree(vertices[rim]).query(vertices[rim], 8, distance_upper_bound=tolerance)[1]
    own = np.broadcast_to(np.arange(len(rim))[:, None], near.shape)
    labels = parts_of(len(vertices), rim[own[near < len(rim)]], rim[near[near < len(rim)]])
    welded: Array = np.unique(labels, return_index=True)[1][labels][faces]
    return welded


def _from_corner(faces: Array, first: Array) -> Array:
    return np.take_along_axis(faces, (first[:, None] + np.arange(3)) % 3, 1)


def _without_caps(vertices: Array, faces: Array) -> Array:
    """A face whose third corner lies on its longest edge cannot be unfolded, yet closes a crack.

    It is dropped, and the faces beyond that edge are cut at the corner instead.
    """
    for _ in range(_CAP_ROUNDS):
        lengths = edge_lengths(vertices, faces)
        areas = np.linalg.norm(area_vectors(vertices, faces), axis=1)
        caps = np.flatnonzero(areas <= _CAP * lengths.max(1) ** 2)
        turned = _from_corner(faces[caps], lengths[caps].argmax(1))
        keys, first = np.unique(edge_keys(turned)[:, 0], return_index=True)
        edges = edge_keys(faces)
        edges[caps] = -1
        # A face is cut once in a round.
        hit = np.isin(edges, keys)
        hit &= ~np.isin(edges, edges[hit & (hit.cumsum(1) > 1)])
        if not hit.any():
            break
        cut, which = np.asarray(hit.any(1)), first[np.searchsorted(keys, edges[hit])]
        (a, b, c), middle = _from_corner(faces[cut], hit[cut].argmax(1)).T, turned[which, 2]
        cut[caps[which]] = True
        halves = np.concatenate([np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)])
        faces = np.concatenate([faces[~cut], halves[np.tile(middle != c, 2)]])
    return faces


def repaired(vertices: Array, given: Array) -> Repaired:
    used = np.unique(given)
    diagonal = float(np.linalg.norm(np.ptp(vertices[used], axis=0)))
    faces = _welded(vertices, given, _WELD * diagonal)
    welded = len(used) - len(np.unique(faces))
    proper = faces[(faces != np.roll(faces, 1, 1)).all(1)]
    single = proper[np.sort(np.unique(np.sort(proper, 1), axis=0, return_index=True)[1])]
    kept, faces = np.unique(_without_caps(vertices, single), return_inverse=True)
    if len(kept) == 0 or not has_area(vertices[kept], faces).any():
        raise InputError("The mesh has no area: every face is a line or a point. Check the faces.")
    unused = np.setdiff1d(np.arange(len(vertices)), used)
    counts = {
        "welded {:,} coincident vertices": welded,
        "dropped {:,} collapsed faces": len(given) - len(proper),
        "dropped {:,} duplicate faces": len(proper) - len(single),
        "left out {:,} unused vertices": len(unused),
    }
    notes = [text.format(count) for text, count in counts.items() if count]
    lost = np.setdiff1d(np.arange(len(vertices)), kept)
    return Repaired(vertices[kept], faces.astype(np.int32), lost, notes)


def evened(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """The same surface with its long edges halved, so that a table on it can follow a distance."""
    area = np.linalg.norm(area_vectors(vertices, faces), axis=1).sum()
    limit = max(
        2 * np.sqrt(area / _EVEN_FACES),
        4 * edge_lengths(vertices, faces).max(1).sum() / (4 * len(faces) + _MOST_ADDED_FACES),
    )
    done, known, middles = [], np.zeros(0, np.int64), np.zeros(0, np.int64)
    while len(faces):
        lengths = edge_lengths(vertices, faces)
        long = lengths.max(1) > limit
        done.append(faces[~long])
        turned = _from_corner(faces, lengths.argmax(1))[long]
        keys = edge_keys(turned)[:, 0]
        # A neighbour may have halved the edge in an earlier round.
        new = np.setdiff1d(keys, known)
        middles = np.append(middles, len(vertices) + np.arange(len(new)))
        vertices = np.concatenate(
            [vertices, (vertices[new >> 32] + vertices[new & 0xFFFFFFFF]) / 2]
        )
        known = np.append(known, new)
        order = known.argsort()
        (a, b, c), middle = turned.T, middles[order[np.searchsorted(known, keys, sorter=order)]]
        faces = np.concatenate([np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)])
    return vertices, np.concatenate(done).astype(np.int32)
