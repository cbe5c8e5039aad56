"""What needs no network, for all pairs of two lists of points."""

import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked
from manifold_eikonal.geometry import dot, safe_sqrt

_EXACTLY = "donot_use_mm_for_euclid_dist"


def zero_where_equal(distance: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The distances `(n, m)` of points `(n, dim)` and `(m, dim)`, with 0 for equal ones."""
    if not _may_coincide(a, b):
        return distance
    return distance.masked_fill(_all_equal(a.detach(), b.detach()), 0)


def _may_coincide(a: Tensor, b: Tensor) -> bool:
    fewer, more = sorted((a[:, 0], b[:, 0]), key=len)
    return bool(
        torch.isin(more, fewer).any() if len(fewer) > 16 else (fewer[:, None] == more).any()
    )


def _all_equal(a: Tensor, b: Tensor) -> Tensor:
    """`(n, m)`: which points coincide. All coordinates are compared only where the first agree."""
    equal = a[:, :1] == b[:, 0]
    rows, columns = equal.nonzero().T
    return equal.index_put((rows, columns), (a[rows] == b[columns]).all(1))


def all_chords(a: Tensor, b: Tensor) -> Tensor:
    """`(n, m)`. `torch.cdist` has no second derivative, so those come from a matrix product."""
    chords = torch.cdist(a.detach(), b.detach(), compute_mode=_EXACTLY)
    if not is_tracked(a, b):
        return chords
    a, b = a.double(), b.double()
    squares = dot(a, a)[:, None] + dot(b, b) - 2 * a @ b.T
    return safe_sqrt(chords.square() + (squares - squares.detach()).to(chords))
