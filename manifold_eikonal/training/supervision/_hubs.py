"""Choosing hubs: the nodes that most shortest routes pass through or near."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.geometry import HubSites, Sampler, Space, draw_joined_pairs, usual_stretch
from manifold_eikonal.graphs import Polylines

_ROUTES_PER_HUB = 4
# A node on this many routes that no hub serves yet is a corner, a gap or a pass.
_BOTTLENECK = 5


def _bottlenecks(route_nodes: Polylines, nodes: int, count: int, least: int) -> list[int]:
    """Greedily, the nodes that lie on most of the routes that no earlier one lies on."""
    route = np.repeat(np.arange(len(route_nodes.starts) - 1), np.diff(route_nodes.starts))
    visits, chosen = route_nodes.points, list[int]()
    while len(chosen) < count and len(visits):
        traffic = np.bincount(visits, minlength=nodes)
        if traffic.max() < least:
            break
        chosen.append(int(traffic.argmax()))
        unserved = ~np.isin(route, route[visits == chosen[-1]])
        visits, route = visits[unserved], route[unserved]
    return chosen


def _spread(places: Array, chosen: list[int], count: int) -> list[int]:
    """`chosen` rows of `places`, then each time the row farthest from all so far."""
    gaps, order = np.full(len(places), np.inf), list(chosen) or [0]
    for step in range(count):
        if step == len(order):
            if gaps.max() == 0:
                break
            order.append(int(gaps.argmax()))
        offsets = places - places[order[step]]
        gaps = np.minimum(gaps, np.einsum("ij,ij->i", offsets, offsets))
    return order


def choose_hubs(
    space: Space, sites: HubSites, draw: Sampler, count: int, generator: torch.Generator
) -> Array:
    """Up to `count` nodes, the most useful first. Only nodes on routes are candidates: a hub in a
    corner of the box, or inside a slow wall, would serve no pair."""
    routes = count * _ROUTES_PER_HUB * (8 if sites.only_corners else 1)
    route_nodes = sites.route_nodes(*draw_joined_pairs(space.points, draw, routes, generator))
    if len(route_nodes.points) == 0:
        return route_nodes.points
    most, least = (count, 1) if sites.only_corners else (count // 2, _BOTTLENECK)
    first = _bottlenecks(route_nodes, len(sites.points), most, least)
    candidates = np.unique(route_nodes.points)
    return _spread_among(space, sites, candidates, first, count)


def hubs_between(space: Space, sites: HubSites, pairs: Tensor, chosen: Array, count: int) -> Array:
    """Up to `count` more nodes, halfway along the routes of `pairs` `(n, 2, dim)`."""
    route_nodes = sites.route_nodes(pairs[:, 0].contiguous(), pairs[:, 1].contiguous())
    starts, stops = route_nodes.starts[:-1], route_nodes.starts[1:]
    middles = route_nodes.points[((starts + stops) // 2)[stops > starts]]
    every = _spread_among(space, sites, np.union1d(chosen, middles), chosen, len(chosen) + count)
    return every[len(chosen) :]


def _spread_among(
    space: Space, sites: HubSites, candidates: Array, first: Array | list[int], count: int
) -> Array:
    x = torch.from_numpy(sites.points[candidates])
    if space.geometry.has_immersion:
        places = space.geometry.immerse(x)
    else:
        places = x * usual_stretch(space.geometry.metric(x[:: max(1, len(x) // 256)]))
    order = _spread(places.numpy(), np.searchsorted(candidates, first).tolist(), count)
    return candidates[order]
