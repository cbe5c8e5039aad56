"""Damped Newton's method on the discrete energy of paths with fixed ends."""

from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal.geodesics._polylines import nodes_per_chunk, squared_lengths
from manifold_eikonal.geodesics.relaxing._block_cholesky import newton_moves
from manifold_eikonal.geodesics.relaxing._tridiagonal import (
    blocks_first,
    product,
    solve_tridiagonal,
)
from manifold_eikonal.geometry import SmoothGeometry

_TRIES_PER_STEP = 6
_DAMPING_FACTOR, _MOST_DAMPING = 4, 1e12
# As a share of the energy.
_ROUNDING = 1e-14


class _Quadratic(NamedTuple):
    """Half the energy to second order in the inner nodes, as `(dim, ·, nodes, paths)` blocks.

    The `stiff` blocks are the Hessian's positive definite (Gauss-Newton) part, which damps it.
    `hold` `(m, nodes, paths)` says which boundaries of `inside` a node presses on, and `free`
    projects on the directions in which it may move, unless those are all.
    """

    gradient: Tensor
    diagonal: Tensor
    upper: Tensor
    stiff_diagonal: Tensor
    stiff_upper: Tensor
    hold: Tensor | None = None
    free: Tensor | None = None

    def of(self, paths: Tensor) -> "_Quadratic":
        parts = (None if part is None else part[..., paths] for part in self)
        return _Quadratic(*parts)  # type: ignore[arg-type]


def _chord_quadratic(geometry: SmoothGeometry, nodes: Tensor) -> _Quadratic:
    """Of ½ Σ |f(xᵢ₊₁) - f(xᵢ)|², for an immersion f and nodes `(nodes, paths, dim)`."""
    pull = -geometry.immerse(nodes).diff(n=2, dim=0)
    frame, bend = map(blocks_first, geometry.immersion_derivatives(nodes[1:-1], pull))
    transposed = frame.transpose(0, 1)
    stiff, upper = 2 * product(transposed, frame), -product(transposed[:, :, :-1], frame[:, :, 1:])
    gradient = product(transposed, blocks_first(pull[..., None]))
    return _Quadratic(
        gradient, diagonal=bend + stiff, upper=upper, stiff_diagonal=stiff, stiff_upper=upper
    )


def _midpoint_quadratic(geometry: SmoothGeometry, nodes: Tensor) -> _Quadratic:
    """Of ½ Σ vᵀ g v, where v is a segment and g the metric at its middle, or of ½ Σ F²."""
    steps = nodes.diff(dim=0)
    middles = nodes[:-1] + steps / 2
    metric, slope, bend = map(blocks_first, geometry.cost_derivatives(middles, steps))
    step = blocks_first(steps[..., None])
    transposed = slope.transpose(0, 1)
    momentum, force = product(metric, step), product(transposed, step) / 4
    shared, mixed = metric + bend / 8, (slope + transposed) / 2
    return _Quadratic(
        gradient=(force + momentum)[:, :, :-1] + (force - momentum)[:, :, 1:],
        diagonal=(shared + mixed)[:, :, :-1] + (shared - mixed)[:, :, 1:],
        upper=(bend / 8 - metric + (transposed - slope) / 2)[:, :, 1:-1],
        stiff_diagonal=metric[:, :, :-1] + metric[:, :, 1:],
        stiff_upper=-metric[:, :, 1:-1],
    )


def _weakened(upper: Tensor, diagonal: Tensor, free: Tensor) -> Tensor:
    """The stiff blocks between nodes, no stronger than those at them allow. A metric that is not
    definite off the set, as Minkowski's, would else give a damping that is not definite."""
    between, at = (blocks.permute(2, 3, 0, 1) for blocks in (upper, diagonal))
    inverse = torch.linalg.inv_ex(at)[0]
    squares = 4 * (inverse[:-1] @ between * (between @ inverse[1:])).sum((-1, -2))
    excess = squares - free.diagonal().sum(-1)[1:]
    weaker: Tensor = upper / (1 + excess.nan_to_num(0).clamp_min(0)).sqrt()
    return weaker


def _restricted(model: _Quadratic, geometry: SmoothGeometry, inner: Tensor) -> _Quadratic:
    """The Lagrangian's model in the free directions of nodes `(nodes, paths, dim)`."""
    assert geometry.constraints is not None
    restriction = geometry.constraints.restriction(inner, model.gradient[:, 0].permute(1, 2, 0))
    free = blocks_first(restriction.projector)
    # Any stiffness serves in the other directions, as the gradient has no part in them.
    stiffness = model.stiff_diagonal.diagonal().abs().mean(-1)
    fixed = stiffness * (torch.eye(len(free)).to(free)[..., None, None] - free)

    def within(blocks: Tensor) -> Tensor:
        return product(product(free, blocks), free)

    def between(blocks: Tensor) -> Tensor:
        return product(product(free[:, :, :-1], blocks), free[:, :, 1:])

    stiff_diagonal, stiff_upper = within(model.stiff_diagonal), between(model.stiff_upper)
    if not (geometry.has_immersion or geometry.is_subdomain):
        stiff_upper = _weakened(stiff_upper, stiff_diagonal + fixed, free)
    return _Quadratic(
        gradient=product(free, model.gradient),
        diagonal=within(model.diagonal + blocks_first(restriction.bend)) + fixed,
        upper=between(model.upper),
        stiff_diagonal=stiff_diagonal,
        stiff_upper=stiff_upper,
        hold=restriction.hold.permute(2, 0, 1),
        free=free,
    )


