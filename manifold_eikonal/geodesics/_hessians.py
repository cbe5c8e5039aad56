"""Second derivatives of a solved length in its ends.

The energy of a relaxed path is d² / 2. Its Hessian in the ends, once the inner nodes have followed
them, is a Schur complement of the block-tridiagonal one that Newton's method uses.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, warn
from manifold_eikonal.geodesics._polylines import doubled, laid, nodes_per_chunk, squared_lengths
from manifold_eikonal.geodesics._walls import holding_wall
from manifold_eikonal.geodesics.relaxing import relax, solve_hessian
from manifold_eikonal.geometry import SmoothGeometry, jacobian, second_order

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


def energy_derivatives(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """`(n, 1 + 2 dim, 2 dim)`: the gradient of d² / 2 in (p, q), and under it the Hessian, for
    geodesics `(n, HESSIAN_SEGMENTS + 1, dim)`."""
    ends = paths[:, [0, -1]]
    place: Placing = torch.clone
    if (chart := geometry.regular_chart) is not None:
        assert isinstance(chart.geometry, SmoothGeometry)
        geometry, place, paths = chart.geometry, chart.forward, chart.forward(paths)
    size = max(1, nodes_per_chunk(geometry) // 128)
    chunks = zip(paths.split(size), ends.split(size), strict=True)
    parts = [_extrapolated(geometry, *chunk, place) for chunk in chunks]
    found, change = map(torch.cat, zip(*parts, strict=True))
    if rough := int((~(change <= _ACCEPTABLE)).sum()):
        warn(
            f"The second derivatives of {rough} of {len(paths)} lengths did not converge, and may "
            "be NaN. Such a path runs along a wall, or its ends are nearly conjugate, as antipodes "
            "are. Leave those pairs out.",
            AccuracyWarning,
        )
    return found


def point_derivatives(geometry: SmoothGeometry, paths: Tensor, count: int) -> Tensor:
    """`(n, count, dim, 2, dim)`: of so many inner points at equal steps, in the two ends."""
    ends, chart = paths[:, [0, -1]], geometry.regular_chart
    place: Placing = torch.clone
    if chart is not None:
        assert isinstance(chart.geometry, SmoothGeometry)
        geometry, place, paths = chart.geometry, chart.forward, chart.forward(paths)
    while paths.shape[1] - 1 < max(_FOR_POINTS, count + 1):
        paths = relax(geometry, doubled(geometry, paths), tolerance=1e-13, iterations=16)[0]
    rates = _schur_complement(geometry, paths, ends, place)[1]
    if chart is not None:
        rates = jacobian(chart.backward, paths[:, 1:-1]) @ rates
    at = (
        torch.arange(1, count + 1, dtype=paths.dtype, device=paths.device)
        * (paths.shape[1] - 1)
        / (count + 1)
        - 1
    )
    before = at.floor().clamp(0, rates.shape[1] - 2).long()
    rates = rates[:, before].lerp(rates[:, before + 1], (at - before)[:, None, None])
    return rates.unflatten(-1, (2, -1))
