"""Close pairs on a mesh, by unfolding the faces between them."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked, without_tracking
from manifold_eikonal.geometry import (
    ClosePairs,
    Geometry,
    Sampler,
    dot,
    safe_sqrt,
)
from manifold_eikonal.spaces.meshes._mesh import RepairedMesh
from manifold_eikonal.spaces.meshes._paths import CLOSE_EDGES
from manifold_eikonal.spaces.meshes.preparation import edge_lengths

# The share of random pairs that count as close.
_CLOSE_SHARE = 0.006


def _size(vectors: Tensor) -> Tensor:
    return safe_sqrt(dot(vectors, vectors))


class MeshClosePairs(ClosePairs):
    def __init__(self, mesh: RepairedMesh, geometry: Geometry) -> None:
        self._mesh, self._geometry = mesh, geometry
        self.domain, self.yardstick = mesh.domain, mesh.domain.width.max().expand(3)

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        usual = self.quantile(draw, generator, _CLOSE_SHARE)
        edge = float(np.median(edge_lengths(self._mesh.vertices, self._mesh.faces).max(1)))
        return min(usual, CLOSE_EDGES * edge / float(self.yardstick[0]))

    def _close(self, p: Tensor, q: Tensor) -> list[Tensor]:
        found = self._mesh.finder.close(p.cpu().numpy(), q.cpu().numpy())
        return [torch.from_numpy(part).to(p.device) for part in found]

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        length, plane = without_tracking(self._close, p, q)
        if not is_tracked(p, q):
            return length
        # The derivatives are those of the unfolded path, whose ends move with p and q.
        aim, bend = plane[:, 0], plane[:, 1]
        start = ((p - p.detach())[..., None] * plane[:, 2:5]).sum(1)
        stop = aim + ((q - q.detach())[..., None] * plane[:, 5:]).sum(1)
        unfolded = torch.where(
            bend.any(1), _size(bend - start) + _size(stop - bend), _size(stop - start)
        )
        straight = safe_sqrt(dot(self._geometry.lower(p, q - p), q - p))
        moving = torch.where(aim.any(1), unfolded, straight)
        return length + (moving - moving.detach())
