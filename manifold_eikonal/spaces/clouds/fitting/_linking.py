"""Which nodes are neighbours, and the shortest bridges between parts."""

import numpy as np

from manifold_eikonal._core import Array
from manifold_eikonal.graphs import nearest_among
from manifold_eikonal.spaces.clouds.supports import chord_lengths, parts_of

# Sines of angles. A chord may leave the two tangent planes steeply to one side, as over a crease,
# but only slightly to opposite sides: that is a step to another sheet.
_STEEPEST = 0.85
_STEP = 0.35


def neighbour_pairs(index: Array) -> Array:
    """`(k, 2)` distinct pairs, from each node's neighbours `(m, j)`."""
    own = np.broadcast_to(np.arange(len(index))[:, None], index.shape)
    keys = np.unique(
        np.minimum(own, index)[own != index] << 32 | np.maximum(own, index)[own != index]
    )
    return np.stack([keys >> 32, keys & 2**32 - 1], 1).astype(np.int32)


def alignment(first: Array, second: Array) -> Array:
    """`(n,)`: 1 for equal frames `(n, d, rank)`, and a squared cosine if one direction turns."""
    aligned: Array = np.square(first @ second.mT).sum((1, 2)) - first.shape[1] + 1
    return aligned


def on_one_sheet(nodes: Array, frames: Array, pairs: Array, noise: float) -> Array:
    """`(k,)`: which `pairs` have a chord that runs along the surface."""
    found = []
    for some in np.array_split(pairs, 1 + pairs.size * frames[0].size // 2**22):
        chord = nodes[some[:, 1]] - nodes[some[:, 0]]
        length = np.linalg.norm(chord, axis=1).clip(1e-300)
        unit, planes = chord / length[:, None], frames[some]
        inside = np.einsum("neir,nr->nei", planes, unit)
        cosines = np.linalg.norm(inside, axis=2)
        across = (
            np.einsum("nei,neir->ner", inside, planes) - cosines[..., None] ** 2 * unit[:, None]
        )
        slack = noise / length
        level = np.sqrt((1 - cosines**2).clip(0)).min(1) <= _STEEPEST + slack
        found.append(level & (np.linalg.norm(across.mean(1), axis=1) <= _STEP + slack))
    return np.concatenate(found)


def bridges_between(nodes: Array, pairs: Array, longest: Array | None = None) -> Array:
    """`(b, 2)`: the shortest chords that join the parts, by Borůvka's method.

    With `longest` `(m,)`, only those that neither end finds too long.
    """
    bridges = pairs[:0]
    while (parts := parts_of(len(nodes), np.concatenate([pairs, bridges]))).max() > 0:
        found = []
        # The largest part is spared its search, as the others find it.
        for part in np.argsort(np.bincount(parts))[:-1]:
            inside, outside = np.flatnonzero(parts == part), np.flatnonzero(parts != part)
            gaps, index = nearest_among(nodes[outside], nodes[inside], k=1)
            found.append(sorted([inside[gaps.argmin()], outside[index[gaps.argmin(), 0]]]))
        new = np.unique(np.array(found, np.int32), axis=0)
        if longest is not None:
            new = new[chord_lengths(nodes, new) <= longest[new].min(1)]
        if len(new) == 0:
            break
        bridges = np.concatenate([bridges, new])
    return bridges
