"""A table on a whole lattice as a quadratic spline, whose gradient has no steps."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    Kernel,
    beside,
    compiled_inner,
    in_threads,
    spans,
)
from manifold_eikonal.graphs._layout import Layout


def spline_coefficients(rows: Array, layout: Layout) -> Array:
    """`(k, nodes)`: values sharpened by as much as the spline blurs them, to second order."""
    values = rows.reshape(-1, *layout.shape)
    for axis, wraps in enumerate(layout.wraps, 1):
        bend = np.roll(values, 1, axis) + np.roll(values, -1, axis) - 2 * values
        if not wraps:
            np.moveaxis(bend, axis, 0)[[0, -1]] = 0
        values = values - bend / 8
    return values.reshape(rows.shape)


@compiled_inner
def _fill(
    places: Array, shape: Array, wraps: Array, along: int, nodes: Array, weights: Array
) -> None:
    """For all axes of `places` `(n, dim)` together."""
    for n in range(len(places)):
        nodes[n, 0], weights[n, 0], count = 0, 1, 1
        for axis in range(len(shape)):
            size, place = shape[axis], places[n, axis]
            place = place % size if wraps[axis] else min(max(place, 0.0), size - 1.0)
            middle = int(np.floor(place + 0.5))
            before, after, total = place - middle - 0.5, place - middle + 0.5, 0.0
            if axis != along:
                before, after, total = before**2 / 2, after**2 / 2, 1.0
            first, last = middle - 1, middle + 1
            if wraps[axis]:
                first, middle, last = first % size, middle % size, last % size
            elif first < 0:
                first, before, after = 0, 0.0, after - before
            elif last == size:
                last, before, after = middle, before - after, 0.0
            for k in range(count - 1, -1, -1):
                node, weight = nodes[n, k] * size, weights[n, k]
                nodes[n, 3 * k], weights[n, 3 * k] = node + first, weight * before
                nodes[n, 3 * k + 1] = node + middle
                weights[n, 3 * k + 1] = weight * (total - before - after)
                nodes[n, 3 * k + 2], weights[n, 3 * k + 2] = node + last, weight * after
            count *= 3


def _along(place: Tensor, size: int, wraps: bool, is_slope: bool) -> tuple[Tensor, Tensor]:
    """Nodes and weights `(..., 3)`, for places `(..., 1)` on an axis."""
    place = place % size if wraps else place.clamp(0, size - 1)
    middle = (place.detach() + 0.5).floor()
    before, after, total = place - middle - 0.5, place - middle + 0.5, 0
    if not is_slope:
        before, after, total = before.square() / 2, after.square() / 2, 1
    nodes = middle.long() + torch.arange(-1, 2, device=place.device)
    if not wraps:
        beyond = before * (middle == 0) + after * (middle == size - 1)
        before, after = before - beyond, after - beyond
    nodes = nodes % size if wraps else nodes.clamp(0, size - 1)
    return nodes, torch.cat([before, total - before - after, after], -1)


@Kernel
def spline_weights(
    places: Tensor, shape: list[int], wraps: list[bool], dtype: torch.dtype, along: int = -1
) -> tuple[Tensor, Tensor]:
    """Nodes `(..., 3^dim)` and their weights, for float64 `places` `(..., dim)` in steps; or the
    weights' derivatives `along` an axis."""
    index, weights = _along(places[..., :1], shape[0], wraps[0], along == 0)
    for axis in range(1, len(shape)):
        nodes, shares = _along(
            places[..., axis : axis + 1], shape[axis], wraps[axis], along == axis
        )
        index = (index[..., None] * shape[axis] + nodes[..., None, :]).flatten(-2)
        weights = (weights[..., None] * shares[..., None, :]).flatten(-2)
    return index, weights.to(dtype)


@spline_weights.form("cpu")
def _compiled_weights(
    places: Tensor, shape: list[int], wraps: list[bool], dtype: torch.dtype, along: int = -1
) -> tuple[Tensor, Tensor]:
    at = places.reshape(-1, len(shape)).contiguous().numpy()
    # NumPy asks for huge pages, without which the first writing takes most of the time.
    index = np.empty((len(at), 3 ** len(shape)), np.int64)
    weight = np.empty(index.shape, np.float32 if dtype == torch.float32 else np.float64)
    axes, result = (np.array(shape), np.array(wraps)), (*places.shape[:-1], index.shape[1])
    in_threads(
        lambda part: _fill(at[part], *axes, along, index[part], weight[part]), spans(len(at), 16384)
    )
    return torch.from_numpy(index).view(result), torch.from_numpy(weight).view(result)


class SplineStencil:
    """Weights of the three nodes along each axis around a point. Beyond a side, the table is taken
    to go on in a straight line."""

    def __init__(self, layout: Layout) -> None:
        self.size = int(np.prod(layout.shape))
        self._axes = list(map(int, layout.shape)), list(map(bool, layout.wraps))
        self._low, self._step = (torch.from_numpy(part.astype(float)) for part in layout[:2])

    def neighbours(self) -> Array:
        """`(size, 3^dim)`: the nodes around any point that is nearest to each node."""
        places = np.indices(self._axes[0], float).reshape(len(self._low), -1).T
        return _compiled_weights(torch.from_numpy(places), *self._axes, torch.float32)[0].numpy()

    def _places(self, x: Tensor) -> Tensor:
        exact = x.double()
        return (exact - beside(self._low, exact)) / beside(self._step, exact)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes `(..., 3^dim)` and their weights, for points `(..., dim)`."""
        return spline_weights(self._places(x), *self._axes, x.dtype)

    def slopes(self, x: Tensor) -> Tensor:
        """`(..., 3^dim, dim)`: the derivatives of the weights."""
        places = self._places(x)
        each = [spline_weights(places, *self._axes, x.dtype, k)[1] for k in range(x.shape[-1])]
        return torch.stack(each, -1) / beside(self._step, x)
