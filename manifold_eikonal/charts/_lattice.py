"""The dense graph of a smooth chart of up to three dimensions."""

import numpy as np
import torch

from manifold_eikonal._compiled import Array
from manifold_eikonal.charts._edges import MetricTable, measure_edges
from manifold_eikonal.geodesics import nodes_per_chunk
from manifold_eikonal.geometry import Space
from manifold_eikonal.graphs import Lattice, Layout, directions, in_three_axes, neighbours_of

# For each dimension: about how many nodes, directions at a node, and steps in the longest edge.
_SIZES = {1: (2049, 2, 1), 2: (193**2, 176, 16), 3: (30**3, 146, 4)}
_UPPER = ([0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2])


def _layout(space: Space) -> Layout:
    """A lattice over all that paths may use, whose cells are about square in the metric."""
    low, high = space.domain.extent.numpy().T
    wraps = space.domain.wraps.numpy()
    low = np.where(wraps, space.domain.low.numpy(), low)
    high = np.where(wraps, space.domain.high.numpy(), high)
    stretch = space.metric(space.spread(256)).diagonal(dim1=1, dim2=2).sqrt().mean(0).numpy()
    sides = (high - low) * stretch
    sides = (sides / np.exp(np.log(sides).mean())).clip(1 / 3, 3)
    counts = np.round(sides * (_SIZES[space.dim][0] / sides.prod()) ** (1 / space.dim)).astype(int)
    return Layout(low, (high - low) / (counts - 1 + wraps), tuple(counts.tolist()), wraps)


def _tabulated(space: Space, layout: Layout) -> tuple[MetricTable, Array]:
    """The table at half the lattice's steps, and the metric `(*shape, dim, dim)` in its steps."""
    dim, half = space.dim, layout.step / 2
    ticks = [
        layout.low[k] + half[k] * np.arange(2 * layout.shape[k] - 1 + layout.wraps[k])
        for k in range(dim)
    ]
    x = torch.from_numpy(np.stack(np.meshgrid(*ticks, indexing="ij"), -1))
    chunks = x.view(-1, dim).split(nodes_per_chunk(space))
    g = torch.cat([space.metric(chunk) for chunk in chunks]).numpy().reshape(*x.shape, dim)
    g = g * half * half[:, None]
    nodes = (slice(None, None, 2),) * dim
    slopes = [
        (np.roll(g, -1, k) - np.roll(g, 1, k)) / 2 if layout.wraps[k] else np.gradient(g, axis=k)
        for k in range(dim)
    ]
    slope = np.stack(slopes, -1)
    lowered = (slope + slope.swapaxes(-1, -2) - np.moveaxis(slope, -1, -3)) / 2
    inverse = torch.linalg.inv_ex(torch.from_numpy(g))[0].numpy()
    with np.errstate(all="ignore"):
        symbols = (inverse @ lowered.reshape(*g.shape[:-1], -1)).reshape(lowered.shape)

    def packed(values: Array, indices: int) -> Array:
        padded = np.pad(values, [(0, 0)] * dim + [(0, 3 - dim)] * indices)[..., *_UPPER]
        return np.ascontiguousarray(np.expand_dims(padded, tuple(range(dim, 3))))

    first, second, third = np.append(layout.wraps, [False] * (3 - dim)).tolist()
    return MetricTable(packed(g, 2), packed(symbols, 3), (first, second, third)), 4 * g[nodes]


class _Edges:
    """Measures edges, and says which directions are the nearest in the metric at each node."""

    def __init__(self, space: Space, layout: Layout) -> None:
        self._table, metric = _tabulated(space, layout)
        dim = space.dim
        self._metric = metric.reshape(-1, dim * dim)
        with np.errstate(all="ignore"):
            self._cell = np.linalg.det(metric).clip(0).ravel() ** (1 / dim)
        self._size = _SIZES[dim]

    def measure(self, start: Array, stop: Array) -> Array:
        lengths = np.empty(len(start))
        measure_edges(self._table, in_three_axes(2 * start), in_three_axes(2 * stop), lengths)
        return lengths

    def wanted(self, nodes: Array, offset: Array) -> Array:
        def square(v: Array) -> Array:
            return (
                np.einsum("nk,k->n", self._metric, np.outer(v, v).ravel().astype(float))
                / self._cell
            )

        with np.errstate(all="ignore"):
            near: Array = square(offset) <= self._size[1] ** 2
            if len(offset) == 2 and np.abs(offset).max() > 1:
                u, v = neighbours_of(offset)
                near &= square(u) * square(v) <= self._size[3] ** 2
        return near | (np.abs(offset).max() == 1)


@torch.no_grad()
def chart_lattice(space: Space) -> Lattice:
    layout = _layout(space)
    edges, offsets = _Edges(space, layout), directions([_SIZES[space.dim][2]] * space.dim)
    return Lattice(layout, edges.measure, offsets, wanted=edges.wanted)
