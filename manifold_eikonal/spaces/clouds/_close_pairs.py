"""Close pairs on a cloud."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked, without_tracking
from manifold_eikonal.geometry import ClosePairs, Sampler, dot
from manifold_eikonal.spaces.clouds._cloud import Cloud

# The share of random pairs that count as close.
_CLOSE_SHARE = 0.006
# The most, as a share, by which a close way on a smooth support exceeds its chord.
_SMOOTH_EXCESS = 0.01


class CloudClosePairs(ClosePairs):
    def __init__(self, cloud: Cloud) -> None:
        self._cloud, self.domain = cloud, cloud.domain
        strides = torch.from_numpy(cloud.strides)
        self._size = (cloud.domain.width * strides).norm()
        self.yardstick = self._size / strides

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        gaps = self.separation(*draw(2**13, generator).chunk(2))
        reach = 2.5 * float(np.median(self._cloud.support.radius) / self._size)
        return min(float(gaps.quantile(_CLOSE_SHARE)), reach)

    def _close(self, p: Tensor, q: Tensor) -> Tensor:
        return torch.from_numpy(
            self._cloud.support.close(self._cloud.flat(p), self._cloud.flat(q))
        ).to(p.device)

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        length = without_tracking(self._close, p, q)
        if not is_tracked(p, q):
            return length
        unit = self._cloud.unit(p)
        step = q - p if unit is None else (q - p) @ unit.T
        chord = (square := dot(step, step)).masked_fill(square == 0, 1).sqrt()
        stretch = (length / chord.detach()).nan_to_num(0, 0)
        # An arc exceeds its chord c by a term in c³, which grows thrice as fast. A crease does not.
        rate = stretch + 2 * (stretch - 1).clamp(0, _SMOOTH_EXCESS)
        return length + rate * (chord - chord.detach())
