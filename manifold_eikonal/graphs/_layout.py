"""Which nodes of a regular lattice are used, and how a value between them is interpolated."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from manifold_eikonal._core import Array, OnDevices


class Layout(NamedTuple):
    """Which nodes of a lattice are used.

    Node i of an axis lies at `low + i * step`, and an axis that `wraps` does not repeat its first.
    Only `free` nodes count, and of those every `stride`-th, except in blocks that are `fine`.
    """

    low: Array
    step: Array
    shape: tuple[int, ...]
    wraps: Array
    free: Array | None = None
    stride: int = 1
    fine: Array | None = None

    def ticks(self, axis: int) -> Array:
        """The coarse nodes of an axis, which bound its blocks. The last may wrap round."""
        last = self.shape[axis] - 1 + self.wraps[axis]
        return np.append(np.arange(0, last, self.stride), last)

    def masks(self) -> tuple[Array, Array]:
        """`shape` masks of the coarse nodes and of the fine ones."""
        ticks = [self.ticks(k)[: -1 if wraps else None] for k, wraps in enumerate(self.wraps)]
        coarse = np.zeros(self.shape, bool)
        coarse[np.ix_(*ticks)] = True
        fine = np.zeros_like(coarse) if self.fine is None else self._in_fine_blocks()
        return (coarse, fine) if self.free is None else (coarse & self.free, fine & self.free)

    def numbers(self) -> Array:
        """`shape`: each node's number, or -1. Stored hub tables depend on this order."""
        used = np.logical_or(*self.masks())
        return np.where(used, used.cumsum(dtype=np.int32).reshape(used.shape) - 1, np.int32(-1))

    def _in_fine_blocks(self) -> Array:
        """`shape` mask of the nodes in or on a fine block."""
        assert self.fine is not None
        mask = self.fine
        for axis, size in enumerate(self.shape):
            nodes, last = np.arange(size), mask.shape[axis] - 1
            below = (nodes - 1) // self.stride
            below = below if self.wraps[axis] else below.clip(0)
            mask = mask.take(below, axis) | mask.take((nodes // self.stride).clip(0, last), axis)
        return mask


def fine_blocks(features: Array, stride: int, wraps: Array) -> Array:
    """Which blocks of `stride` cells hold or touch a node that is marked in `features`."""
    mask = ndimage.maximum_filter(features, 3, mode=["wrap" if w else "nearest" for w in wraps])
    for axis, size in enumerate(features.shape):
        mask = np.logical_or.reduceat(mask, np.arange(0, size - 1 + wraps[axis], stride), axis)
    blocks: Array = mask
    return blocks


class LatticeStencil:
    """Multilinear weights of the nodes around a point, but never across an obstacle."""

    def __init__(self, layout: Layout) -> None:
        numbers = layout.numbers()
        self.size, self._layout = int(numbers.max()) + 1, layout
        self._numbers = OnDevices(torch.from_numpy(numbers))
        self._fine = None if layout.fine is None else OnDevices(torch.from_numpy(layout.fine))

    def _place(self, coordinate: Tensor, axis: int) -> Tensor:
        low, step, shape, wraps = self._layout[:4]
        place = (coordinate.double() - float(low[axis])) / float(step[axis])
        return place % shape[axis] if wraps[axis] else place.clamp(0, shape[axis] - 1)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes `(..., 2^dim)` and their weights, for points `(..., dim)`."""
        layout, numbers, dim = self._layout, self._numbers.on(x.device), x.shape[-1]
        # Axis by axis, as operations along a short last axis are slow.
        places = [self._place(along, axis) for axis, along in enumerate(x.unbind(-1))]
        lasts = [
            int(size - 1 + wraps) for size, wraps in zip(layout.shape, layout.wraps, strict=True)
        ]
        cells = [
            place.detach().long().clamp_max(last - 1)
            for place, last in zip(places, lasts, strict=True)
        ]
        stride: Tensor | int = layout.stride
        if self._fine is not None:
            fine = self._fine.on(x.device)[tuple(cell // layout.stride for cell in cells)]
            stride = torch.where(fine, 1, layout.stride)
        index: list[Any] = [0]
        weights: list[Any] = [1]
        for axis, (place, low, last) in enumerate(zip(places, cells, lasts, strict=True)):
            high, share = low + 1, place - low
            if layout.stride > 1:
                low = low // stride * stride
                high = (low + stride).clamp_max(last)
                share = (place - low) / (high - low)
            high, share = high % last if layout.wraps[axis] else high, share.to(x.dtype)
            ends = (low * numbers.stride(axis), high * numbers.stride(axis))
            index = [i + end for end in ends for i in index]
            weights = [w * part for part in (1 - share, share) for w in weights]
        nodes, weight = torch.stack(index, -1), torch.stack(weights, -1)
        if self.size < numbers.numel():
            nodes = self._numbers.take(nodes).long()
        if layout.free is None:
            return nodes, weight
        free, corners = nodes >= 0, torch.arange(2**dim, device=x.device)
        reached = corners == (weight + 1).masked_fill(~free, 0).argmax(-1, keepdim=True)
        for _, axis in itertools.product(range(dim), repeat=2):
            reached = reached | (reached[..., corners ^ (1 << axis)] & free)
        weight = (weight + 1e-9) * reached
        return nodes.clamp_min(0), weight / weight.sum(-1, keepdim=True)
