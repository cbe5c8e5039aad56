"""Solved lengths as differentiable functions of their ends: Taylor's expansion of d² / 2."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import (
    InputError,
    LateRefusal,
    LinearMap,
    built_once,
    is_tracked,
    lazy_product,
    on_derivative,
    without_tracking,
)
from manifold_eikonal.geodesics._hessians import energy_derivatives, point_derivatives
from manifold_eikonal.geometry import SmoothGeometry, Space

_NO_MORE = LateRefusal(
    "A length has two derivatives in its ends, and a log or a path's point has one. For more, take "
    "finite differences of those."
)


def has_second_derivatives(space: Space) -> bool:
    """Whether its solved lengths have."""
    is_smooth = isinstance(space.geometry, SmoothGeometry) and space.geometry.is_smooth
    return is_smooth and not space.tags.has_straight_paths


class _LateDerivatives:
    """The `slopes` `(n, 2, dim)` of lengths `(n,)`, and the Hessians of d² / 2.

    Those are worked out only when a second derivative is asked, from the paths that `solve_again`
    gives. That also sharpens the slopes, whose products are a part of it.
    """

    def __init__(
        self, space: Space, length: Tensor, slopes: Tensor, solve_again: Callable[[], Tensor]
    ) -> None:
        self._space, self._length, self._slopes = space, length, slopes
        self._solve_again = solve_again

    @built_once
    def _exact(self) -> tuple[Tensor, Tensor]:
        geometry, paths, length = self._space.geometry, self._solve_again(), self._length
        assert isinstance(geometry, SmoothGeometry)
        found = paths.new_zeros(len(paths), 1 + 2 * geometry.dim, 2 * geometry.dim)
        found[length.isfinite()] = energy_derivatives(geometry, paths[length.isfinite()])
        slopes = (found[:, 0] / length[:, None]).view(self._slopes.shape)
        # Rounding swamps the slopes of a length of 0.
        usable = slopes.isfinite() & (length > 0)[:, None, None]
        return torch.where(usable, slopes, self._slopes), found[:, 1:]

    def along(self, moves: Tensor) -> Tensor:
        """`(n,)`. Reverse mode needs this product only for a second derivative."""
        if has_second_derivatives(self._space):
            self._slopes = self._exact[0]
        return (self._slopes * moves).sum((1, 2))

    def back(self, weights: Tensor) -> Tensor:
        return self._slopes * weights[:, None, None]

    def bends(self, moves: Tensor) -> Tensor:
        if not has_second_derivatives(self._space):
            raise InputError(
                "Solved lengths have second derivatives only on a smooth space, and this one has "
                "creases, kinks, sharp contrasts or blocked cells. Use first derivatives."
            )
        self._slopes, hessians = self._exact
        return (hessians @ moves.flatten(1)[..., None].to(hessians)).view(moves.shape)


def expanded(
    space: Space,
    p: Tensor,
    q: Tensor,
    solved: tuple[Tensor, Tensor],
    solve_again: Callable[[], Tensor],
) -> tuple[Tensor, Tensor]:
    """The lengths `(n,)`, twice differentiable in the ends `(n, dim)`, and the lowered logarithms
    `(n, dim)` at p, once. What was `solved` is the lengths, and the covectors `(n, 2, dim)`."""
    length, covectors = solved
    joined = length.isfinite()
    size = length.masked_fill(~joined, 0)
    if not is_tracked(p, q):
        return length, size[:, None] * covectors[:, 0]
    ends = torch.stack([p, q], 1)
    moves = ends - ends.detach()
    slopes = torch.stack([-covectors[:, 0], covectors[:, 1]], 1)
    if space.geometry.constraints is not None:
        slopes = space.geometry.tangent(ends.detach(), slopes)
    late = without_tracking(_LateDerivatives, space, length, slopes, solve_again)
    along = lazy_product(LinearMap(late.along, late.back, moves.shape, length.shape), moves)
    bends = lazy_product(LinearMap(late.bends, late.bends, moves.shape, moves.shape), moves)
    # The length has the tip of a cone at p = q. A floor far below rounding blunts it, so that its
    # square has the right Hessian.
    floor = size.clamp_min(torch.finfo(length.dtype).tiny ** 0.5)
    across = (bends * moves).sum((1, 2))
    changed = floor + along + (across - along.square()) / (2 * floor)
    log = -(size[:, None] * slopes[:, 0] + bends[:, 0])
    changed = on_derivative(torch.where(joined, changed, length), _NO_MORE, p, q, order=3)
    return changed, on_derivative(log, _NO_MORE, p, q, order=2)


def following_their_ends(
    space: Space,
    inner: Tensor,
    p: Tensor,
    q: Tensor,
    length: Tensor,
    solve_again: Callable[[], Tensor],
) -> Tensor:
    """The `inner` points `(n, k, dim)` of paths, with their derivatives in the ends `(n, dim)`."""
    if not is_tracked(p, q) or inner.shape[1] == 0:
        return inner
    ends, count = torch.stack([p, q], 1), inner.shape[1]
    if not has_second_derivatives(space):
        refuse = LateRefusal(
            "A path's points have derivatives only on a smooth space, and this one has creases, "
            "kinks, sharp contrasts or blocked cells. Use its length, or detach them."
        )
        return on_derivative(inner, refuse, p, q)

    @functools.cache
    def rates() -> Tensor:
        assert isinstance(space.geometry, SmoothGeometry)
        paths, joined = solve_again(), length.isfinite()
        found = paths.new_zeros(len(paths), count, space.dim, 2, space.dim)
        found[joined] = point_derivatives(space.geometry, paths[joined], count)
        return found

    matrix = LinearMap(
        lambda moves: torch.einsum("nkiej,nej->nki", rates(), moves.double()),
        lambda weights: torch.einsum("nkiej,nki->nej", rates(), weights.double()),
        ends.shape,
        inner.shape,
    )
    moved = inner + lazy_product(matrix, ends - ends.detach())
    return on_derivative(moved, _NO_MORE, p, q, order=2)
