"""The logarithmic map by the solver, sharpened until the geodesic that it starts arrives."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal._core import (
    AccuracyWarning,
    InputError,
    exact_derivatives,
    warn,
    without_tracking,
)
from manifold_eikonal.geodesics._expansion import has_second_derivatives
from manifold_eikonal.geodesics._hessians import HESSIAN_SEGMENTS, sharp_logs
from manifold_eikonal.geodesics._paths import Paths, solve_in_chunks
from manifold_eikonal.geodesics._warnings import warn_of_solver
from manifold_eikonal.geometry import (
    ArrayLike,
    Manifold,
    Request,
    SmoothGeometry,
    Space,
    flat_batch,
    learned_tensors,
    show_point,
    space_of,
)

# By default, as shares of the distance: how far `exp` may miss on a formula, and on a grid.
_ON_FORMULAS, _ON_GRIDS = 1e-5, 1e-3
# In widths of the box: a shorter path is a straight line, which rounding would only blur.
_TINY = 1e-5


def require_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}.")


def require_joined(space: Space, p: Tensor, q: Tensor, joined: Tensor) -> None:
    if not joined.all():
        raise InputError(
            f"{show_point(p[~joined][0])} and {show_point(q[~joined][0])} lie in separate regions, "
            "so no direction leads from one to the other. Leave out pairs that are inf apart."
        )


def _sharpened(
    space: Space, tolerance: float | None, paths: Tensor, v: Tensor
) -> tuple[Tensor, Tensor]:
    """In place of the lowered logs `v` `(n, dim)` of `paths`; and which still miss."""
    geometry, misses = space.geometry, torch.zeros_like(v[:, 0], dtype=torch.bool)
    if space.factors:
        v = v.clone()
        for own, k, weight in space.factors:
            sharp, missing = _sharpened(own, tolerance, paths[..., k], v[:, k] / weight**2)
            v[:, k], misses = sharp * weight**2, misses | missing
        return v, misses
    if space.closed_forms.log or not has_second_derivatives(space):
        return v, misses
    assert isinstance(geometry, SmoothGeometry)
    steps = geometry.domain.difference(paths[:, 0], paths[:, -1]) / geometry.domain.width.to(v)
    rows = ((steps.abs() > _TINY) & (v != 0).any(1, True)).any(1).nonzero()[:, 0]
    allowed = tolerance or (_ON_GRIDS if geometry.resolution else _ON_FORMULAS)
    lowered, shares = sharp_logs(geometry, geometry.domain.unwrap(paths[rows]), allowed)
    # A directed space has no exp to miss.
    misses[rows] = (shares > allowed) & (not geometry.directed)
    return v.index_put((rows,), torch.where(lowered.isfinite(), lowered, v[rows])), misses


def _correction(space: Space, tolerance: float | None, paths: Tensor, v: Tensor) -> Tensor:
    corrected, misses = _sharpened(space, tolerance, paths.double(), v.double())
    if misses.any():
        warn(
            f"exp of {int(misses.sum())} of {len(v)} logs misses its end (flat indices "
            f"{misses.nonzero()[:8, 0].tolist()}). Their paths run along a wall or a boundary, or "
            "geodesics spread too fast there. Each log is still its path's velocity. To follow the "
            "path, use paths.at, paths.transport or field.interpolate.",
            AccuracyWarning,
        )
    return (corrected - v).to(v)


def refined_logs(
    space: Space,
    p: Tensor,
    q: Tensor,
    solve: Callable[[int], tuple[Paths, Tensor]],
    tolerance: float | None,
) -> Tensor:
    """`(n, dim)`, by a closed form or from paths of so many points and their lowered logs."""
    if space.closed_forms.log is not None:
        return space.closed_forms.log(p.double(), q.double()).to(p)
    paths, lowered = solve(HESSIAN_SEGMENTS + 1)
    correction = without_tracking(partial(_correction, space, tolerance), paths.points, lowered)
    return space.geometry.raise_index(p, lowered + correction)


@exact_derivatives
def log(
    manifold: Manifold, p: ArrayLike, q: ArrayLike, *, tolerance: float | None = None
) -> Tensor:
    """The logarithmic map, which `exp` undoes, with no training.

    On a smooth space each path is solved ever more finely, until `exp` of its vector would arrive.
    Where that fails, as for a path along a wall, it raises an `AccuracyWarning`.

    Parameters
    ----------
    manifold : Manifold
        The space.
    p, q : array_like (..., dim)
        The ends of each pair, which a path must join. They broadcast.
    tolerance : float, optional
        The share of the distance by which `exp` may miss. By default 1e-5, or 1e-3 on a grid.

    Returns
    -------
    Tensor (..., dim)
        The vector at `p`, of length d(p, q), whose geodesic ends at `q`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> me.log(me.Hyperbolic(2), [0, 1], [0, 2]).round(decimals=4).abs().tolist()
    [0.0, 0.6931]
    """
    space = space_of(manifold)
    require_tolerance(tolerance)
    shape, (p, q) = flat_batch(space.points.reachable(p, "p"), space.points.reachable(q, "q"))

    def solve(n_points: int) -> tuple[Paths, Tensor]:
        learned = space.parameters if learned_tensors(space.parameters) else None
        request = Request(for_gradients=True)
        paths, logs = solve_in_chunks(
            space, p, q, n_points, space.solver, request, parameters=learned
        )
        require_joined(space, p, q, paths.length.isfinite())
        warn_of_solver(space, paths.converged)
        return paths, logs

    return refined_logs(space, p, q, solve, tolerance).reshape(*shape, space.dim)
