"""Diverse routes between two points, by the via-node method: each is the best through one node."""

import numpy as np

from manifold_eikonal._core import Array, compiled, compiled_inner, in_threads, spans
from manifold_eikonal.graphs._ragged import Links
from manifold_eikonal.graphs._search import Front, enter, expand, new_front, pop

# A via node's route may be this much longer than the shortest.
_SLACK = 0.3
# Added to each excess, so that a route which is hardly longer does not win by that alone.
_LEAST_EXCESS = 0.03


@compiled_inner
def _squared_gap(point: Array, a: Array, b: Array) -> float:
    """From a point to the straight line between a and b."""
    along = length = square = 0.0
    for k in range(len(point)):
        along += (point[k] - a[k]) * (b[k] - a[k])
        length += (b[k] - a[k]) ** 2
        square += (point[k] - a[k]) ** 2
    share = min(1.0, max(0.0, along / length)) if length > 0 else 0.0
    return square - share * (2 * along - share * length)


@compiled_inner
def _search_from_start(
    front: Front, edges: Links, exits: Links, pair: int, exit_costs: Array, none: Array, goal: Array
) -> float:
    """Go on until all nodes that a via route could use are settled. Returns the least length."""
    least, links = np.inf, range(exits.starts[pair], exits.starts[pair + 1])
    for link in links:
        exit_costs[exits.nodes[link]] = exits.costs[link]
        least = min(least, front.distance[exits.nodes[link]] + exits.costs[link])
    while front.counts[0] and front.key[1] <= least * (1 + _SLACK):
        node = expand(front, edges, none, goal)
        least = min(least, front.distance[node] + exit_costs[node])
    for link in links:
        exit_costs[exits.nodes[link]] = np.inf
    return least


@compiled_inner
def _search_from_end(
    back: Front, front: Front, edges: Links, limit: float, vias: Array, none: Array, goal: Array
) -> int:
    """List the nodes through which a route is within `limit`, and return their number."""
    count = 0
    while back.counts[0]:
        if back.key[1] + front.distance[back.heap[1]] <= limit:
            vias[count], count = expand(back, edges, none, goal), count + 1
        else:
            pop(back)
    return count


@compiled_inner
def _write_route(front: Front, back: Front, via: int, route: Array) -> int:
    """Write the nodes of the route through `via`, and return their number; 0 if too many."""
    before, node = 0, via
    while node >= 0:
        before, node = before + 1, front.previous[node]
    count, node = before, back.previous[via]
    while node >= 0 and count < len(route):
        route[count], count, node = node, count + 1, back.previous[node]
    if node >= 0 or count > len(route):
        route[:] = -1
        return 0
    for slot in range(before - 1, -1, -1):
        route[slot], via = via, front.previous[via]
    return count


@compiled
def _fill_routes(
    edges: Links,
    turned: Links,
    entries: Links,
    exits: Links,
    places: Array,
    ends: Array,
    first: int,
    out: Array,
) -> None:
    """Write the nodes of routes into `out` `(pairs, routes, hops)`, which is full of -1.

    `places` `(nodes, k)` and `ends` `(pairs, 2, k)` say how far apart routes run. Each next via
    node has the least excess for its squared gap to the routes so far. The access edges
    are those of pairs `first`, `first + 1`, ... Consecutive pairs with one start share its search.
    """
    size = len(places)
    front, back, exit_costs = new_front(size), new_front(size), np.full(size, np.inf)
    none, goal = np.empty((0, 0), np.float32), np.empty((2, 0))
    vias, gaps = np.empty(size, np.int64), np.empty(size)
    for pair in range(len(out)):
        if pair == 0 or (ends[pair, 0] != ends[pair - 1, 0]).any():
            enter(front, entries, first + pair, none, goal)
        least = _search_from_start(front, edges, exits, first + pair, exit_costs, none, goal)
        if not 0 < least < np.inf:
            continue
        enter(back, exits, first + pair, none, goal)
        limit = least * (1 + (_SLACK if out.shape[1] > 1 else 1e-6))
        count = _search_from_end(back, front, turned, limit, vias, none, goal)
        gaps[:count] = 1e30
        for number, route in enumerate(out[pair]):
            best, via = 0.0, -1
            for k in range(count):
                excess = (front.distance[vias[k]] + back.distance[vias[k]]) / least - 1
                if gaps[k] / (excess + _LEAST_EXCESS) > best:
                    best, via = gaps[k] / (excess + _LEAST_EXCESS), vias[k]
            hops = _write_route(front, back, via, route) if via >= 0 else 0
            for hop in range(hops + 1 if hops and number + 1 < out.shape[1] else 0):
                a = ends[pair, 0] if hop == 0 else places[route[hop - 1]]
                b = ends[pair, 1] if hop == hops else places[route[hop]]
                for k in range(count):
                    gaps[k] = min(gaps[k], _squared_gap(places[vias[k]], a, b))


def alternative_routes(
    links: tuple[Links, Links, Links, Links], places: Array, ends: Array, count: int, most_hops: int
) -> Array:
    """The nodes `(pairs, count, most_hops)` of each pair's routes, filled up with -1.

    `links` are the edges, the same turned round, and the access edges of the pairs' starts and of
    their ends.
    """
    nodes = np.full((len(ends), count, most_hops), -1, np.int32)
    in_threads(
        lambda part: _fill_routes(*links, places, ends[part], part.start, nodes[part]),
        spans(len(ends), 8),
    )
    return nodes
