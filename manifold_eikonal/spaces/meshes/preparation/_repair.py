"""From vertices and faces as people save them to a surface that paths can cross."""

import numpy as np
from scipy.spatial import KDTree

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.spaces.meshes.preparation._evening import Surface, evened
from manifold_eikonal.spaces.meshes.preparation._faces import (
    area_vectors,
    edge_keys,
    edge_lengths,
    ends_of_edges,
    from_corner,
    has_area,
    open_edges,
    parts_of,
)
from manifold_eikonal.spaces.meshes.preparation._junctions import (
    given_vertices,
    parted,
    without_t_junctions,
)

# As shares of the diagonal: float32 and six printed digits both round by less.
_WELD = 2e-6
# Copies of a vertex round alike, but a vertex and the edge that it lies on do not.
_ON_EDGE = 2e-5
# A face has no area to speak of below this share of its longest edge's square.
_CAP = 1e-8
_CAP_ROUNDS = 16
_MOST_EDGES_ACROSS = 2000
_NO_AREA = "The mesh has no area: every face is a line or a point. Check the faces."


def _diagonal(vertices: Array, faces: Array) -> float:
    """That of the mesh's box, unless a stray part far off makes it vast beside the faces."""
    diagonal = np.linalg.norm(np.ptp(vertices[np.unique(faces)], axis=0))
    return float(min(diagonal, _MOST_EDGES_ACROSS * np.median(edge_lengths(vertices, faces))))


def welded(vertices: Array, faces: Array) -> Array:
    """`(vertices,)`: the first vertex that lies at the place of each."""
    tolerance = _WELD * _diagonal(vertices, faces)
    _, first, same = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
    exact: Array = first[same]
    # Only open edges can be a crack; close vertices elsewhere are fine detail.
    rim = np.unique(ends_of_edges(open_edges(exact[faces])))
    if len(rim) == 0:
        return exact
    near = KDTree(vertices[rim]).query(vertices[rim], 8, distance_upper_bound=tolerance)[1]
    own = np.broadcast_to(np.arange(len(rim))[:, None], near.shape)
    labels = parts_of(len(vertices), rim[own[near < len(rim)]], rim[near[near < len(rim)]])
    first_at_place: Array = np.unique(labels, return_index=True)[1][labels][exact]
    return first_at_place


def _without_caps(vertices: Array, faces: Array, origins: Array) -> tuple[Array, Array]:
    """A face whose third corner lies on its longest edge cannot be unfolded, yet closes a crack.

    It is dropped, and the faces beyond that edge are cut at the corner instead.
    """
    for _ in range(_CAP_ROUNDS):
        lengths = edge_lengths(vertices, faces)
        areas = np.linalg.norm(area_vectors(vertices, faces), axis=1)
        caps = np.flatnonzero(areas <= _CAP * lengths.max(1) ** 2)
        turned = from_corner(faces[caps], lengths[caps].argmax(1))
        keys, first = np.unique(edge_keys(turned)[:, 0], return_index=True)
        edges = edge_keys(faces)
        edges[caps] = -1
        # A face is cut once in a round.
        hit = np.isin(edges, keys)
        hit &= ~np.isin(edges, edges[hit & (hit.cumsum(1) > 1)])
        if not hit.any():
            break
        cut, which = np.asarray(hit.any(1)), first[np.searchsorted(keys, edges[hit])]
        (a, b, c), middle = from_corner(faces[cut], hit[cut].argmax(1)).T, turned[which, 2]
        owners, real = np.tile(origins[cut], 2), np.tile(middle != c, 2)
        cut[caps[which]] = True
        halves = np.concatenate([np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)])
        faces = np.concatenate([faces[~cut], halves[real]])
        origins = np.concatenate([origins[~cut], owners[real]])
    return faces, origins


def repaired(vertices: Array, given: Array, weld: bool) -> tuple[Surface, list[str]]:
    """With notes on what was done. Without `weld`, only the given numbers join faces."""
    used = np.unique(given)
    same = welded(vertices, given) if weld else np.arange(len(vertices))
    proper = np.flatnonzero((same[given] != np.roll(same[given], 1, 1)).all(1))
    distinct = np.unique(np.sort(same[given[proper]], 1), axis=0, return_index=True)[1]
    origins = proper[np.sort(distinct)]
    faces, origins = _without_caps(vertices, same[given[origins]], origins)
    if len(faces) == 0 or not area_vectors(vertices, faces).any():
        raise InputError(_NO_AREA)
    closed = 0
    if weld:
        reach = _ON_EDGE * _diagonal(vertices, given)
        faces, origins, closed = without_t_junctions(vertices, faces, origins, reach)
    names = given_vertices(faces, origins, given, same)
    if weld:
        faces, kept = parted(faces, names)
    else:
        kept, faces = np.unique(faces, return_inverse=True)
    if not has_area(vertices[kept], faces).any():
        raise InputError(_NO_AREA)
    numbers = np.full(len(vertices), -1)
    numbers[kept] = np.arange(len(kept))
    numbers = numbers[same]
    numbers[names[names >= 0]] = faces[names >= 0]
    found = numbers[used][numbers[used] >= 0]
    counts = {
        "welded {:,} coincident vertices": len(found) - len(np.unique(found)),
        "joined {:,} T-junctions": closed,
        "dropped {:,} collapsed faces": len(given) - len(proper),
        "dropped {:,} duplicate faces": len(proper) - len(distinct),
    }
    notes = [text.format(count) for text, count in counts.items() if count]
    return Surface(vertices[kept], faces.astype(np.int32), origins, numbers), notes


def surface_of(vertices: Array, given: Array, weld: bool) -> tuple[Surface, list[str]]:
    """The same, with its large faces cut."""
    surface, notes = repaired(vertices, given, weld)
    return evened(surface), notes
