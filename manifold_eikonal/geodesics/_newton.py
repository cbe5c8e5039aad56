"""Damped Newton's method on the discrete energy of paths with fixed ends."""

from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal.geodesics._block_cholesky import solve_by_cholesky
from manifold_eikonal.geodesics._polylines import nodes_per_chunk, squared_lengths
from manifold_eikonal.geodesics._tridiagonal import blocks_first, product, solve_tridiagonal
from manifold_eikonal.geometry import SmoothGeometry

_TRIES_PER_STEP = 6


class _Quadratic(NamedTuple):
    """Half the energy to second order in the inner nodes, as `(dim, ·, nodes, paths)` blocks.

    The `stiff` blocks are the Hessian's positive definite (Gauss-Newton) part, which damps it.
    """

    gradient: Tensor
    diagonal: Tensor
    upper: Tensor
    stiff_diagonal: Tensor
    stiff_upper: Tensor


def _chord_quadratic(geometry: SmoothGeometry, nodes: Tensor) -> _Quadratic:
    pull = -geometry.immerse(nodes).diff(n=2, dim=0)
    frame, bend = map(blocks_first, geometry.immersion_derivatives(nodes[1:-1], pull))
    transposed = frame.transpose(0, 1)
    stiff, upper = 2 * product(transposed, frame), -product(transposed[:, :, :-1], frame[:, :, 1:])
    gradient = product(transposed, blocks_first(pull[..., None]))
    return _Quadratic(gradient, bend + stiff, upper, stiff, upper)


def _midpoint_quadratic(geometry: SmoothGeometry, nodes: Tensor) -> _Quadratic:
    steps = nodes.diff(dim=0)
    middles = nodes[:-1] + steps / 2
    slope, bend = map(blocks_first, geometry.metric_derivatives(middles, steps))
    metric, step = blocks_first(geometry.metric(middles)), blocks_first(steps[..., None])
    transposed = slope.transpose(0, 1)
    momentum, force = product(metric, step), product(transposed, step) / 4
    shared, mixed = metric + bend / 8, (slope + transposed) / 2
    return _Quadratic(
        (force + momentum)[:, :, :-1] + (force - momentum)[:, :, 1:],
        (shared + mixed)[:, :, :-1] + (shared - mixed)[:, :, 1:],
        (bend / 8 - metric + (transposed - slope) / 2)[:, :, 1:-1],
        metric[:, :, :-1] + metric[:, :, 1:],
        -metric[:, :, 1:-1],
    )


def _quadratic(geometry: SmoothGeometry, paths: Tensor) -> _Quadratic:
    """The model, with coordinates that press on a wall of the box pinned there."""
    nodes = paths.transpose(0, 1).contiguous()
    model = (_chord_quadratic if geometry.has_immersion else _midpoint_quadratic)(geometry, nodes)
    low, high = (wall[:, None, None, None] for wall in geometry.domain.walls(nodes, True))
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
        model.gradient * free,
        diagonal,
        model.upper * between,
        model.stiff_diagonal * within,
        model.stiff_upper * between,
    )


def _step(
    geometry: SmoothGeometry, paths: Tensor, energy: Tensor, damping: Tensor, tolerance: float
) -> Tensor:
    """Improve `paths`, `energy` and `damping` in place; return which paths are at a minimum."""
    model = _quadratic(geometry, paths)
    converged = torch.zeros_like(energy, dtype=torch.bool)
    waiting = torch.arange(len(paths), device=paths.device)
    solve = solve_by_cholesky if geometry.dim > 3 and paths.is_cpu else solve_tridiagonal
    for _ in range(_TRIES_PER_STEP):
        used, before = damping[waiting], energy[waiting]
        move, definite = solve(
            torch.addcmul(model.diagonal, model.stiff_diagonal, used),
            torch.addcmul(model.upper, model.stiff_upper, used),
            model.gradient,
        )
        move = move.masked_fill(~definite, 0)
        promised = (move * model.gradient).sum((0, 1, 2))
        trial = paths[waiting]
        trial[:, 1:-1] = geometry.domain.clamp(trial[:, 1:-1] - move[:, 0].permute(2, 1, 0), True)
        after = squared_lengths(geometry, trial).sum(1)
        better = definite & (after < before)
        finished = definite & (promised * (1 + used) <= tolerance * before) & (used <= 1)
        paths[waiting[better]], energy[waiting[better]] = trial[better], after[better]
        converged[waiting] = finished
        trusted = (before - after > 0.5 * promised) | (promised <= 1e-14 * before)
        eased = torch.where(trusted, used / 4, used)
        raised = used * 4 + 0.5
        failed = ~(better | finished | (definite & (promised <= 1e-14 * before)))
        damping[waiting] = torch.where(failed, raised, eased).clamp_max(1e12)
        if not failed.any():
            break
        waiting, model = waiting[failed], _Quadratic(*(part[..., failed] for part in model))
    return converged


def relax(
    geometry: SmoothGeometry, paths: Tensor, tolerance: float, iterations: int
) -> tuple[Tensor, Tensor, int]:
    """Move the inner nodes of `(paths, 2^k + 1, dim)` to a local minimum of the energy.

    Returns the paths, which of them reached one, and the number of node updates spent.
    """
    paths = paths.clone()
    size = max(1, nodes_per_chunk(geometry) // paths.shape[1])
    energy = squared_lengths(geometry, paths).sum(1)
    damping = torch.zeros_like(energy)
    converged = energy == 0
    work = 0
    for _ in range(iterations):
        active = (~converged & energy.isfinite() & (damping < 1e12)).nonzero()[:, 0]
        if len(active) == 0:
            break
        work += len(active) * paths.shape[1]
        for rows in active.split(size):
            state = paths[rows], energy[rows], damping[rows]
            converged[rows] = _step(geometry, *state, tolerance)
            paths[rows], energy[rows], damping[rows] = state
    return paths, converged, work
