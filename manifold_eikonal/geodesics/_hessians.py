"""Second derivatives of a solved length in its ends.

The energy of a relaxed path is d² / 2. Its Hessian in the ends, once the inner nodes have followed
them, is a Schur complement of the block-tridiagonal one that Newton's method uses.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, warn
from manifold_eikonal.geodesics._polylines import (
    between_nodes,
    doubled,
    laid,
    nodes_per_chunk,
    squared_lengths,
)
from manifold_eikonal.geodesics._walls import holding_wall
from manifold_eikonal.geodesics.relaxing import relax, solve_hessian
from manifold_eikonal.geometry import SmoothGeometry, dot, jacobian, second_order

# The paths that are given must have so many segments.
HESSIAN_SEGMENTS = 32
_MOST_SEGMENTS, _FOR_POINTS = 4096, 256
# As shares of a Hessian's size: the change on doubling the segments at which its extrapolation is
# taken, and the last change that is still accepted.
_SETTLED, _ACCEPTABLE = 1e-3, 1e-2
# In widths of the box.
_TOUCHING = 1e-6
Placing = Callable[[Tensor], Tensor]


def _schur_complement(
    geometry: SmoothGeometry, paths: Tensor, ends: Tensor, place: Placing
) -> tuple[Tensor, Tensor]:
    """As `energy_derivatives`, and how the inner nodes follow the ends, `(n, nodes, dim, 2 dim)`.

    `place` takes the `ends` `(n, 2, dim)` to the paths' chart.
    """
    count, dim = len(paths), ends.shape[2]

    def energy(both: Tensor) -> Tensor:
        """Of the two outer segments, from each one's end and its neighbour side by side."""
        end = laid(geometry, place(both[..., :dim]))
        end = end + (paths[:, [0, -1]] - end.detach())
        first, last = torch.stack([end, both[..., dim:]], 2).unbind(1)
        segments = torch.stack([first, last.flip(1)], 1).flatten(0, 1)
        return squared_lengths(geometry, segments).view(count, 2, 1) / 2

    both = torch.cat([ends, paths[:, [1, -2]]], 2)
    slopes, outer = second_order(energy, both, torch.ones_like(both[..., :1]))
    own = paths.new_zeros(count, 2 * dim, 2 * dim)
    forces = paths.new_zeros(count, paths.shape[1] - 2, geometry.dim, 2 * dim)
    for end, columns in ((0, slice(dim)), (-1, slice(dim, None))):
        own[:, columns, columns] = outer[:, end, :dim, :dim]
        forces[:, end, :, columns] = outer[:, end, dim:, :dim]
    moves, definite = solve_hessian(geometry, paths, forces)
    complement = own - (forces[:, [0, -1]].mT @ moves[:, [0, -1]]).sum(1)
    complement = complement.masked_fill(~definite[:, None, None], torch.nan)
    derivatives = torch.cat([slopes[..., :dim].reshape(count, 1, -1), complement], 1)
    return (paths.shape[1] - 1) * derivatives, -moves


