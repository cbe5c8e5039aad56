"""The dense graph of a smooth chart of up to three dimensions."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.geodesics import nodes_per_chunk
from manifold_eikonal.geometry import Geometry
from manifold_eikonal.graphs import (
    Lattice,
    Layout,
    directions,
    in_three_axes,
    priority,
    unit_volume,
)
from manifold_eikonal.spaces.charts.lattice._edges import MetricTable, measure_edges, trace_edges

# For each dimension: the fewest and the most nodes of a graph for routes.
_NODES = {1: (1025, 4097), 2: (57**2, 225**2), 3: (15**3, 32**3)}
# For each dimension: the `priority` up to which offsets are used, and the steps in the longest.
_OFFSETS = {1: (0, 1), 2: (17, 24), 3: (11, 4)}
# By how much of itself the metric may change over one step.
_CHANGE_PER_STEP = 0.4
_STEPS_PER_GAUSS_POINT = 2.5
# A step across a valley costs over so many times one along it.
_VALLEY = 6.0
_UPPER = ([0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2])


def _box(geometry: Geometry) -> tuple[Array, Array]:
    """All that paths may use."""
    domain = geometry.domain
    low, high = torch.where(domain.wraps[:, None], domain.bounds, domain.extent).numpy().T
    return low, high


def _metrics(geometry: Geometry, x: Tensor) -> Tensor:
    chunks = x.reshape(-1, geometry.dim).split(nodes_per_chunk(geometry))
    return torch.cat([geometry.metric(chunk) for chunk in chunks]).reshape(*x.shape, geometry.dim)


@torch.no_grad()
def nodes_needed(geometry: Geometry, is_steep: bool) -> int:
    """How many nodes resolve the metric, going by its fastest change on a fine lattice."""
    fewest, most = _NODES[geometry.dim]
    if is_steep:
        # Evened axes hide how far from round such a metric is.
        return most
    side = round(most ** (1 / geometry.dim))
    g = (
        _metrics(geometry, geometry.domain.lattice(side))
        * geometry.domain.width
        * geometry.domain.width[:, None]
    )
    size = g.flatten(-2).norm(dim=-1)
    change = max(
        float(
            (g.diff(dim=k).flatten(-2).norm(dim=-1) / size.narrow(k, 1, side - 1))
            .nan_to_num()
            .max()
        )
        for k in range(geometry.dim)
    )
    low, high = _box(geometry)
    room = float(np.prod((high - low) / geometry.domain.width.numpy()))
    wanted = most * min(1, change / _CHANGE_PER_STEP) ** geometry.dim * room
    return int(min(most, max(fewest * min(room, 3), wanted)))


@torch.no_grad()
def lattice_shape(geometry: Geometry, nodes: int) -> tuple[int, ...]:
    """About so many nodes, in cells that are about square in the metric."""
    low, high = _box(geometry)
    stretch = (
        geometry.metric(geometry.domain.spread(256)).diagonal(dim1=1, dim2=2).sqrt().mean(0).numpy()
    )
    sides = (high - low) * stretch
    sides = (sides / np.exp(np.log(sides).mean())).clip(1 / 3, 3)
    counts = np.round(sides * (nodes / sides.prod()) ** (1 / geometry.dim)).clip(4)
    return tuple(counts.astype(int).tolist())


def chart_layout(geometry: Geometry, shape: Sequence[int]) -> Layout:
    (low, high), wraps = _box(geometry), geometry.domain.wraps.numpy()
    return Layout(low, (high - low) / (np.array(shape) - 1 + wraps), tuple(shape), wraps)


def _tabulated(geometry: Geometry, layout: Layout) -> tuple[MetricTable, Array]:
    """The table at half the lattice's steps, and the metric `(*shape, dim, dim)` in its steps."""
    dim, half = geometry.dim, layout.step / 2
    ticks = [
        layout.low[k] + half[k] * np.arange(2 * layout.shape[k] - 1 + layout.wraps[k])
        for k in range(dim)
    ]
    x = torch.from_numpy(np.stack(np.meshgrid(*ticks, indexing="ij"), -1))
    g = _metrics(geometry, x).numpy() * half * half[:, None]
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


def _valleys(metric: Array) -> Array | None:
    """As `Lattice` takes them, from the metric `(*shape, dim, dim)` in its steps."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(metric, nan=0, posinf=0, neginf=0))
    is_deep = (sizes[..., 0] > 0) & (sizes[..., -1] > _VALLEY**2 * sizes[..., 0])
    return axes[..., 0] * is_deep[..., None] if is_deep.any() else None


class _Edges:
    """Measures edges, and says which directions are the nearest in the metric at each node."""

    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        self._table, metric = _tabulated(geometry, layout)
        self._metrics, self._most = unit_volume(metric), _OFFSETS[geometry.dim][0]
        self.valleys = _valleys(metric) if geometry.dim == 2 else None

    def measure(self, start: Array, stop: Array) -> Array:
        lengths = np.empty(len(start))
        measure_edges(self._table, in_three_axes(2 * start), in_three_axes(2 * stop), lengths)
        return lengths

    def wanted(self, nodes: Array, offset: Array) -> Array:
        return priority(self._metrics, offset) <= self._most


class _DirectedEdges(_Edges):
    """They bend as the even part of the cost would have them, and are measured by the cost
    itself."""

    def __init__(self, geometry: Geometry, layout: Layout) -> None:
        super().__init__(geometry, layout)
        self._geometry, self._layout = geometry, layout

    def _measured(self, start: Array, stop: Array, order: int) -> Array:
        (ticks, weights), layout = np.polynomial.legendre.leggauss(order), self._layout
        curves = np.empty((len(start), order, 2, 3))
        trace_edges(
            self._table, in_three_axes(2 * start), in_three_axes(2 * stop), (ticks + 1) / 2, curves
        )
        at, speed = torch.from_numpy(curves[..., : start.shape[1]] * (layout.step / 2)).unbind(2)
        x = self._geometry.domain.clamp(at + torch.from_numpy(layout.low), for_paths=True)
        lengths: Array = self._geometry.squared_cost(x, speed).sqrt().numpy() @ weights / 2
        return lengths

    @torch.no_grad()
    def measure(self, start: Array, stop: Array) -> Array:
        lengths, spans = np.empty(len(start)), np.linalg.norm(stop - start, axis=1)
        orders = 2 + (spans / _STEPS_PER_GAUSS_POINT).astype(int)
        for order in np.unique(orders).tolist():
            rows = np.flatnonzero(orders == order)
            for some in np.array_split(rows, 1 + order * len(rows) // 2**15):
                lengths[some] = self._measured(start[some], stop[some], order)
        return lengths

    def there_and_back(self, start: Array, stop: Array) -> Array:
        return np.stack([self.measure(start, stop), self.measure(stop, start)])


@torch.no_grad()
def chart_lattice(geometry: Geometry, layout: Layout) -> Lattice:
    longest = [min(_OFFSETS[geometry.dim][1], max(1, size // 4)) for size in layout.shape]
    edges = (_DirectedEdges if geometry.directed else _Edges)(geometry, layout)
    both = edges.there_and_back if isinstance(edges, _DirectedEdges) else None
    return Lattice(
        layout,
        edges.measure,
        directions(longest),
        wanted=edges.wanted,
        there_and_back=both,
        valleys=edges.valleys,
    )
