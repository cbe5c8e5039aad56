"""A 2-D or 3-D grid with a metric tensor at each node.

Its square root is interpolated, whose square cannot be negative. Near a contrast that is linear,
which stays positive definite, cannot overshoot, and is a slowness if the tensor is isotropic.
"""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, beside
from manifold_eikonal.spaces.grids.geometries._geometry import GridGeometry
from manifold_eikonal.spaces.grids.geometries._interpolant import bends, overshooting

# The rows and columns of the parts, and the part at each entry.
_PARTS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))
_ENTRIES = torch.tensor([[0, 1, 3], [1, 2, 4], [3, 4, 5]], device="cpu")
# As shares of the root's least eigenvalue: how far a spline may overshoot, and how far bend.
_OVERSHOOT, _BEND = 5e-3, 1.0


class TensorGeometry(GridGeometry):
    name, kind = "Tensors", "tensors"
    dimensions = (2, 3)
    is_tensor = True
    value_axes = 2

    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        squares, axes = np.linalg.eigh(values)
        self._least = np.sqrt(squares[..., 0])
        self.anisotropy = float(np.quantile(np.sqrt(squares[..., -1]) / self._least, 0.9))
        root = (axes * np.sqrt(squares)[..., None, :]) @ axes.swapaxes(-1, -2)
        parts = [root[..., i, j].copy() for i, j in _PARTS if j < values.shape[-1]]
        return [(part, part) for part in parts]

    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        # A change of the root solves Sylvester's equation, which is diagonal in its own axes.
        squares, axes = np.linalg.eigh(values)
        inverse = 1 / (np.sqrt(squares)[:, :, None] + np.sqrt(squares)[:, None])
        slopes = []
        for i, j in (part for part in _PARTS if part[1] < values.shape[-1]):
            slope = axes @ (axes[:, i, :, None] * axes[:, j, None] * inverse) @ axes.mT
            slopes.append(((slope + slope.mT) / 2).reshape(len(values), values.shape[-1] ** 2))
        return [(slope, slope) for slope in slopes]

    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        sharp, dim = np.zeros(self._least.shape, bool), self._least.ndim
        for part in smooth:
            sharp |= overshooting(part, np.stack([_OVERSHOOT * self._least] * dim))
            for axis in range(dim):
                sharp |= np.abs(np.moveaxis(bends(part, axis), 0, axis)) > _BEND * self._least
        return sharp

    def _profile(self, first_form: Array) -> Array:
        logarithm: Array = 2 * np.log(first_form)
        return logarithm

    def _function(self, x: Tensor) -> Tensor:
        parts = torch.stack([part.blend(x, part.spline(x)) for part in self.interpolants], -1)
        root = parts[..., beside(_ENTRIES, x)[: x.shape[-1], : x.shape[-1]]]
        return (root[..., :, :, None] * root[..., None, :, :]).sum(-2)
