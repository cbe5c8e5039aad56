"""A cheap stand-in for the Hessian of a path's energy, which makes L-BFGS converge quickly.

It is the Hessian that the energy would have if the metric were constant on each quarter of the
path. Coordinates that press on a wall are left out of it.
"""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, compiled, in_threads, spans
from manifold_eikonal.geodesics.relaxing._block_cholesky import factorise, substitute
from manifold_eikonal.geodesics.relaxing._tridiagonal import solve_tridiagonal
from manifold_eikonal.geometry import Geometry, value_and_differences

_SECTIONS = 4
# Each section's metric is drawn towards the path's mean by this share.
_SMOOTHING = 0.25
# Where the metric nearly vanishes, its curvature is what stiffens a path. These shares of each
# diagonal entry, and of their mean, stand in for that.
_OWN_RIDGE, _COMMON_RIDGE = 0.2, 2e-4


def _section_metrics(geometry: Geometry, paths: Tensor) -> Tensor:
    """`(paths, sections, dim, dim)`, roughly."""
    domain, span = geometry.domain, (paths.shape[1] - 1) // _SECTIONS
    x = paths[:, span // 2 :: span]
    frame = value_and_differences(geometry.immerse, x, domain.difference_steps(x))[1]
    metric = frame.mT @ frame
    metric = metric.lerp(metric.mean(1, keepdim=True), _SMOOTHING)
    area, sizes = domain.width.to(x).square(), metric.diagonal(dim1=-2, dim2=-1)
    common = (sizes * area).mean(-1, keepdim=True) / area
    return metric + torch.diag_embed(_OWN_RIDGE * sizes + _COMMON_RIDGE * common)


@compiled
def _fill_blocks(metrics: Array, free: Array, diagonal: Array, upper: Array) -> None:
    """One path's blocks. The twin of `Preconditioner._blocks`."""
    nodes, dim = free.shape
    span = (nodes + 1) // len(metrics)
    for node in range(nodes):
        before, after = metrics[node // span], metrics[(node + 1) // span]
        own, following = free[node], free[min(node + 1, nodes - 1)]
        for i in range(dim):
            for j in range(dim):
                diagonal[node, i, j] = (before[i, j] + after[i, j]) * (own[i] & own[j])
                upper[node, i, j] = -after[i, j] * (own[i] & following[j])
            diagonal[node, i, i] = before[i, i] + after[i, i]


@compiled
def _factorise_all(metrics: Array, free: Array, rows: Array, factors: Array) -> None:
    diagonal, upper = np.empty_like(factors[0, 0]), np.empty_like(factors[0, 0])
    for row in rows:
        _fill_blocks(metrics[row], free[row], diagonal, upper)
        if not factorise(diagonal, upper, factors[row, 0], factors[row, 1]):
            factors[row] = 0


@compiled
def _substitute_all(factors: Array, rows: Array, x: Array) -> None:
    for n in range(len(rows)):
        for right in x[n]:
            substitute(factors[rows[n], 0], factors[rows[n], 1], right)


class Preconditioner:
    """For `paths` `(paths, 2^k + 1, dim)` of an immersion. Methods take the `rows` of some."""

    def __init__(self, geometry: Geometry, paths: Tensor) -> None:
        count, nodes, dim = paths[:, 1:-1].shape
        self._geometry = geometry
        self.metrics = paths.new_empty(count, _SECTIONS, dim, dim)
        self._free = paths.new_ones(count, nodes, dim, dtype=torch.bool)
        self._factors = paths.new_empty(count * paths.is_cpu, 2, nodes, dim, dim)

    def update(self, rows: Tensor, free: Tensor, paths: Tensor | None) -> None:
        """Note which coordinates are `free`, and measure the metric along `paths` if given."""
        if paths is None:
            changed = (self._free[rows] != free).flatten(1).any(1)
            rows, free = rows[changed], free[changed]
        else:
            self.metrics[rows] = _section_metrics(self._geometry, paths).nan_to_num(0, 0, 0)
        self._free[rows] = free
        if rows.is_cpu:
            metrics, masks, factors = (x.numpy() for x in (self.metrics, self._free, self._factors))
            in_threads(
                lambda some: _factorise_all(metrics, masks, rows.numpy()[some], factors),
                spans(len(rows), 2**20 // factors[0].size + 1),
            )

    def _blocks(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        free = self._free[rows]
        metrics = self.metrics[rows].repeat_interleave((free.shape[1] + 1) // _SECTIONS, 1)
        itself = torch.eye(free.shape[2], dtype=torch.bool, device=free.device)
        within = (free[..., None] & free[..., None, :]) | itself
        between = free[:, :-1, :, None] & free[:, 1:, None, :]
        return (metrics[:, :-1] + metrics[:, 1:]) * within, -metrics[:, 1:-1] * between

    def solve_in_torch(self, rows: Tensor, right: Tensor) -> Tensor:
        diagonal, upper = (part.permute(2, 3, 1, 0) for part in self._blocks(rows))
        solution, _ = solve_tridiagonal(diagonal, upper, right.permute(3, 1, 2, 0))
        return solution.permute(3, 1, 2, 0)

    def solve(self, rows: Tensor, right: Tensor) -> Tensor:
        """For k right-hand sides `(rows, k, inner nodes, dim)`."""
        if not right.is_cpu:
            return self.solve_in_torch(rows, right)
        x = right.clone(memory_format=torch.contiguous_format)
        _substitute_all(self._factors.numpy(), rows.numpy(), x.numpy())
        return x
