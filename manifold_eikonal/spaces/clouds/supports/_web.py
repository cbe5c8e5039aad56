"""A support that is no surface: the chords between neighbours, as Isomap has them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, OnDevices, compiled_inner
from manifold_eikonal.geometry import dot
from manifold_eikonal.graphs import Links, both_ways
from manifold_eikonal.spaces.clouds.supports._support import Support, chord_lengths

_MOST_CUTS = 16


@compiled_inner
def _nearest_chords(nodes: Array, links: Links, chords: Array, y: Array, found: Array) -> None:
    """Replace each node in `found` by the nearest to `y` of the chords at it or at a neighbour."""
    for n in range(len(y)):
        home, least = found[n], np.inf
        for turn in range(links.starts[home] - 1, links.starts[home + 1]):
            first = home if turn < links.starts[home] else np.int64(links.nodes[turn])
            for link in range(links.starts[first], links.starts[first + 1]):
                second, along, size, square = links.nodes[link], 0.0, 0.0, 0.0
                for k in range(y.shape[1]):
                    step, offset = nodes[second, k] - nodes[first, k], y[n, k] - nodes[first, k]
                    along, size, square = along + step * offset, size + step**2, square + offset**2
                share = min(1.0, max(0.0, along / size))
                gap = square - 2 * share * along + share**2 * size
                if gap < least - 1e-12 * size:
                    least, found[n] = gap, chords[link]
            if least < 1e-12 * size:
                break


class Web(Support):
    """Its places are the numbers of its chords. Bridges are chords like any other."""

    only_corners = True

    def __init__(self, nodes: Array, pairs: Array, bridges: Array) -> None:
        super().__init__(nodes, np.concatenate([pairs, bridges]), bridges[:0])
        self._lengths = chord_lengths(nodes, self.pairs)
        first, second = self.pairs.T
        numbered = both_ways(len(nodes), first, second, np.arange(len(self.pairs)))
        self._chords = numbered.costs.astype(np.int64)
        self._nodes = OnDevices(torch.from_numpy(nodes))
        self._pairs = OnDevices(torch.from_numpy(self.pairs).long())

    def ways(self) -> tuple[Array, Array]:
        return self.pairs, self._lengths

    def access_edges(self, y: Array) -> Links:
        ends = self.pairs[self.places(y)]
        costs = np.linalg.norm(self.nodes[ends] - y[:, None], axis=2)
        return Links.of(np.full(len(y), 2), ends.ravel(), costs.ravel())

    def direct(self, p: Array, q: Array) -> Array:
        return np.where(self.places(p) == self.places(q), np.linalg.norm(p - q, axis=1), np.inf)

    def places(self, y: Array) -> Array:
        found = self.nearest_nodes(y)
        _nearest_chords(self.nodes, self.links, self._chords, np.ascontiguousarray(y), found)
        return found

    def homes(self, places: Array) -> Array:
        homes: Array = self.pairs[places, 0]
        return homes

    def _along(self, y: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ends `(n, rank)` of the chords, and how far along them `(n,)` the points are."""
        first, second = self._nodes.on(y.device)[self._pairs.on(y.device)[places]].unbind(1)
        share = dot(y - first, second - first) / dot(second - first, second - first)
        # At a node the derivative is that along its chord, whatever the rounding.
        inside = share.detach().clamp(0, 1)
        return first, second, inside + (share - share.detach()) * ((share - inside).abs() < 1e-6)

    def foot(self, y: Tensor, places: Tensor) -> Tensor:
        first, second, share = self._along(y, places)
        return torch.lerp(first, second, share[:, None])

    def close(self, p: Array, q: Array) -> Array:
        return self.routes(p, q).lengths

    def laid(self, y: Array, steps: Array) -> tuple[Array, Array, Array]:
        return y, steps, np.zeros(len(y), bool)

    def from_unit(self, unit: Array) -> Array:
        """Half are nodes, as queries mostly are."""
        node = (unit[:, 0] * len(self.nodes)).astype(int).clip(max=len(self.nodes) - 1)
        counts = np.diff(self.links.starts)[node]
        link = self.links.starts[node] + (unit[:, 1] * counts).astype(int).clip(max=counts - 1)
        share = (unit[:, 2:3] - 0.5).clip(0)
        y: Array = (1 - share) * self.nodes[node] + share * self.nodes[self.links.nodes[link]]
        return y

    def table_layout(self, nodes: int) -> dict[str, Any]:
        return {"cuts": int(np.clip(nodes // len(self.pairs), 1, _MOST_CUTS))}

    def table_size(self, layout: dict[str, Any]) -> int:
        """The nodes, then the inner points of each chord in turn."""
        return len(self.nodes) + len(self.pairs) * int(layout["cuts"] - 1)

    def table_rows(self, layout: dict[str, Any], at_nodes: Array) -> Array:
        if layout["cuts"] == 1:
            return at_nodes
        shares = np.arange(1, layout["cuts"]) / layout["cuts"]
        along = np.outer(self._lengths, shares).astype(np.float32)
        first, second = (at_nodes[:, end, None] for end in self.pairs.T)
        inner = np.minimum(first + along, second + along[:, ::-1])
        return np.concatenate([at_nodes, inner.reshape(len(at_nodes), -1)], 1)

    def weights(self, layout: dict[str, Any], y: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        cuts, ends = layout["cuts"], self._pairs.on(y.device)[places]
        place = self._along(y, places)[2] * cuts
        before = place.detach().floor().clamp(0, cuts - 1).long()
        ticks = torch.stack([before, before + 1], 1)
        inner = len(self.nodes) + places[:, None] * (cuts - 1) + ticks - 1
        entries = torch.where((ticks == 0) | (ticks == cuts), ends, inner)
        return entries, torch.stack([before + 1 - place, place - before], 1)
