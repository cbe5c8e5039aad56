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
from manifold_eikonal.geometry import Geodesics, SmoothGeometry, Space, jacobian, push_forward

_NO_MORE = LateRefusal(
    "A length has two derivatives in its ends, and a log or a path's point has one. For more, take "
    "finite differences of those."
)


def has_second_derivatives(space: Space) -> bool:
    """Whether its solved lengths have."""
    if space.factors:
        return all(has_second_derivatives(factor.space) for factor in space.factors)
    is_smooth = isinstance(space.geometry, SmoothGeometry) and space.geometry.is_smooth
    return is_smooth and not space.tags.has_straight_paths


def closed_form_states(space: Space, p: Tensor, q: Tensor, shares: Tensor) -> Tensor:
    """`(n, k, 2, dim)`: points and velocities at `shares` `(n, k)`."""
    exp, log, *_ = space.closed_forms
    assert exp is not None and log is not None
    start = log(p, q)[:, None].expand(-1, shares.shape[1], -1)
    at = shares[..., None] * start
    return torch.stack(push_forward(functools.partial(exp, p[:, None]), at, start), 2)


def _in_ends(space: Space, function: Callable[[Tensor, Tensor], Tensor], paths: Tensor) -> Tensor:
    """`(n, ..., 2 dim)`: the derivatives of a closed form, whose ends stay on the space."""
    ends = paths[:, [0, -1]].flatten(1)
    return jacobian(lambda x: function(*map(space.points.settled, x.chunk(2, 1))), ends)


def _end_columns(space: Space, columns: slice, like: Tensor) -> Tensor:
    return torch.arange(2 * space.dim, device=like.device).view(2, -1)[:, columns].flatten()


def _energy_derivatives(space: Space, paths: Tensor) -> Tensor:
    """As `energy_derivatives`."""
    geometry, log = space.geometry, space.closed_forms.log
    if space.factors:
        found = paths.new_zeros(len(paths), 1 + 2 * space.dim, 2 * space.dim)
        for own, columns, weight in space.factors:
            index = _end_columns(space, columns, paths)
            rows = torch.cat([index.new_zeros(1), 1 + index])[:, None]
            found[:, rows, index] = weight**2 * _energy_derivatives(own, paths[..., columns])
        return found
    if log is None:
        assert isinstance(geometry, SmoothGeometry)
        return energy_derivatives(geometry, paths)

    def gradient(p: Tensor, q: Tensor) -> Tensor:
        ends = (p, q), (q, p)
        return -torch.cat([geometry.tangent(x, geometry.lower(x, log(x, y))) for x, y in ends], 1)

    ends = paths[:, [0, -1], None]
    hessians = _in_ends(space, gradient, paths).mT.unflatten(2, (2, -1)).transpose(1, 2)
    hessians = geometry.tangent(ends, hessians).transpose(1, 2).flatten(2)
    return torch.cat([gradient(paths[:, 0], paths[:, -1])[:, None], hessians], 1)


def _state_derivatives(space: Space, paths: Tensor, shares: Tensor) -> Tensor:
    """As `point_derivatives`."""
    if space.factors:
        found = paths.new_zeros(*shares.shape, 2, space.dim, 2 * space.dim)
        for own, columns, _ in space.factors:
            index = _end_columns(space, columns, paths)
            found[..., columns, index] = _state_derivatives(own, paths[..., columns], shares)
        return found
    if space.closed_forms.log is not None:
        return _in_ends(space, lambda p, q: closed_form_states(space, p, q, shares), paths)
    assert isinstance(space.geometry, SmoothGeometry)
    return point_derivatives(space.geometry, paths, shares)


class _LateDerivatives:
    """The `slopes` `(n, 2, dim)` of lengths `(n,)`, and the Hessians of d² / 2.

    Those are worked out only when a second derivative is asked, from the paths that `solve_again`
    gives. That also sharpens the slopes, whose products are a part of it.
    """

    def __init__(
        self, space: Space, length: Tensor, slopes: Tensor, solve_again: Callable[[], Geodesics]
    ) -> None:
        self._space, self._length, self._slopes = space, length, slopes
        self._solve_again = solve_again

    @built_once
    def _exact(self) -> tuple[Tensor, Tensor]:
        space, paths, length = self._space, self._solve_again().points, self._length
        found = paths.new_zeros(len(paths), 1 + 2 * space.dim, 2 * space.dim)
        found[length.isfinite()] = _energy_derivatives(space, paths[length.isfinite()])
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
    solve_again: Callable[[], Geodesics],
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
    states: Tensor,
    shares: Tensor,
    p: Tensor,
    q: Tensor,
    solve_again: Callable[[], Geodesics],
) -> Tensor:
    """The points `(n, k, 1, dim)` of paths at `shares` `(n, k)`, or their points and velocities
    `(n, k, 2, dim)`, with their derivatives in the ends `(n, dim)`."""
    if not is_tracked(p, q) or states.numel() == 0:
        return states
    if not has_second_derivatives(space):
        refuse = LateRefusal(
            "A path's points have derivatives only on a smooth space, and this one has creases, "
            "kinks, sharp contrasts or blocked cells. Use its length, or detach them."
        )
        return on_derivative(states, refuse, p, q)
    ends, plain = torch.cat([p, q], 1), without_tracking(lambda x: [x.double()], shares)[0]

    @functools.cache
    def rates() -> Tensor:
        paths = solve_again()
        found = paths.points.new_zeros(*states.shape, 2 * space.dim)
        joined = paths.length.isfinite()
        found[joined] = _state_derivatives(space, paths.points[joined], plain[joined])[
            :, :, : states.shape[2]
        ]
        return found

    matrix = LinearMap(
        lambda moves: torch.einsum("nksij,nj->nksi", rates(), moves.double()),
        lambda weights: torch.einsum("nksij,nksi->nj", rates(), weights.double()),
        ends.shape,
        states.shape,
    )
    moved = states + lazy_product(matrix, ends - ends.detach())
    return on_derivative(moved, _NO_MORE, p, q, order=2)
