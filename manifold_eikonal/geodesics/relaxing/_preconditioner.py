"""A cheap stand-in for the Hessian of a path's energy, which makes L-BFGS converge quickly.

It is the Hessian that the energy would have if the metric were constant on each quarter of the
path. Coordinates that press on a wall are left out of it.
"""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from manifold_eikonal._core import (
    Array,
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


def section_metrics(geometry: Geometry, paths: Tensor) -> Tensor:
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
    diagonal, upper = np.empty((2, *factors.shape[2:]), factors.dtype)
    for row in range(len(factors)):
        _fill_blocks(metrics[row], free[row], diagonal, upper)
        if not factorise(diagonal, upper, factors[row, 0], factors[row, 1]):
            factors[row] = 0


@compiled
def _substitute_all(factors: Array, rows: Array, x: Array) -> None:
    for n in range(len(rows)):
        for right in x[n]:
            substitute(factors[rows[n], 0], factors[rows[n], 1], right)


class Preconditioner(Protocol):
    """Made from the sections' metrics, and from which coordinates `(paths, inner nodes, dim)` are
    `free`, and do not press on a wall."""

    def keep(self, rows: Tensor) -> None: ...

    def pin(self, free: Tensor) -> None: ...

    def solve(self, right: Tensor) -> Tensor:
        """For k right-hand sides `(paths, k, inner nodes, dim)`."""


class _Banded(Preconditioner):
    """Exact, by a Cholesky factorisation that runs along each path: quick only on a CPU."""

    def __init__(self, metrics: Tensor, free: Tensor) -> None:
        self._metrics, self._free = metrics.contiguous().numpy(), free.contiguous().numpy()
        self._factors, self._rows = self._factorised(np.arange(len(free))), np.arange(len(free))

    def _factorised(self, rows: Array) -> Array:
        metrics, free = self._metrics[rows], self._free[rows]
        factors = np.zeros((len(rows), 2, *free.shape[1:], free.shape[2]), metrics.dtype)
        in_threads(
            lambda some: _factorise_all(metrics[some], free[some], factors[some]),
            spans(len(rows), 2**20 // math.prod(factors.shape[1:]) + 1),
        )
        return factors

    def keep(self, rows: Tensor) -> None:
        self._rows = self._rows[rows.numpy()]

    def pin(self, free: Tensor) -> None:
        changed = self._rows[(self._free[self._rows] != free.numpy()).any((1, 2))]
        self._free[self._rows] = free.numpy()
        self._factors[changed] = self._factorised(changed)

    def solve(self, right: Tensor) -> Tensor:
        x = right.clone(memory_format=torch.contiguous_format)
        _substitute_all(self._factors, self._rows, x.numpy())
        return x


class _Summed(Preconditioner):
    """For all nodes at once: the force in each segment is a cumulative sum of those on the nodes,
    and each node's move one of the segments' stretches. A stretch of path on a wall is only made
    rigid, and not held, so paths there take up to twice the steps."""

    def __init__(self, metrics: Tensor, free: Tensor) -> None:
        self._metrics = metrics
        self.pin(free)

    def keep(self, rows: Tensor) -> None:
        for name in ("_metrics", "_inverses", "_softness", "_total"):
            setattr(self, name, getattr(self, name)[rows])

    def pin(self, free: Tensor) -> None:
        free = pad(free, (0, 0, 1, 1))
        can_stretch = (free[:, 1:] | free[:, :-1]).unflatten(1, (_SECTIONS, -1)).to(self._metrics)
        is_loose = can_stretch.mean(2) > 0.5
        itself = torch.eye(free.shape[2], dtype=torch.bool, device=free.device)
        coupled = (is_loose[..., None] & is_loose[..., None, :]) | itself
        self._inverses = torch.linalg.inv_ex(self._metrics * coupled)[0].nan_to_num(0, 0, 0)
        self._softness = can_stretch.clamp_min(1e-2)
        total = (self._inverses * (self._softness.mT @ self._softness)).sum(1)
        self._total = torch.linalg.inv_ex(total)[0].nan_to_num(0, 0, 0)

    def _stretches(self, forces: Tensor) -> Tensor:
        """`(k, paths, sections, segments, dim)`."""
        return (forces * self._softness) @ self._inverses * self._softness

    def solve(self, right: Tensor) -> Tensor:
        forces = pad(right.transpose(0, 1), (0, 0, 1, 0)).cumsum(2).unflatten(2, (_SECTIONS, -1))
        # The pull of the first node, by which the stretches add up to nothing.
        first = self._stretches(forces).sum((2, 3))[:, :, None] @ self._total
        moves = self._stretches(first[:, :, None] - forces).flatten(2, 3).cumsum(2)
        return moves[:, :, :-1].transpose(0, 1)


def preconditioner_for(metrics: Tensor, free: Tensor) -> Preconditioner:
    return (_Summed if is_accelerator(free.device) else _Banded)(metrics, free)
