"""Where a map's hub distances are tabulated, and how they are interpolated."""

import itertools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from manifold_eikonal._core import OnDevices, beside
from manifold_eikonal.spaces.obstacles import Obstacles

_CORNERS = np.array(list(itertools.product((0, 1), repeat=2)))


class BlockStencil:
    """Bilinear weights within blocks of `stride` cells, after each cell is cut `factor` ways.

    Each connected piece of a block has four nodes of its own, as near to the block's corners as
    it reaches, so that nothing is interpolated across an obstacle.
    The nodes' `places` `(size, 2)` are in cells.
    """

    def __init__(
        self, obstacles: Obstacles, origin: Tensor, spacing: Tensor, factor: int, stride: int
    ) -> None:
        self._obstacles, self._origin, self._spacing = obstacles, origin, spacing
        self._factor, self._stride = factor, stride
        free = ~obstacles.blocked.repeat(factor, 0).repeat(factor, 1)
        # A blocked line between the blocks keeps their pieces apart.
        rows, columns = (np.arange(n) + np.arange(n) // stride for n in free.shape)
        spaced = np.zeros((rows[-1] + 1, columns[-1] + 1), bool)
        spaced[np.ix_(rows, columns)] = free
        labels, count = ndimage.label(spaced)
        piece = np.ascontiguousarray(labels[np.ix_(rows, columns)]) - 1
        cells, owner = np.argwhere(free), piece[free]
        padded, keys, places = np.pad(free, 1), [], []
        for corner in _CORNERS:
            gap = np.square(cells % stride - corner * (stride - 1)).sum(1)
            best = np.full(count, np.iinfo(np.int64).max)
            np.minimum.at(best, owner, gap * len(cells) + np.arange(len(cells)))
            cell = cells[best % len(cells)]
            (i, j), (di, dj) = (cell + 1).T, 2 * corner - 1
            # Where two free cells only touch, each has a node of its own, just inside it.
            pinched = ~padded[i + di, j] & ~padded[i, j + dj] & padded[i + di, j + dj]
            places.append(cell + corner - 1e-3 * pinched[:, None] * (2 * corner - 1))
            keys.append(((cell + corner) @ [free.shape[1] + 1, 1]) * 3 + pinched * (1 + corner[0]))
        _, first, nodes = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
        self.places, self.size = np.concatenate(places)[first] / factor, len(first)
        self._piece = OnDevices(torch.from_numpy(piece))
        self._nodes = OnDevices(torch.from_numpy(np.ascontiguousarray(nodes.reshape(4, -1).T)))

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes `(..., 4)` and their weights, for points `(..., 2)`."""
        first = self._obstacles.locate(x)[0] * self._factor
        offset = self._obstacles.unturned(x.double()) - beside(self._origin, x.device)
        place = offset / beside(self._spacing, x.device) * self._factor
        cell = place.detach().long().clamp(first, first + self._factor - 1)
        nodes = self._nodes.on(x.device)[self._piece.on(x.device)[cell.unbind(-1)]]
        low = cell // self._stride * self._stride
        width = (beside(tuple(self._piece.cpu.shape), low) - low).clamp_max(self._stride)
        u, v = ((place - low) / width).to(x.dtype).unbind(-1)
        return nodes, torch.stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v], -1)
