"""Nodes that are scattered over a set, and interpolation between them."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import Array, BuildsOnce, OnDevices, built_once, without_tracking
from manifold_eikonal.geodesics import laid_length
from manifold_eikonal.graphs import TREE_AXES, moving_least_squares, nearest_among, thinned
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._sampling import SetSampler

# So many times more points are drawn than thinning keeps.
_SURPLUS = 3
_LINES_AT_ONCE = 2**16
_BLOCK = 128
_TRIED_NODES, _LEAST_MISSED, _MOST_MISSED = 4, 3, 256


def even_points(geometry: ConstrainedGeometry, count: int, seed: int, for_paths: bool) -> Tensor:
    """`(count, dim)`, with no crowds and no wide gaps."""
    draw = geometry.draw_for_paths if for_paths else geometry.draw
    x = draw(_SURPLUS * count, torch.Generator().manual_seed(seed))
    return x[thinned(geometry.domain.stretched(x, geometry.stretch).numpy(), count)]


class Sites(BuildsOnce):
    """Float64 `nodes` `(size, dim)` on the CPU. It is the `Stencil` of a table over them.

    `rings` `(size, k)` lists each node and then its nearest, with -1 for one on another sheet.
    """

    def __init__(self, geometry: ConstrainedGeometry, layout: dict[str, Any]) -> None:
        self._geometry, self._layout = geometry, layout
        self.nodes, self._stretch, self.size = (
            layout["nodes"],
            layout["stretch"],
            len(layout["nodes"]),
        )
        self.places = self.placed(self.nodes)

    @classmethod
    def scattered(cls, geometry: ConstrainedGeometry, count: int) -> "Sites":
        return cls.at(geometry, even_points(geometry, count, seed=0, for_paths=True))

    @classmethod
    def at(cls, geometry: ConstrainedGeometry, nodes: Tensor) -> "Sites":
        # Neighbours in space are then neighbours in memory.
        order = KDTree(geometry.domain.stretched(nodes, geometry.stretch).numpy()).indices
        return cls(geometry, {"nodes": nodes[order], "stretch": geometry.stretch})

    def with_missed_parts(self) -> "Sites":
        """With nodes on the parts of a level set that are too small to have drawn any. Points of
        the box are projected onto those far more often than their area would have it."""
        geometry, sampler = self._geometry, self._geometry.draw_for_paths
        if geometry.is_subdomain or not isinstance(sampler, SetSampler):
            return self
        x = sampler.seeds
        for near in range(_TRIED_NODES):
            nodes = self.nodes[self.around(x, near + 1)[:, near]]
            x = x[laid_length(geometry, x, nodes, halvings=4).isinf()]
            if len(x) < _LEAST_MISSED:
                return self
        return Sites.at(geometry, torch.cat([self.nodes, x[thinned(self.placed(x), _MOST_MISSED)]]))

    @property
    def layout(self) -> dict[str, Any]:
        return {**self._layout, "rings": self._rings}

    def placed(self, x: Tensor) -> Array:
        return self._geometry.domain.stretched(x, self._stretch).numpy()

    @built_once
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    def around(self, x: Tensor, count: int) -> Tensor:
        """`(n, count)`: the nearest nodes to points `(n, dim)`, in order."""
        if self.places.shape[1] > TREE_AXES:
            return torch.from_numpy(nearest_among(self.places, self.placed(x), count)[1])
        threads = torch.get_num_threads() if len(x) > 1024 else 1
        found = self._tree.query(self.placed(x), range(1, count + 1), workers=threads)
        return torch.from_numpy(found[1])

    def _on_same_sheet(self, x: Tensor, count: int) -> Tensor:
        """As `around`, with -1 for the nodes that a straight step does not lead to."""
        near = self.around(x, count)
        lines = torch.stack(torch.broadcast_tensors(x[:, None], self.nodes[near]), 2).flatten(0, 1)
        chunks = self._geometry.domain.unwrap(lines).split(_LINES_AT_ONCE)
        broken = torch.cat([self._geometry.constraints.breaks(chunk) for chunk in chunks])
        return near.masked_fill(broken.view(near.shape), -1)

    @built_once
    def _rings(self) -> Tensor:
        width = 8 * min(3, self._geometry.intrinsic_dim) + 4
        stored: Tensor | None = self._layout.get("rings")
        return self._on_same_sheet(self.nodes, width).int() if stored is None else stored

    @built_once
    def _is_near_another_sheet(self) -> Tensor:
        return (self._rings < 0).any(1)

    def _homes(self, x: Tensor) -> Tensor:
        flat = x.cpu().double().nan_to_num(0)
        homes = self.around(flat, 1)[:, 0]
        if (unsure := self._is_near_another_sheet[homes]).any():
            near = self._on_same_sheet(flat[unsure], self._rings.shape[1])
            first = near.gather(1, (near >= 0).byte().argmax(1, keepdim=True))[:, 0]
            homes[unsure] = torch.where(first >= 0, first, homes[unsure])
        return homes.to(x.device)

    def homes(self, x: Tensor) -> Tensor:
        """`(n,)`: the nearest node on each point's own sheet."""
        return without_tracking(self._homes, x.detach())

    @built_once
    def _tables(self) -> list[OnDevices]:
        """The nodes; their rings; the maps `(size, dim, dimension)` from an offset to tangent
        coordinates, in the ring's radius; and the rings `(size, k, dimension)` in those."""
        geometry = self._geometry
        dimension = geometry.intrinsic_dim
        tangents = torch.linalg.eigh(geometry.constraints.projector(self.nodes))[1][
            ..., -dimension:
        ]
        frames = self._stretch[:, None] * torch.linalg.qr(self._stretch[:, None] * tangents)[0]
        radius = self._tree.query(self.places, [2 * dimension + 3])[0][..., None]
        rings, frames = self._rings.long(), frames / torch.from_numpy(radius)
        around = geometry.domain.difference(self.nodes[:, None], self.nodes[rings]) @ frames
        return [OnDevices(part) for part in (self.nodes, rings, frames, around.float())]

    def weighted(self, x: Tensor, homes: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        """The stencil of points `(n, dim)`, given their `homes`."""
        corners = 4 * ((self._geometry.intrinsic_dim + 2) // 2)
        node, ring, frame, around = (t.on(x.device).index_select(0, homes) for t in self._tables)
        own = self._geometry.domain.difference(node, x.double())[:, None] @ frame
        return moving_least_squares(ring, around - own.to(x.dtype), corners, **options)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        flat = x.reshape(-1, x.shape[-1])
        index, weights = self.weighted(flat, self.homes(flat))
        shape = (*x.shape[:-1], index.shape[1])
        return index.view(shape), weights.view(shape)

    @built_once
    def _blocks(self) -> list[OnDevices]:
        """Groups of neighbouring nodes: their numbers `(blocks, size)`, their places
        `(blocks, size, axes)`, and the low and the high corners of their boxes."""
        leaves, pending = [], [KDTree(self.places, leafsize=_BLOCK).tree]
        while pending:
            part = pending.pop()
            if isinstance(part, KDTree.leafnode):
                leaves.append(np.resize(part.idx, _BLOCK))
            else:
                pending += [part.less, part.greater]
        numbers = torch.from_numpy(np.stack(leaves))
        places = torch.from_numpy(self.places)[numbers].float()
        return [OnDevices(part) for part in (numbers, places, *places.aminmax(dim=1))]

    def homes_without_branching(self, x: Tensor) -> Tensor:
        """`(n,)`: the nearest node within the few nearest blocks, on whichever sheet."""
        numbers, places, low, high = (part.on(x.device) for part in self._blocks)
        own = self._geometry.domain.stretched(x.detach(), self._stretch).float()[:, None]
        gaps = (own - own.maximum(low).minimum(high)).square().sum(2)
        near = gaps.topk(min(len(numbers), 2 * places.shape[2] + 2), 1, False)[1]
        nearest = (places[near].flatten(1, 2) - own).square().sum(2).argmin(1, keepdim=True)
        return numbers[near].flatten(1).gather(1, nearest)[:, 0]
