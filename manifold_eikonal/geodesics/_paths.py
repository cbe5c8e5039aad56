"""Shortest paths as users get them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from manifold_eikonal._core import (
    InputError,
    exact_derivatives,
    progress_bar,
    require_float64,
    without_tracking,
)
from manifold_eikonal.geodesics._warnings import warn_of_solver, warn_of_walls
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Geodesics,
    Manifold,
    Space,
    dot,
    flat_batch,
    space_of,
    whole_number,
)

_MOST_POINTS = 100_000
Solver = Callable[[Tensor, Tensor, int], Geodesics]


@dataclass(frozen=True, repr=False)
class Paths:
    """Shortest paths, as `shortest_path` and `DistanceField.geodesic` return them.

    Attributes
    ----------
    points : Tensor (..., n_points, dim)
        At equal steps. The first and last are exactly those given, and periodic axes are wrapped
        between them. Among obstacles they include the path's corners.
    length : Tensor (...)
        Differentiable in the two ends. It is inf for a pair that no path joins.
    converged : Tensor (...) of bool
        Whether the path is a geodesic. Above three dimensions a shorter one may still exist.
    contested : Tensor (...) of bool, or None
        Above three dimensions: whether another geodesic was within 1% of its length.
    thin : Tensor (...) of bool, or None
        Above three dimensions: whether so few starts ended at it that a shorter one may have been
        missed.
    at_wall : Tensor (...) of bool
        Whether a wall of the box held it back, so that it is the shortest only within the box.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> paths = me.shortest_path(me.Euclidean(1), [0], [2], n_points=3)
    >>> paths.points.round(decimals=3).tolist(), bool(paths.converged)
    ([[0.0], [1.0], [2.0]], True)
    """

    points: Tensor
    length: Tensor
    converged: Tensor
    contested: Tensor | None = None
    thin: Tensor | None = None
    at_wall: Tensor | None = None

    def __repr__(self) -> str:
        flags = {"converged": self.converged, "at_wall": self.at_wall}
        signs = {"contested": self.contested, "thin": self.thin}
        flags |= {name: sign for name, sign in signs.items() if sign is not None and sign.any()}
        parts = [f"length={without_tracking(_shown_lengths, self.length)}"]
        parts += [
            f"{name}={_shown_flags(flag)}" for name, flag in flags.items() if flag is not None
        ]
        return f"Paths({', '.join(parts)}, points of shape {tuple(self.points.shape)})"


def _shown_lengths(length: Tensor) -> str:
    shown = [f"{value:.7g}" for value in length.flatten()[:7].tolist()]
    return (
        shown[0] if length.ndim == 0 else f"[{', '.join(shown[:6] + ['...'] * (len(shown) > 6))}]"
    )


def _shown_flags(flags: Tensor) -> str:
    return str(bool(flags)) if flags.ndim == 0 else f"{int(flags.sum())} of {flags.numel()}"


def _solved(
    space: Space, p: Tensor, q: Tensor, n_points: int, solver: Solver, progress: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For `(n, dim)` pairs: points, lengths, flags `(4, n)`, and end covectors `(n, 2, dim)`."""
    segments = n_points - 1
    points = p.new_zeros(len(p), n_points, space.dim)
    length, flags = p.new_zeros(len(p)), p.new_zeros(4, len(p), dtype=torch.bool)
    ends, walls = p.new_zeros(len(p), 2, space.dim), p.new_zeros(len(p), dtype=torch.long)
    size = max(1, space.geometry.pairs_per_chunk * 128 // max(128, segments))
    with progress_bar(len(p), "paths", "pair", progress) as bar:
        for first in range(0, len(p), size):
            rows = slice(first, first + size)
            start, stop = (space.points.project(x[rows].double()) for x in (p, q))
            solved = solver(start, stop, segments)
            points[rows] = space.domain.wrap(solved.points)
            length[rows] = solved.length
            walls[rows] = solved.wall
            signs = solved.converged, solved.contested, solved.thin, solved.wall >= 0
            for flag, found in zip(flags, signs, strict=True):
                flag[rows] = False if found is None else found
            ends[rows] = solved.covectors[:, [0, -1]]
            bar.update(len(start))
    points[:, 0], points[:, -1] = p, q
    warn_of_walls(space, walls)
    return points, length, flags, ends


def solve_in_chunks(
    space: Space,
    p: Tensor,
    q: Tensor,
    n_points: int,
    solver: Solver,
    progress: bool = False,
) -> tuple[Paths, Tensor]:
    """Run `solver(p, q, segments)` on pairs; also return the unit covectors at p `(..., dim)`.

    The length is differentiable in p and q: its gradient is the unit tangent at each end.
    """
    n_points = whole_number(n_points, "n_points", least=2, most=_MOST_POINTS)
    shape, (p, q) = flat_batch(p, q)
    require_float64(p.device, "Move the points to the CPU first, with .cpu().")
    points, length, flags, ends = without_tracking(_solved, space, p, q, n_points, solver, progress)
    length = length + dot(ends[:, 1], q - q.detach()) - dot(ends[:, 0], p - p.detach())
    paths = Paths(
        points.reshape(*shape, n_points, space.dim),
        length.reshape(shape),
        *(flag.reshape(shape) for flag in flags),
    )
    return paths, ends[:, 0].reshape(*shape, space.dim)


@exact_derivatives
def shortest_path(
    manifold: Manifold,
    p: ArrayLike,
    q: ArrayLike,
    n_points: int = 65,
    *,
    starts: int = CAREFUL_STARTS,
    tolerance: float | None = None,
    progress: bool = False,
) -> Paths:
    """Solve for the shortest paths between points, with no training.

    For up to thousands of pairs this is faster and more exact than training a field. A path that
    does not converge raises an `AccuracyWarning`. So does one that the box holds back, if your own
    function goes on beyond it and the manifold was given no `extent`.

    Parameters
    ----------
    manifold : Manifold
        The space.
    p, q : array_like (..., dim)
        The ends of each pair. They broadcast.
    n_points : int
        How many points each path is given as, ends included.
    starts : int
        From three dimensions on, more starts try more routes. Above three, the result is the best
        that was found: `Paths` has the signs that a shorter one may exist.
    tolerance : float, optional
        A path is shortened until the estimated relative error of its length is within this. By
        default 1e-6, or 1e-4 on grids. A function with kinks, as ReLU makes, is shortened towards
        1e-4 too, and its paths count as converged within 2e-3 unless less than 1e-4 is asked.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Paths
        Their `points` `(..., n_points, dim)`, `length` `(...)` and flags.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> round(float(me.shortest_path(me.Hyperbolic(2), [0, 1], [0, 2]).length), 5)  # log 2
    0.69315
    """
    space, starts = space_of(manifold), whole_number(starts, "starts")
    if tolerance is not None and not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}.")
    solver = functools.partial(space.solver.solve, tolerance=tolerance, starts=starts)
    p, q = space.points.checked(p, "p"), space.points.checked(q, "q")
    paths, _ = solve_in_chunks(space, p, q, n_points, solver, progress)
    warn_of_solver(space, paths.converged)
    return paths