def _quadratic(geometry: SmoothGeometry, paths: Tensor) -> _Quadratic:
    """The model, with coordinates that press on a wall of the box pinned there."""
    nodes = paths.transpose(0, 1).contiguous()
    model = (_chord_quadratic if geometry.has_immersion else _midpoint_quadratic)(geometry, nodes)
    if geometry.constraints is not None:
        return _restricted(model, geometry, nodes[1:-1])
    low, high = (wall[:, None, None, None] for wall in geometry.domain.walls(nodes, for_paths=True))
    margin = 1e-7 * geometry.domain.width.to(nodes)[:, None, None, None]
    inner = blocks_first(nodes[1:-1, ..., None])
    pinned = (inner <= low + margin) & (model.gradient > 0)
    pinned |= (inner >= high - margin) & (model.gradient < 0)
    # The floor keeps the system regular where the chart degenerates.
    area = geometry.domain.width.to(nodes).square()
    floor = 1e-13 * (model.stiff_diagonal.diagonal() * area).amax(-1, keepdim=True) / area
    if not pinned.any():
        model.diagonal.diagonal().add_(floor)
        return model
    free = (~pinned).to(nodes.dtype)
    across = free.transpose(0, 1)
    within, between = free * across, free[:, :, :-1] * across[:, :, 1:]
    diagonal = model.diagonal * within
    diagonal.diagonal().add_(floor + pinned[:, 0].permute(1, 2, 0))
    return _Quadratic(
        gradient=model.gradient * free,
        diagonal=diagonal,
        upper=model.upper * between,
        stiff_diagonal=model.stiff_diagonal * within,
        stiff_upper=model.stiff_upper * between,
        free=within * torch.eye(len(free)).to(free)[..., None, None],
    )


def _moved(
    geometry: SmoothGeometry, paths: Tensor, move: Tensor, hold: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Move the inner nodes in place, and keep them in the space. Also gives the new energy."""
    moved, constraints = paths[:, 1:-1] + move, geometry.constraints
    if constraints is None or hold is None:
        paths[:, 1:-1] = geometry.domain.clamp(moved, for_paths=True)
        return paths, squared_lengths(geometry, paths).sum(1)
    paths[:, 1:-1] = constraints.project(moved, hold=hold.permute(2, 1, 0) if len(hold) else None)
    squares = squared_lengths(geometry, paths)
    return paths, squares.masked_fill(constraints.breaks(paths), torch.inf).sum(1)


def _step(
    geometry: SmoothGeometry, paths: Tensor, energy: Tensor, damping: Tensor, tolerance: float
) -> Tensor:
    """Improve `paths`, `energy` and `damping` in place; return which paths are at a minimum.

    As in Levenberg and Marquardt's method, a path whose step fails tries again with more damping.
    """
    model = _quadratic(geometry, paths)
    converged = torch.zeros_like(energy, dtype=torch.bool)
    waiting = torch.arange(len(paths), device=paths.device)
    for _ in range(_TRIES_PER_STEP):
        used, before = damping[waiting], energy[waiting]
        move, definite = newton_moves(
            torch.addcmul(model.diagonal, model.stiff_diagonal, used),
            torch.addcmul(model.upper, model.stiff_upper, used),
            model.gradient,
        )
        move = move.masked_fill(~definite, 0)
        trial, after = _moved(geometry, paths[waiting], -move[:, 0].permute(2, 1, 0), model.hold)
        better = definite & (after < before)
        paths[waiting[better]], energy[waiting[better]] = trial[better], after[better]

        # The gain that the quadratic model predicted.
        promised = (move * model.gradient).sum((0, 1, 2))
        negligible = promised <= _ROUNDING * before
        finished = definite & (promised * (1 + used) <= tolerance * before) & (used <= 1)
        converged[waiting] = finished
        failed = ~(better | finished | (definite & negligible))
        as_predicted = (before - after > 0.5 * promised) | negligible
        eased = torch.where(as_predicted, used / _DAMPING_FACTOR, used)
        raised = used * _DAMPING_FACTOR + 0.5
        damping[waiting] = torch.where(failed, raised, eased).clamp_max(_MOST_DAMPING)
        if not failed.any():
            break
        waiting, model = waiting[failed], model.of(failed)
    return converged


def solve_hessian(geometry: SmoothGeometry, paths: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
    """How the inner nodes of relaxed paths yield to k sets of `forces` `(paths, inner nodes, dim,
    k)`, and whether each path is a strict minimum."""
    model = _quadratic(geometry, paths)
    right = forces.permute(2, 3, 1, 0)
    right = right if model.free is None else product(model.free, right)
    moves, definite = solve_tridiagonal(model.diagonal, model.upper, right)
    return moves.permute(3, 2, 0, 1), definite


def relax(
    geometry: SmoothGeometry, paths: Tensor, tolerance: float, iterations: int
) -> tuple[Tensor, Tensor, int]:
    """Move the inner nodes of `(paths, 2^k + 1, dim)` to a local minimum of the energy.

    Returns the paths, which of them reached one, and the number of node updates spent.
    """
    paths = paths.clone()
    size = max(1, nodes_per_chunk(geometry, paths.device) // paths.shape[1])
    energy = squared_lengths(geometry, paths).sum(1)
    damping = torch.zeros_like(energy)
    converged = energy == 0
    work = 0
    for _ in range(iterations):
        active = (~converged & energy.isfinite() & (damping < _MOST_DAMPING)).nonzero()[:, 0]
        if len(active) == 0:
            break
        work += len(active) * paths.shape[1]
        for rows in active.split(size):
            state = paths[rows], energy[rows], damping[rows]
            converged[rows] = _step(geometry, *state, tolerance)
            paths[rows], energy[rows], damping[rows] = state
    return paths, converged, work
