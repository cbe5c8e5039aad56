"""A cheap stand-in for the Hessian of a path's energy, which makes L-BFGS converge quickly.

It is the Hessian that the energy would have if the metric were constant on each quarter of the
path. Coordinates that press on a wall are left out of it.
"""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    Kernel,
    beside,
    compiled,
    in_threads,
    is_accelerator,
    spans,
)
from manifold_eikonal.geodesics.relaxing._block_cholesky import factorise, substitute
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
    if geometry.has_immersion:
        frame = value_and_differences(geometry.immerse, x, domain.difference_steps(x))[1]
        metric = frame.mT @ frame
    else:
        metric = geometry.metric(x)
    metric = metric.lerp(metric.mean(1, keepdim=True), _SMOOTHING)
    area, sizes = beside(domain.width, x).square(), metric.diagonal(dim1=-2, dim2=-1)
    common = (sizes * area).mean(-1, keepdim=True) / area
    sizes.mul_(1 + _OWN_RIDGE).add_(common, alpha=_COMMON_RIDGE)
    return metric.nan_to_num_(0, 0, 0)


@compiled
def _fill_blocks(metrics: Array, free: Array, diagonal: Array, upper: Array) -> None:
    """One path's blocks."""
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
def _factorise_all(metrics: Array, free: Array, factors: Array) -> None:
    diagonal, upper = np.empty_like(factors[0, 0]), np.empty_like(factors[0, 0])
    for row in range(len(factors)):
        _fill_blocks(metrics[row], free[row], diagonal, upper)
        if not factorise(diagonal, upper, factors[row, 0], factors[row, 1]):
            factors[row] = 0


@compiled
def _substitute_all(factors: Array, rows: Array, x: Array) -> None:
    for n in range(len(rows)):
        for right in x[n]:
            substitute(factors[rows[n], 0], factors[rows[n], 1], right)


@Kernel
def cholesky_factors(metrics: Tensor, free: Tensor) -> Tensor:
    """`(paths, 2, nodes, dim, dim)`, as `factorise` lays them out; 0 where that fails.

    The sections' `metrics` are `(paths, sections, dim, dim)`, and `free` is `(paths, nodes, dim)`.
    """
    metrics = metrics.repeat_interleave((free.shape[1] + 1) // metrics.shape[1], 1)
    itself = torch.eye(free.shape[2], dtype=torch.bool, device=free.device)
    diagonal = (metrics[:, :-1] + metrics[:, 1:]) * (
        (free[..., None] & free[..., None, :]) | itself
    )
    upper = -metrics[:, 1:-1] * (free[:, :-1, :, None] & free[:, 1:, None, :])
    link, blocks, failed = torch.zeros_like(diagonal[:, 0]), [], torch.zeros_like(free[:, 0, 0])
    for node in range(free.shape[1]):
        own, info = torch.linalg.cholesky_ex(diagonal[:, node] - link @ link.mT)
        blocks.append(torch.stack([torch.where(itself, 1 / own, own), link], 1))
        failed = failed | (info != 0)
        if node < upper.shape[1]:
            link = torch.linalg.solve_triangular(own, upper[:, node], upper=False).mT
    return torch.stack(blocks, 2).masked_fill(failed[:, None, None, None, None], 0)


@cholesky_factors.form("cpu")
def _compiled_factors(metrics: Tensor, free: Tensor) -> Tensor:
    factors = metrics.new_zeros(len(free), 2, *free.shape[1:], free.shape[2])
    given = [x.contiguous().numpy() for x in (metrics, free, factors)]
    in_threads(
        lambda some: _factorise_all(*(part[some] for part in given)),
        spans(len(free), 2**20 // factors.shape[1:].numel() + 1),
    )
    return factors


@Kernel
def cholesky_solution(factors: Tensor, rows: Tensor, right: Tensor) -> Tensor:
    """For the `factors` of some `rows`, and k right-hand sides `(rows, k, nodes, dim)`."""
    own, link = factors[rows].unbind(1)
    itself = torch.eye(own.shape[-1], dtype=torch.bool, device=own.device)
    is_factor = own[:, :1, :1, :1] != 0
    own = torch.where(itself, 1 / own.masked_fill(~is_factor, 1), own)
    inverse = torch.linalg.solve_triangular(own, itself.to(own).expand_as(own), upper=False)
    x = list(right.unbind(2))
    for node in range(len(x)):
        x[node] = (x[node] - x[node - 1] @ link[:, node].mT) @ inverse[:, node].mT
    for node in reversed(range(len(x))):
        x[node] = x[node] @ inverse[:, node]
        x[node - 1] = x[node - 1] - x[node] @ link[:, node]
    return torch.stack(x, 2) * is_factor


@cholesky_solution.form("cpu")
def _compiled_solution(factors: Tensor, rows: Tensor, right: Tensor) -> Tensor:
    x = right.clone(memory_format=torch.contiguous_format)
    _substitute_all(factors.numpy(), rows.numpy(), x.numpy())
    return x


class Preconditioner:
    """For `paths` `(paths, 2^k + 1, dim)` whose coordinates are `free` or press on a wall."""

    def __init__(self, geometry: Geometry, paths: Tensor, free: Tensor) -> None:
        self._metrics, self._free = _section_metrics(geometry, paths), free
        self._factors = cholesky_factors(self._metrics, free)
        self._rows = torch.arange(len(paths), device=paths.device)
        self._sizes = self._metrics.diagonal(dim1=2, dim2=3).mean(1).sqrt()

    @property
    def sizes(self) -> Tensor:
        """`(paths, dim)`: the usual length of each axis."""
        return self._sizes[self._rows]

    def keep(self, rows: Tensor) -> None:
        self._rows = self._rows[rows]

    def pin(self, free: Tensor) -> None:
        rows = self._rows
        if not is_accelerator(free.device):
            changed = (self._free[rows] != free).flatten(1).any(1)
            rows, free = rows[changed], free[changed]
        self._free[rows] = free
        self._factors[rows] = cholesky_factors(self._metrics[rows], free)

    def solve(self, right: Tensor) -> Tensor:
        """For k right-hand sides `(paths, k, inner nodes, dim)`."""
        return cholesky_solution(self._factors, self._rows, right)
