"""A support that is a surface: a patch at each node, and ways measured over the patches."""

from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    Kernel,
    OnDevices,
    built_once,
    in_threads,
    spans,
)
from manifold_eikonal.geometry import dot, safe_sqrt
from manifold_eikonal.graphs import Links, moving_least_squares, ranks_within
from manifold_eikonal.spaces.clouds.supports._patches import Patches, products
from manifold_eikonal.spaces.clouds.supports._support import Support
from manifold_eikonal.spaces.clouds.supports._walking import project_all, way_lengths, ways_around

# How many nodes each has a way to, by the dimension. More are more directions to choose from.
_WAYS = (32, 96, 192, 256, 256, 256)


@Kernel
def foot_on_patches(y: Tensor, places: Tensor, *patches: Tensor) -> Tensor:
    """Points `(n, r)`, each laid on the patch at its place `(n,)`."""
    node, frame, bend, reach = (part[places] for part in patches)
    u = dot(frame, (y - node)[:, None])
    u = u * (reach / safe_sqrt(dot(u, u)).maximum(reach))[:, None]
    return node + (u[:, None] @ frame + products(u)[:, None] @ bend)[:, 0]


@foot_on_patches.form("cpu")
def _compiled_foot(y: Tensor, places: Tensor, *patches: Tensor) -> Tensor:
    moved = y.numpy().copy()
    project_all(Patches(*(part.numpy() for part in patches)), places.numpy(), moved)
    return torch.from_numpy(moved)


class Sheet(Support):
    """Its places are its nodes."""

    def __init__(self, patches: Patches, pairs: Array, bridges: Array) -> None:
        super().__init__(patches.nodes, pairs, bridges)
        self.patches, self.dimension = patches, patches.frames.shape[1]
        self._tensors = [OnDevices(torch.from_numpy(part)) for part in patches]

    def _ways_from(self, y: Array, homes: Array, onward: bool) -> Links:
        def some(part: slice) -> Links:
            given = y[part], homes[part], _WAYS[self.dimension - 1], onward
            return Links.of(*ways_around(self.patches, self.links, *given))

        return Links.joined(in_threads(some, spans(len(y), least=256, most=8192)))

    def ways(self) -> tuple[Array, Array]:
        own = np.arange(len(self.nodes))
        ways = self._ways_from(self.nodes, own, onward=True)
        return np.stack([own.repeat(np.diff(ways.starts)), ways.nodes], 1).astype(
            np.int32
        ), ways.costs

    def access_edges(self, y: Array) -> Links:
        return self._ways_from(np.ascontiguousarray(y), self.places(y), onward=False)

    def direct(self, p: Array, q: Array) -> Array:
        first, second, lengths = self.places(p), self.places(q), np.full(len(p), np.inf)
        near = np.linalg.norm(p - q, axis=1) <= 1.5 * (self.radius[first] + self.radius[second])
        ends = (part[near] for part in (p, q, first, second))
        lengths[near] = way_lengths(self.patches, self.links, *ends)
        # Two points of one patch need no data between them.
        return np.where(
            (first == second) & np.isinf(lengths), np.linalg.norm(p - q, axis=1), lengths
        )

    def places(self, y: Array) -> Array:
        return self.nearest_nodes(y)

    def homes(self, places: Array) -> Array:
        return places

    def foot(self, y: Tensor, places: Tensor) -> Tensor:
        return foot_on_patches(y, places, *(part.on(y.device) for part in self._tensors))

    def laid(self, y: Array, steps: Array) -> tuple[Array, Array, Array]:
        places, foot = self.places(y), self.projected(y)
        frames = self.patches.frames[places]
        along = np.einsum("ni,nir->nr", np.einsum("nir,nr->ni", frames, steps), frames)
        off = np.linalg.norm(foot - y, axis=1) > self.patches.reach[places]
        off &= len(self.bridges) > 0
        return np.where(off[:, None], y, foot), np.where(off[:, None], steps, along), off

    def from_unit(self, unit: Array) -> Array:
        node = (unit[:, 0] * len(self.nodes)).astype(int).clip(max=len(self.nodes) - 1)
        u = ndtri(unit[:, 1 : 1 + self.dimension].clip(0.01, 0.99)) / self.dimension**0.5
        u *= 0.4 * self.patches.reach[node, None]
        y: Array = self.nodes[node] + np.einsum("ni,nir->nr", u, self.patches.frames[node])
        return y

    def table_layout(self, nodes: int) -> dict[str, Any]:
        return {"corners": 4 * ((self.dimension + 2) // 2)}

    def table_size(self, layout: dict[str, Any]) -> int:
        return len(self.nodes)

    def table_rows(self, layout: dict[str, Any], at_nodes: Array) -> Array:
        return at_nodes

    @built_once
    def _rings(self) -> OnDevices:
        """`(m, k)`: each node, then its nearest neighbours, filled up with -1."""
        counts, width = np.diff(self.links.starts), 8 * self.dimension + 4
        own = np.arange(len(self.nodes)).repeat(counts)
        order, rank = np.lexsort([self.links.costs, own]), ranks_within(counts) + 1
        rings = np.full((len(counts), width), -1)
        rings[:, 0] = np.arange(len(counts))
        rings[own[rank < width], rank[rank < width]] = self.links.nodes[order][rank < width]
        return OnDevices(torch.from_numpy(rings))

    def weights(self, layout: dict[str, Any], y: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        ring, nodes = self._rings.on(y.device)[places], self._tensors[0].on(y.device)
        frame, reach = (self._tensors[k].on(y.device)[places] for k in (1, 3))
        u = (nodes[ring] - y[:, None]) @ frame.mT / reach[:, None, None]
        return moving_least_squares(ring, u, layout["corners"])
