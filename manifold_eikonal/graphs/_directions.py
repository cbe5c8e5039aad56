"""The offsets along which a lattice's nodes are joined."""

import itertools
from collections.abc import Sequence

import numpy as np

from manifold_eikonal._core import Array

# How much longer than the rest an edge may be in order to split a wide gap between directions.
_STRETCH = 4.3


def directions(reach: Sequence[int]) -> Array:
    """`(k, dim)` coprime offsets within `reach` on each axis, one of each opposite two."""
    offsets = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach))))
    half = offsets[len(offsets) // 2 + 1 :]
    coprime: Array = half[np.gcd.reduce(np.abs(half), 1) == 1]
    return coprime


def _neighbours(offset: Array) -> tuple[Array, Array]:
    """The two shorter directions that add up to a coprime 2-D offset, and whose gap it splits."""
    a, b = np.abs(offset).tolist()
    first = pow(b, -1, a) if a > 1 else 1
    one = np.array([first, (first * b - 1) // a]) * np.sign(offset)
    return one, offset - one


def priority(metrics: Array, offset: Array) -> Array:
    """`(n,)`: how late `offset` is needed, under flattened metrics `(n, dim²)` of determinant 1.

    In 2-D that is one over the angle that it splits. The nearest offsets alone would leave wide
    gaps beside the axes and diagonals, which doubles the graph's error for as many edges.
    """

    def square(v: Array) -> Array:
        squares: Array = np.einsum("nk,k->n", metrics, np.outer(v, v).ravel().astype(float))
        return squares

    if np.abs(offset).max() == 1:
        return np.zeros(len(metrics))
    if len(offset) != 2:
        return square(offset)
    u, v = _neighbours(offset)
    with np.errstate(all="ignore"):
        return np.maximum(np.sqrt(square(u) * square(v)), square(offset) / _STRETCH**2)


def unit_volume(metrics: Array) -> Array:
    """Metrics `(..., dim, dim)` scaled to determinant 1, as `(n, dim²)`."""
    dim = metrics.shape[-1]
    with np.errstate(all="ignore"):
        scaled: Array = metrics / np.linalg.det(metrics)[..., None, None] ** (1 / dim)
    return scaled.reshape(-1, dim * dim)
