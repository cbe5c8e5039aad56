"""Where a mesh's hub distances are tabulated: at each face's corners, after it is cut evenly."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, OnDevices


class FaceStencil:
    """Linear weights in the `cuts`² small triangles of each face.

    `place(x)` gives the face of points and their differentiable corner weights. Node i lies in
    face `faces[i]`, with the corner weights `weights[i]`; for one cut the nodes are the vertices.
    """

    def __init__(
        self, faces: Array, cuts: int, place: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> None:
        self._cuts, self._place = cuts, place
        i, j = np.argwhere(np.add.outer(np.arange(cuts + 1), np.arange(cuts + 1)) <= cuts).T
        shares = np.stack([cuts - i - j, i, j], 1)
        # A node on an edge or a corner has the same name in every face that has it.
        names = np.sort((faces[:, None].astype(np.int64) * (cuts + 1) + shares) * (shares > 0), -1)
        names = names.reshape(-1, 3)
        order = np.lexsort(names.T)
        new = np.append(True, np.diff(names[order], axis=0).any(1))
        numbers = np.empty(len(names), np.int32)
        numbers[order] = new.cumsum() - 1
        table = np.zeros((len(faces), cuts + 2, cuts + 2), np.int32)
        table[:, i, j] = numbers.reshape(len(faces), -1)
        self.size, self.faces = int(new.sum()), order[new] // len(shares)
        self.weights = shares[order[new] % len(shares)] / cuts
        self._numbers = OnDevices(torch.from_numpy(table))

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes `(..., 3)` and their weights, for points `(..., 3)`."""
        face, weights = self._place(x)
        place = weights[..., 1:] * self._cuts
        i = place[..., 0].detach().floor().clamp(0, self._cuts - 1).long()
        j = place[..., 1].detach().floor().clamp_min(0).long().minimum(self._cuts - 1 - i)
        u, v = place[..., 0] - i, place[..., 1] - j
        flipped = (u + v > 1) & (i + j < self._cuts - 1)
        numbers = self._numbers.on(x.device)
        third = numbers[face, i + flipped, j + flipped]
        nodes = torch.stack([third, numbers[face, i + 1, j], numbers[face, i, j + 1]], -1)
        upright = torch.stack([1 - u - v, u, v], -1)
        inverted = torch.stack([u + v - 1, 1 - v, 1 - u], -1)
        return nodes.long(), torch.where(flipped[..., None], inverted, upright).to(x.dtype)
