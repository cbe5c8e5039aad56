"""The dimension of the surface that points lie near, and the scale at which it shows."""

from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array
from manifold_eikonal.graphs import nearest_among
from manifold_eikonal.spaces.clouds.fitting._chords import are_sequences

MOST_DIMENSIONS = 6
_PROBES = 256
_NEIGHBOURS = 32
# A surface's weakest direction holds this many times the variance of all others together.
_GAP = 6.0
# A handful of points must be far flatter to count. They tell two close sheets from one noisy one.
_CLEAN_GAP = 100.0


class Shape(NamedTuple):
    """The `dimension`, and how many `neighbours` lie flat in it: 0 if no number of them does."""

    dimension: int
    neighbours: int


def _local_spectrum(points: Array, neighbours: int) -> Array:
    """The usual shares of variance along the main axes of a neighbourhood."""
    sample = points[: len(points) * 2 * _NEIGHBOURS // max(neighbours, 2 * _NEIGHBOURS)]
    local = sample[nearest_among(sample, sample[:_PROBES], min(neighbours, 2 * _NEIGHBOURS))[1]]
    variances = np.linalg.svd(local - local.mean(1, keepdims=True), compute_uv=False) ** 2
    shares: Array = np.median(variances / variances.sum(1, keepdims=True), 0)
    return shares


def _by_likelihood(points: Array) -> int:
    """Levina and Bickel's estimate, from how fast the neighbours' distances grow."""
    gaps = nearest_among(points, points[:1024], k=11)[0][:, 1:].clip(1e-300)
    growth = np.log(gaps[:, -1:] / gaps[:, :-1]).mean() if gaps.shape[1] > 1 else 1
    return int(np.clip(round(1 / max(growth, 1e-3)), 1, points.shape[1]))


def shape_of(points: Array, given: int | None) -> Shape:
    """For points `(n, rank)` in random order. Noise hides a surface from small neighbourhoods, and
    curvature from large ones, so the smallest that shows one counts."""
    count, rank = points.shape
    allowed = range(1, min(rank - 1, MOST_DIMENSIONS) + 1) if given is None else [given]
    sizes = [k for k in 8 * 2 ** np.arange(11) if k <= count // 12]
    for neighbours in sizes if given is None or given < rank else ():
        shares = _local_spectrum(points, int(neighbours))
        for dimension in allowed:
            enough = neighbours >= max(16, (dimension + 1) * (dimension + 2))
            gap = _GAP if enough else _CLEAN_GAP if neighbours >= 4 * dimension else np.inf
            if (
                dimension < len(shares)
                and shares[dimension - 1] / gap >= shares[dimension:].sum() + 1e-30
            ):
                return Shape(dimension, int(neighbours))
    if given is None and rank > 1 and are_sequences(points):
        return Shape(1, 0)
    dimension = min(rank, given or _by_likelihood(points))
    if given is None and rank <= 3:
        dimension = rank
    # Points that fill their space are flat at any scale, and a user's word is taken.
    flat = dimension == rank or (given is not None and count >= 100 * 2**dimension)
    return Shape(dimension, _NEIGHBOURS * (flat and dimension <= MOST_DIMENSIONS and count >= 64))
