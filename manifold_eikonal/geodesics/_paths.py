"""Shortest paths as users get them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import (
    InputError,
    exact_derivatives,
    is_tracked,
    on_derivative,
    on_second_derivative,
    refusal,
    require_float64,
    without_tracking,
)
from manifold_eikonal.geodesics._curves import Curves, checked_shares
from manifold_eikonal.geodesics._expansion import expanded, following_their_ends
from manifold_eikonal.geodesics._routes import shifted_routes
from manifold_eikonal.geodesics._solving import solved_paths
from manifold_eikonal.geodesics._warnings import warn_of_solver, warn_of_walls
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Geodesics,
    Manifold,
    Parameters,
    PathSolver,
    Request,
    Space,
    flat_batch,
    space_of,
    tracked_tensors,
    whole_number,
    without_gradient,
)

_MOST_POINTS = 100_000
# A path of so many segments can be solved again from its own points.
_SHOWS_ROUTE = 64


@dataclass(frozen=True, repr=False)
class Paths:
    """Shortest paths, as `shortest_path` and `DistanceField.geodesic` return them.

    Attributes
    ----------
    points : Tensor (..., n_points, dim)
        At equal steps. The first and last are exactly those given, and periodic axes are wrapped
        between them. Among obstacles they include the path's corners. On a smooth space they are
        differentiable in the two ends.
    length : Tensor (...)
        Twice differentiable in the two ends, and once in the weights or the grid that the manifold
        follows. It is inf for a pair that no path joins.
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

    def _curves_for(self, purpose: str) -> Curves:
        curves: Curves | None = vars(self).get("_curves")
        if curves is None:
            raise InputError(
                f"{purpose} needs the manifold, which these paths do not have: they were pickled, "
                "or not made by the solver. Solve them again with shortest_path."
            )
        if not self.length.isfinite().all():
            raise InputError(
                "Some of these pairs have no path. Leave out those that are inf apart."
            )
        return curves

    @exact_derivatives
    def at(self, t: ArrayLike) -> Tensor:
        """The points at a share of each path's length, whatever `n_points` was.

        Parameters
        ----------
        t : float or array_like (k,)
            Shares from 0 to 1.

        Returns
        -------
        Tensor (..., dim) or (..., k, dim)
            Points of the manifold. They are differentiable in `t`, and on a smooth space in the
            two ends.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> path = me.shortest_path(me.Hyperbolic(2), [0, 0.5], [0, 2], n_points=2)
        >>> path.at(0.5).round(decimals=4).abs().tolist()
        [0.0, 1.0]
        """
        shares = checked_shares(t).to(self.points)
        found = self._curves_for("at").points(shares.reshape(1, -1).expand(self.length.numel(), -1))
        return found.reshape(*self.length.shape, *shares.shape, self.points.shape[-1])

    @exact_derivatives
    def transport(self, w: ArrayLike) -> Tensor:
        """Carry vectors from the start of each path to its end, without turning them.

        Unlike `parallel_transport` it follows the solved path, and so always arrives. A mesh, a
        cloud and a directed manifold have no transport.

        Parameters
        ----------
        w : array_like (..., dim)
            Vectors at the starts. They broadcast with the paths.

        Returns
        -------
        Tensor (..., dim)
            The vectors at the ends, of the same lengths.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> path = me.shortest_path(me.Hyperbolic(2), [0, 0.5], [0, 2])
        >>> path.transport([1, 0]).round(decimals=4).abs().tolist()
        [4.0, 0.0]
        """
        curves, (*paths, _, dim) = self._curves_for("transport"), self.points.shape
        shape, (_, vectors) = flat_batch(
            self.points[..., 0, :], curves.space.domain.vectors(w, "w")
        )
        owner = torch.arange(self.length.numel(), device=vectors.device).view(paths).expand(shape)
        order = owner.flatten().argsort(stable=True)
        if len(order) == 0:
            return vectors.view(*shape, dim)
        carried = curves.transport(vectors[order].view(self.length.numel(), -1, dim))
        return carried.flatten(0, 1)[order.argsort()].view(*shape, dim)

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


