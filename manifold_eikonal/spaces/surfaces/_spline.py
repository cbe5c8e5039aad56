"""Twice-differentiable interpolation of a regular grid."""

import itertools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import solve_banded
from torch import Tensor

from manifold_eikonal._core import OnDevices, beside

# Row k holds the coefficients of t^k in the four cubic B-splines that cover a cell.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_DERIVATIVE = np.diag([1.0, 2.0, 3.0], -1).T
_BASES = torch.from_numpy(
    np.hstack([_BASIS, _DERIVATIVE @ _BASIS, _DERIVATIVE @ _DERIVATIVE @ _BASIS])
)
# The ends of a spline are felt 0.27 times less at each node, so not at all from this far.
_PERIODIC_MARGIN = 28
# From this far, by less than 1e-6.
_REACH = 12


def _coefficients_along(values: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
    """B-spline coefficients, one more at each end, with not-a-knot ends: exact for cubics."""
    values = np.moveaxis(values, axis, 0)
    size, order = len(values) + 2, min(len(values), 4)
    bands = np.zeros((9, size))
    bands[5, :-2], bands[4, 1:-1], bands[3, 2:] = 1 / 6, 4 / 6, 1 / 6
    for k in range(order + 1):
        bands[4 - k, k] = bands[4 + k, size - 1 - k] = (-1) ** k * math.comb(order, k)
    padded = np.zeros((size, values[0].size), order="F")
    padded[1:-1] = values.reshape(size - 2, -1)
    solved = solve_banded((4, 4), bands, padded, overwrite_b=True)
    return np.moveaxis(solved.reshape(size, *values.shape[1:]), 0, axis)


def coefficient_matrix(size: int, wraps: bool) -> sparse.csr_array:
    """The map from an axis's values to its coefficients, less what is too small to matter."""
    margin, period = _PERIODIC_MARGIN * wraps, 2 * _PERIODIC_MARGIN + 1
    nodes = np.arange(-margin, size + wraps + margin)
    # Nodes this far apart do not feel each other, so one solve serves them all.
    combs = _coefficients_along((nodes[:, None] % period == np.arange(period)).astype(float), 0)
    rows = np.arange(margin, len(combs) - margin)[:, None]
    rows, near = np.broadcast_arrays(rows, rows - 1 + np.arange(-_REACH, _REACH + 1))
    rows, near = (part[(near >= 0) & (near < len(nodes))] for part in (rows, near))
    entries = combs[rows, nodes[near] % period], (rows - margin, nodes[near] % size)
    return sparse.csr_array(entries, shape=(len(combs) - 2 * margin, size))


class GridSpline:
    """The cubic spline through `values`, whose node `i` lies at `origin + i * spacing`.

    If axis 0 `wraps`, its first node follows its last.
    """

    def __init__(
        self, values: NDArray[np.float64], origin: Tensor, spacing: Tensor, wraps: bool = False
    ) -> None:
        self._origin, self._spacing = origin, spacing
        margin = _PERIODIC_MARGIN * wraps
        if wraps:
            values = values.take(range(-margin, len(values) + 1 + margin), 0, mode="wrap")
        for axis in range(values.ndim):
            values = _coefficients_along(values, axis)
        values = values[margin : len(values) - margin]
        self._last_cell = origin.new_tensor(values.shape) - 4
        table = torch.from_numpy(np.ascontiguousarray(values))
        self.table = OnDevices(table)
        self._strides = torch.tensor(table.stride(), device="cpu")
        corners = torch.tensor(list(itertools.product(range(4), repeat=values.ndim)), device="cpu")
        self._offsets = corners @ self._strides

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's coefficients `(4^dim, n)` and the powers `(dim, 4, n)` of its place."""
        place = (x.reshape(-1, x.shape[-1]).double() - beside(self._origin, x.device)) / beside(
            self._spacing, x.device
        )
        cell = (
            place.detach()
            .nan_to_num()
            .floor()
            .clamp_min(0)
            .minimum(beside(self._last_cell, x.device))
        )
        first = (cell.long() * beside(self._strides, x.device)).sum(-1)
        block = self.table.take(beside(self._offsets, x.device)[:, None] + first)
        t = (place - cell).T.to(x.dtype)
        square = t * t
        return block.to(x.dtype), torch.stack([torch.ones_like(t), t, square, square * t], 1)

    def __call__(self, x: Tensor) -> Tensor:
        """`(...)` values at points `(..., dim)`."""
        block, powers = self._locate(x)
        for weights in beside(_BASES, x)[:, :4].T @ powers:
            block = (block.unflatten(0, (4, -1)) * weights[:, None]).sum(0)
        return block.reshape(x.shape[:-1])

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value `(...)`, gradient `(..., dim)` and Hessian `(..., dim, dim)`."""
        block, powers = self._locate(x)
        partials: dict[tuple[int, ...], Tensor] = {(): block}
        for weights in (beside(_BASES, x).T @ powers).unflatten(1, (3, 4)):
            partials = {
                (*orders, order): (part.unflatten(0, (4, -1)) * weights[order, :, None]).sum(0)
                for orders, part in partials.items()
                for order in range(3 - sum(orders))
            }
        axes = range(x.shape[-1])

        def partial(*along: int) -> Tensor:
            return partials[tuple(along.count(k) for k in axes)].reshape(x.shape[:-1])

        spacing = beside(self._spacing, x)
        gradient = torch.stack([partial(i) for i in axes], -1) / spacing
        hessian = torch.stack([partial(i, j) for i in axes for j in axes], -1)
        return (
            partial(),
            gradient,
            hessian.unflatten(-1, (len(axes), -1)) / spacing / spacing[:, None],
        )
