"""A probabilistic roadmap over a chart of any dimension, which proposes routes.

Its own lengths are tens of percent too long, so they are never an answer or a label.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import some_of
from manifold_eikonal.geodesics import (
    evenly_spaced,
    fine_lengths,
    nodes_per_chunk,
    routes_through,
    shifted_routes,
    suits_first_order,
)
from manifold_eikonal.geometry import Geometry, pull_back, usual_stretch
from manifold_eikonal.graphs import Links, alternative_routes, both_ways

_NEIGHBOURS = 96
_MOST_HOPS = 96
_MOST_AXES = 24
_MOST_PIECES = 32
# The search collects every edge that is measured too short, so few may be, and by little.
_SHORTFALL, _RARELY = 0.15, 0.99
# Hops zigzag, which lengthens the way round a slow zone more than the way through it. So what an
# edge costs beyond its length in the median metric is counted again by this share.
_AVERSION = 0.5
# A direction is idle if it has less than this share of the metric's variation.
_IDLE = 2e-3


class Roadmap:
    """Float64 `nodes` `(n, dim)` on the CPU, each joined to its nearest by the straight line."""

    def __init__(self, geometry: Geometry, nodes: Tensor) -> None:
        self._geometry, self._nodes = geometry, nodes
        sample = some_of(nodes, 1024)
        self._stretch = usual_stretch(geometry.metric(sample))
        self._axes: Tensor | None = None
        if geometry.has_immersion:
            positions = geometry.immerse(sample)
            self._middle = positions.mean(0)
            self._axes = torch.linalg.svd(positions - self._middle, False)[2][:_MOST_AXES].T
        self._places = self._placed(nodes)
        near = self._nearest(self._places)
        own = torch.arange(len(nodes))[:, None].expand_as(near)
        keys = (own.minimum(near) * len(nodes) + own.maximum(near))[own != near].unique()
        first, second = keys // len(nodes), keys % len(nodes)
        some = slice(None, None, max(1, len(keys) // 2048))
        self._pieces = self._pieces_needed(nodes[first[some]], nodes[second[some]])
        parts = list(zip(first.split(2**16), second.split(2**16), strict=True))
        costs = torch.cat([self._costs(nodes[a], nodes[b]) for a, b in parts]).numpy()
        links = partial(both_ways, len(nodes), first.numpy(), second.numpy())
        if geometry.directed:
            back = torch.cat([self._costs(nodes[b], nodes[a]) for a, b in parts]).numpy()
            self._edges = links(costs, back), links(back, costs)
        else:
            self._edges = (links(costs),) * 2

    def _placed(self, x: Tensor) -> Tensor:
        """`(n, k)` float32 places, which are about as far apart as in the median metric."""
        geometry, domain = self._geometry, self._geometry.domain
        if self._axes is not None:
            chunks = x.split(nodes_per_chunk(geometry))
            return torch.cat(
                [(geometry.immerse(c) - self._middle) @ self._axes for c in chunks]
            ).float()
        return domain.stretched(x, self._stretch).float()

    def _nearest(self, places: Tensor) -> Tensor:
        count, squares = min(_NEIGHBOURS, len(self._places)), self._places.square().sum(1)
        return torch.cat(
            [
                torch.addmm(squares, some, self._places.T, alpha=-2).topk(count, 1, False, False)[1]
                for some in places.split(256)
            ]
        )

    def _lengths(self, start: Tensor, stop: Tensor, pieces: int) -> Tensor:
        domain = self._geometry.domain
        lines = torch.stack([start, start + domain.difference(start, stop)], 1)
        return fine_lengths(
            self._geometry, lines.float() if domain.suits_float32 else lines, pieces
        )[:, 0]

    def _pieces_needed(self, start: Tensor, stop: Tensor) -> int:
        """Into how many parts to cut an edge in order to see the walls that it crosses."""
        true = self._lengths(start, stop, 2 * _MOST_PIECES)
        for pieces in (2, 3, 4, 6, 8, 12, 16, 24):
            shortfall = 1 - self._lengths(start, stop, pieces) / true
            if shortfall.nan_to_num().quantile(_RARELY) <= _SHORTFALL:
                return pieces
        return _MOST_PIECES

    def _costs(self, start: Tensor, stop: Tensor, own_metric: Tensor | None = None) -> Tensor:
        lengths = self._lengths(start, stop, self._pieces).float()
        if not self._geometry.has_immersion:
            step = self._geometry.domain.difference(start, stop)
            usual = (step * self._stretch).norm(dim=1)
            if own_metric is not None:
                # A point inside a slow zone has no way round it, and must weigh its exits fairly.
                steps = step.view(len(own_metric), -1, step.shape[1])
                usual = usual.maximum(((steps @ own_metric) * steps).sum(2).sqrt().flatten())
            lengths += _AVERSION * (lengths - usual.float()).clamp_min(0)
        return lengths.nan_to_num(torch.inf, torch.inf)

    def _access_edges(self, x: Tensor, places: Tensor, leaving: bool = False) -> Links:
        near = self._nearest(places)
        metric = None if self._geometry.has_immersion else self._geometry.metric(x)
        start, stop = x.repeat_interleave(near.shape[1], 0), self._nodes[near.flatten()]
        start, stop = (stop, start) if leaving and self._geometry.directed else (start, stop)
        costs = self._costs(start, stop, metric)
        return Links.of(np.full(len(x), near.shape[1]), near.flatten().numpy(), costs.numpy())

    def routes(self, p: Tensor, q: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Up to `count` diverse routes `(m, nodes, dim)` for each pair, and their pairs `(m,)`."""
        start, stop = p.cpu(), q.cpu()
        ends = torch.stack([self._placed(start), self._placed(stop)], 1)
        links = (
            *self._edges,
            self._access_edges(start, ends[:, 0]),
            self._access_edges(stop, ends[:, 1], leaving=True),
        )
        found = alternative_routes(links, self._places.numpy(), ends.numpy(), count, _MOST_HOPS)
        routes, owner = routes_through(self._geometry.domain, self._nodes, found, start, stop)
        return routes.to(p.device), owner.to(p.device)