def _with_parameters(
    parameters: Parameters, solved: Geodesics, length: Tensor, log: Tensor, ends: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """The lengths with their gradients in the parameters. Any further derivative is refused."""
    tensors = tracked_tensors(parameters)
    refuse = refusal(
        "A length has only first derivatives in the tensors that its manifold was made from, and "
        "a log has none. Ask for the derivative in the points alone, as backward(inputs=...) does."
    )
    changes = parameters.length_changes(solved.points, solved.length).to(length)
    length = length + on_second_derivative(changes, refuse, *ends)
    return on_second_derivative(length, refuse, *tensors), on_derivative(log, refuse, *tensors)


def solve_in_chunks(
    space: Space,
    p: Tensor,
    q: Tensor,
    n_points: int,
    solver: PathSolver,
    request: Request,
    *,
    parameters: Parameters | None,
    progress: bool = False,
) -> tuple[Paths, Tensor]:
    """Run the `solver` on pairs; also return the lowered logarithms `(..., dim)`.

    Lengths are differentiable in p and q, and in the `parameters`.
    """
    segments = whole_number(n_points, "n_points", least=2, most=_MOST_POINTS) - 1
    shape, ends_given = flat_batch(p, q)
    # What is solved later must not follow an optimiser's step in place.
    p, q = (x.clone() for x in ends_given)
    require_float64(p.device, "Move the points to the CPU first, with .cpu().")
    parameters = parameters if tracked_tensors(parameters) else None
    step = 1
    while parameters is not None and segments * step < parameters.path_segments:
        step *= 2

    def solve(start: Tensor, stop: Tensor, initial: Tensor | None) -> tuple[Geodesics, Any]:
        wanted = request._replace(segments=segments * step, initial=initial)
        found = solved_paths(space, start, stop, solver, wanted, progress)
        warn_of_walls(space, found.wall)
        if segments >= _SHOWS_ROUTE and request.care == "careful":
            wanted = wanted._replace(initial=found.points)

        def again(count: int, for_points: bool) -> Geodesics:
            finer = wanted._replace(segments=count, for_points=for_points)
            return solved_paths(space, start, stop, solver, finer)

        return found, again

    solved, solve_again = without_tracking(solve, p, q, request.initial)
    curves, ends = Curves(space, p, q, solve_again), solved.covectors[:, [0, -1]]
    length, log = expanded(space, p, q, (solved.length.to(p), ends.to(p)), curves.coarse)
    if parameters is not None:
        length, log = _with_parameters(parameters, solved, length, log, (p, q))
    inner = space.domain.wrap(solved.points[:, step:-1:step, None]).to(p)
    ticks = torch.linspace(0, 1, n_points, dtype=torch.float64, device=p.device)[1:-1]
    inner = following_their_ends(space, inner, ticks.expand(len(p), -1), p, q, curves.coarse)
    points = torch.cat([p[:, None], inner[:, :, 0], q[:, None]], 1)
    points = without_gradient(parameters, points, "a path's points")
    flags = solved.converged, solved.contested, solved.thin, solved.wall >= 0
    paths = Paths(
        points.reshape(*shape, n_points, space.dim),
        length.reshape(shape),
        *(flag.reshape(shape) for flag in flags if flag is not None),
    )
    vars(paths)["_curves"] = curves
    return paths, log.reshape(*shape, space.dim)


def _initial_routes(space: Space, initial: Paths, p: Tensor, q: Tensor) -> Tensor:
    """`(n, nodes, dim)`: the earlier paths, shifted to the present ends."""
    shape, (p, q) = flat_batch(p.detach(), q.detach())
    if not isinstance(initial, Paths):
        raise InputError(
            f"initial must be the Paths of an earlier call, not {type(initial).__name__}."
        )
    if initial.length.shape != shape or initial.points.shape[-1] != space.dim:
        raise InputError(
            f"initial holds paths of shape {tuple(initial.points.shape)}, but the pairs have shape "
            f"{(*shape, space.dim)}. Give the paths of the same pairs, or leave it out."
        )
    return shifted_routes(
        space.domain, initial.points.reshape(-1, *initial.points.shape[-2:]), p, q
    )


@exact_derivatives
def shortest_path(
    manifold: Manifold,
    p: ArrayLike,
    q: ArrayLike,
    n_points: int = 65,
    *,
    starts: int = CAREFUL_STARTS,
    tolerance: float | None = None,
    initial: Paths | None = None,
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
        that was found: `Paths` has the signs that a shorter one may exist. There, 1 shortens only
        the straight line, and builds no roadmap.
    tolerance : float, optional
        A path is shortened until the estimated relative error of its length is within this. By
        default 1e-6, or 1e-4 on grids and 1e-3 on foot. A function with kinks, as ReLU makes, is
        shortened towards
        1e-4 too, and its paths count as converged within 2e-3 unless less than 1e-4 is asked.
    initial : Paths, optional
        Earlier paths of the same pairs, or of pairs close by. They are shortened in place of a
        search, which makes a step of learning cheap. Each then keeps its way round every hill, so
        leave this out every few steps. Meshes, maps and clouds always search.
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
    space, starts = space_of(manifold), whole_number(starts, "starts", most=10**4)
    if tolerance is not None and not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}.")
    p, q = space.points.reachable(p, "p"), space.points.reachable(q, "q")
    routes = None if initial is None else _initial_routes(space, initial, p, q)
    request = Request(1, tolerance, starts, initial=routes, for_gradients=is_tracked(p, q))
    paths, _ = solve_in_chunks(
        space, p, q, n_points, space.solver, request, parameters=space.parameters, progress=progress
    )
    warn_of_solver(space, paths.converged)
    return paths