def _are_held(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """`(n,)`: which run along a wall, or along the boundary of `inside`."""
    held, constraints = holding_wall(geometry, paths) >= 0, geometry.constraints
    if constraints is None:
        return held
    gaps = constraints.boundary(paths[:, 1:-1]).gaps.flatten(1)
    return held | (gaps < _TOUCHING * constraints.unit).any(1)


def _extrapolated(
    geometry: SmoothGeometry, paths: Tensor, ends: Tensor, place: Placing
) -> tuple[Tensor, Tensor]:
    """The derivatives, and the share by which each Hessian last changed."""
    width = geometry.domain.width.to(ends) if geometry.dim == ends.shape[2] else 1
    unit = (width * torch.ones_like(ends[0])).flatten()
    found = ends.new_full((len(ends), 1 + len(unit), len(unit)), torch.nan)
    change, rows = ends.new_zeros(len(ends)), torch.arange(len(ends), device=ends.device)
    coarse = found.clone()
    while len(rows) and paths.shape[1] - 1 <= _MOST_SEGMENTS:
        paths = relax(geometry, paths, tolerance=1e-13, iterations=16)[0]
        fine = _schur_complement(geometry, paths, ends[rows], place)[0]
        # Where a path leaves a wall moves by whole nodes, so its error follows no simple law.
        held = _are_held(geometry, paths)
        found[rows] = torch.where(held[:, None, None], fine, fine + (fine - coarse) / 3)
        sizes = [
            (part[:, 1:] * unit * unit[:, None]).norm(dim=(1, 2)) for part in (fine - coarse, fine)
        ]
        change[rows] = sizes[0] / sizes[1]
        going = ~(change[rows] <= _SETTLED) | held
        rows, coarse, paths = rows[going], fine[going], doubled(geometry, paths[going])
    return found, change


def _regular(
    geometry: SmoothGeometry, paths: Tensor
) -> tuple[SmoothGeometry, Tensor, Tensor, Placing]:
    """The geometry and the paths in a chart with no poles, their ends as given, and the map."""
    if (chart := geometry.regular_chart) is None:
        return geometry, paths, paths[:, [0, -1]], torch.clone
    assert isinstance(chart.geometry, SmoothGeometry)
    return chart.geometry, chart.forward(paths), paths[:, [0, -1]], chart.forward


def _in_chunks(
    work: Callable[..., tuple[Tensor, Tensor]], geometry: SmoothGeometry, paths: Tensor
) -> tuple[Tensor, Tensor]:
    chunks = paths.split(max(1, nodes_per_chunk(geometry, paths.device) // 128))
    found, errors = zip(*(work(*_regular(geometry, some)) for some in chunks), strict=True)
    return torch.cat(found), torch.cat(errors)


def sharp_logs(geometry: SmoothGeometry, paths: Tensor, allowed: float) -> tuple[Tensor, Tensor]:
    """The lowered logs `(n, dim)` of such geodesics by Romberg's extrapolation, and the shares
    `(n,)` of their lengths by which `exp` may miss. Those are inf where a wall holds one back.

    How far a wrong log moves the end is in the Hessian's mixed block, so nothing is shot.
    """
    dim, width = geometry.dim, geometry.domain.width.to(paths)

    def sharpened(
        own: SmoothGeometry, paths: Tensor, ends: Tensor, place: Placing
    ) -> tuple[Tensor, Tensor]:
        logs, misses = (
            torch.full_like(ends[:, 0], torch.nan),
            ends.new_full((len(ends),), torch.inf),
        )
        rows, coarse, earlier = (
            torch.arange(len(ends), device=ends.device),
            logs.clone(),
            logs.clone(),
        )
        while len(rows) and paths.shape[1] - 1 <= _MOST_SEGMENTS:
            paths = relax(own, paths, tolerance=1e-15, iterations=16)[0]
            found = _schur_complement(own, paths, ends[rows], place)[0]
            fine, mixed = -found[:, 0, :dim], found[:, 1 : 1 + dim, dim:] * width * width[:, None]
            later = fine + (fine - coarse) / 3
            change = (later - earlier) / 15
            inverse = torch.linalg.pinv(mixed.nan_to_num(0, 0, 0), rtol=1e-9)
            moved = dot(inverse, (change * width)[:, None]) * width
            square = squared_lengths(own, paths).sum(1) * (paths.shape[1] - 1)
            miss = (geometry.squared_cost(ends[rows, 1], moved) / square).sqrt()
            is_free = ~_are_held(own, paths)
            is_better = is_free & (miss < misses[rows]) & mixed.isfinite().all((1, 2))
            logs[rows[is_better]], misses[rows[is_better]] = (
                (later + change)[is_better],
                miss[is_better],
            )
            going = is_free & ~(misses[rows] <= allowed)
            rows, coarse, earlier = rows[going], fine[going], later[going]
            paths = doubled(own, paths[going])
        return logs, misses

    return _in_chunks(sharpened, geometry, paths)


def energy_derivatives(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """`(n, 1 + 2 dim, 2 dim)`: the gradient of d² / 2 in (p, q), and under it the Hessian, for
    geodesics `(n, HESSIAN_SEGMENTS + 1, dim)`."""
    found, change = _in_chunks(_extrapolated, geometry, paths)
    if rough := int((~(change <= _ACCEPTABLE)).sum()):
        warn(
            f"The second derivatives of {rough} of {len(paths)} lengths did not converge, and may "
            "be NaN. Such a path runs along a wall, or its ends are nearly conjugate, as antipodes "
            "are. Leave those pairs out.",
            AccuracyWarning,
        )
    return found


def point_derivatives(geometry: SmoothGeometry, paths: Tensor, shares: Tensor) -> Tensor:
    """`(n, k, 2, dim, 2 dim)`: of the points and velocities at `shares` `(n, k)`, in the ends."""
    chart, (geometry, paths, ends, place) = geometry.regular_chart, _regular(geometry, paths)
    while paths.shape[1] - 1 < _FOR_POINTS:
        paths = relax(geometry, doubled(geometry, paths), tolerance=1e-13, iterations=16)[0]
    rates = _schur_complement(geometry, paths, ends, place)[1]
    if chart is not None:
        rates = jacobian(chart.backward, paths[:, 1:-1]) @ rates
    own = (
        torch.eye(2 * ends.shape[2])
        .to(rates)
        .view(2, ends.shape[2], -1)
        .expand(len(ends), -1, -1, -1)
    )
    rates, segments = torch.cat([own[:, :1], rates, own[:, 1:]], 1), paths.shape[1] - 1
    both = torch.stack([rates, segments * torch.gradient(rates, dim=1, edge_order=2)[0]], 2)
    before = (shares * segments).floor().clamp_max(segments - 1)
    found = between_nodes(both.flatten(2), before.long(), shares * segments - before)
    return found.unflatten(2, both.shape[2:])