def _active_directions(geometry: Geometry, x: Tensor) -> Tensor:
    """`(dim, k)`, orthonormal in the unit box: those along which the metric varies at points
    `(n, dim)`. It is Constantine's active subspace, of the length of a random step."""
    width = geometry.domain.width
    steps = width * torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    slopes = (
        pull_back(lambda at: geometry.squared_cost(at, steps).log(), x)[1] * width
    ).nan_to_num(0, 0, 0)
    # Or one steep wall would hide every gentle hill.
    slopes /= slopes.norm(dim=1, keepdim=True).clamp_min(1)
    shares, directions = torch.linalg.eigh(slopes.T @ slopes)
    active: Tensor = directions[:, shares > _IDLE * shares.sum()]
    return active


class SlicedRoadmap(Roadmap):
    """One in a slice of the box along some `directions` `(dim, k)`, where it can be far denser.
    Across the slice, its routes move evenly."""

    def __init__(self, geometry: Geometry, nodes: Tensor, directions: Tensor) -> None:
        width, self._centre = geometry.domain.width, nodes.mean(0)
        self._geometry, count = geometry, 16 * 8 ** directions.shape[1]
        self._projector = directions / width[:, None] @ directions.T * width
        super().__init__(geometry, self._sliced(some_of(nodes, count)))

    def _sliced(self, x: Tensor) -> Tensor:
        inside = self._centre.to(x) + (x - self._centre.to(x)) @ self._projector.to(x)
        return self._geometry.domain.clamp(inside, for_paths=True)

    def routes(self, p: Tensor, q: Tensor, count: int) -> tuple[Tensor, Tensor]:
        routes, owner = super().routes(self._sliced(p), self._sliced(q), count)
        routes = evenly_spaced(self._geometry, routes, _MOST_HOPS)
        return shifted_routes(self._geometry.domain, routes, p[owner], q[owner]), owner


def roadmap_over(geometry: Geometry, nodes: Tensor) -> Roadmap:
    """In a slice, if the metric varies along at most half of the directions."""
    if not (geometry.domain.periodic or suits_first_order(geometry)):
        directions = _active_directions(geometry, some_of(nodes, 2048))
        if 0 < directions.shape[1] <= geometry.dim / 2:
            return SlicedRoadmap(geometry, nodes, directions)
    return Roadmap(geometry, nodes)
