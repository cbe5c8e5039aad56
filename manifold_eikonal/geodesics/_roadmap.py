"""A graph over a manifold of few dimensions, whose shortest routes start the solver."""

import math

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Delaunay, KDTree
from torch import Tensor

from manifold_eikonal.geodesics._newton import relax
from manifold_eikonal.geodesics._polylines import (
    arc_lengths,
    doubled,
    fine_lengths,
    segment_lengths,
    subdivide,
)
from manifold_eikonal.geometry import Domain, Space, dot

NODES = 4096
NEIGHBOURS = 48
_BYPASS = 1e-3
_DOORS = 12
_VIA_NODES = 1024


def _bypassed(ends: Tensor, lengths: Tensor, count: int) -> Tensor:
    """Which edges are hardly shorter than two others, and so only slow the search."""
    table = torch.full((count, count), torch.inf, dtype=torch.float32, device="cpu")
    table[ends[:, 0], ends[:, 1]] = table[ends[:, 1], ends[:, 0]] = (
        lengths / lengths.median()
    ).float()
    steps, near = table.topk(NEIGHBOURS, largest=False)
    verdicts = []
    for chunk in ends.split(8192):
        start, stop = chunk.T
        detour = (steps[start] + table[stop[:, None], near[start]]).amin(1)
        verdicts.append(detour < table[start, stop] * (1 + _BYPASS))
    return torch.cat(verdicts)


class Roadmap:
    """Quasi-random nodes, joined to their nearest neighbours in the metric. Lives on the CPU.

    Its distances are only good to a fraction of a percent: they choose routes, not lengths.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._domain = space, space.domain
        self._nodes = self._place_nodes(NODES if space.dim > 1 else 256)
        count = len(self._nodes)
        self._metrics = space.metric(self._nodes)
        self._stretch = self._metrics.diagonal(dim1=1, dim2=2).sqrt().median(0)[0]
        periods = self._domain.width * self._stretch * self._domain.wraps
        self._tree = KDTree(
            self._flatten(self._nodes), boxsize=periods.numpy() if space.periodic else None
        )
        ends = self._edges()
        lengths = self._bent_lengths(self._nodes[ends[:, 0]], self._nodes[ends[:, 1]])
        needed = ~_bypassed(ends, lengths, count)
        ends, lengths = ends[needed], lengths[needed]
        self._unit = float(lengths.median())
        weights = (lengths / self._unit).clamp_min(1e-9).numpy()
        graph = coo_array((weights, tuple(ends.T.numpy().astype(np.int32))), (count, count))
        self._graph = (graph + graph.T).tocsr()
        # Rows are filled on first use, so one query does not pay for all pairs.
        self._distance = torch.empty(count, count, dtype=torch.float32, device="cpu")
        self._previous = torch.empty(count, count, dtype=torch.int16, device="cpu")
        self._known = torch.zeros(count, dtype=torch.bool, device="cpu")

    def _place_nodes(self, count: int) -> Tensor:
        """Half uniform in the chart, half by volume, in an order whose every prefix is spread."""
        unit = Domain([[0, 1]] * (self._domain.dim + 1)).spread(8 * count)
        x = self._domain.from_unit(unit[:, :-1])
        volume = torch.linalg.det(self._space.metric(x)).clamp_min(0).sqrt()
        density = 1 + volume / volume.mean()
        chosen = (unit[:, -1] / density).argsort()[:count].sort()[0]
        return x[chosen]

    def _flatten(self, x: Tensor) -> np.ndarray:
        inside = (self._domain.wrap(x) - self._domain.low).clamp_min(0)
        return (inside.minimum(self._domain.width * (1 - 1e-12)) * self._stretch).numpy()

    def _nearest(self, x: Tensor, count: int, candidates: int) -> Tensor:
        """`(n, count)` nodes: the nearest in the metric among the nearest in the chart."""
        near = torch.from_numpy(self._tree.query(self._flatten(x), candidates)[1])
        steps = self._domain.difference(x[:, None], self._nodes[near])
        squares = dot(steps @ self._space.metric(x), steps)
        return near.gather(1, squares.topk(count, largest=False)[1])

    def _edges(self) -> Tensor:
        count, dim = self._nodes.shape
        near = self._nearest(self._nodes, NEIGHBOURS, 4 * NEIGHBOURS)
        own = torch.arange(count, device="cpu")[:, None].expand_as(near)
        # A triangulation keeps the graph connected whatever the metric does.
        if dim == 1:
            cells = self._nodes[:, 0].argsort().unfold(0, 2, 1)
        else:
            unit = (self._nodes - self._domain.low) / self._domain.width
            cells = torch.from_numpy(Delaunay(unit.numpy()).simplices).long()
        first = torch.cat([own.flatten(), cells.flatten()])
        second = torch.cat([near.flatten(), cells.roll(1, 1).flatten()])
        keys = (first.minimum(second) * count + first.maximum(second))[first != second].unique()
        return torch.stack([keys // count, keys % count], -1)

    def _edge_lengths(self, start: Tensor, stop: Tensor, share: float = 1.0) -> Tensor:
        """Lengths of straight chart lines that are about `share` of a long edge."""
        lines = torch.stack([start, start + self._domain.difference(start, stop)], -2)
        pieces = max(2, math.ceil(share * min(12, max(3, self._space.detail / 20))))
        flat = lines.reshape(-1, 2, self._domain.dim)
        coarse = fine_lengths(self._space, flat, pieces)
        fine = fine_lengths(self._space, flat, 2 * pieces)
        return (fine + (fine - coarse) / 3).reshape(lines.shape[:-2]).nan_to_num(torch.inf)

    def _bent_lengths(self, start: Tensor, stop: Tensor) -> Tensor:
        """The shorter of the straight line and that line after a few steps towards a geodesic."""
        straight = self._edge_lengths(start, stop)
        lines = torch.stack([start, start + self._domain.difference(start, stop)], -2)
        bent = relax(self._space, subdivide(lines, 4), 1e-3, 3)[0]
        smooth = doubled(self._space, doubled(self._space, bent))
        return straight.fmin(arc_lengths(self._space, smooth).sum(1))

    def _explore(self, sources: Tensor) -> None:
        new = sources.unique()
        for rows in new[~self._known[new]].split(256):
            distance, previous = dijkstra(
                self._graph, indices=rows.numpy(), return_predecessors=True
            )
            self._distance[rows] = torch.from_numpy(distance).float()
            self._previous[rows] = torch.from_numpy(previous).short()
            self._previous[rows, rows] = rows.short()
            self._known[rows] = True

    def _doors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes `(n, doors)` through which each point enters the graph, and their costs."""
        doors = self._nearest(x, _DOORS, 2 * _DOORS)
        nodes = self._nodes[doors]
        costs = self._edge_lengths(x[:, None].expand_as(nodes), nodes, 0.3)
        return doors, (costs / self._unit).float()

    def _walk(self, start: Tensor, goal: Tensor) -> Tensor:
        """`(n, hops)` nodes from `start` to `goal`, padded by repeating `goal`."""
        trail = [start]
        while (trail[-1] != goal).any():
            step = self._previous[goal, trail[-1]].long()
            trail.append(torch.where(step < 0, goal, step))
        return torch.stack(trail, 1)

    def _reach(self, doors: Tensor, costs: Tensor) -> Tensor:
        """`(n, via nodes)` graph distances from points that enter by these doors."""
        table = self._distance[:, :_VIA_NODES]
        best = table.index_select(0, doors[:, 0]) + costs[:, :1]
        for door, cost in zip(doors.T[1:], costs.T[1:], strict=True):
            torch.minimum(best, table.index_select(0, door).add_(cost[:, None]), out=best)
        return best

    def _door_towards(self, doors: Tensor, costs: Tensor, via: Tensor) -> Tensor:
        return doors.gather(1, (self._distance[doors, via[:, None]] + costs).argmin(1, True))[:, 0]

    def routes(self, p: Tensor, q: Tensor, starts: int, slack: float) -> tuple[Tensor, Tensor]:
        """Up to `starts` routes `(routes, nodes, dim)` for each pair, and the pair of each.

        After the best route come its rivals: routes through a via node that are within `slack`
        of the best, although in flat space so wide a detour would cost far more.
        """
        (p_doors, p_costs), (q_doors, q_costs) = self._doors(p), self._doors(q)
        self._explore(torch.cat([p_doors, q_doors]))
        total = (
            self._distance[p_doors[:, :, None], q_doors[:, None]]
            + p_costs[..., None]
            + q_costs[:, None]
        )
        best, choice = total.flatten(1).min(1, keepdim=True)
        trail = self._walk(
            p_doors.gather(1, choice // _DOORS)[:, 0], q_doors.gather(1, choice % _DOORS)[:, 0]
        )
        rows = torch.arange(len(p), device="cpu")
        trails, owners = [trail], [rows]
        if starts > 1:
            from_p, from_q = self._reach(p_doors, p_costs), self._reach(q_doors, q_costs)
            excess = (from_p + from_q) / best - 1
            penalty = (excess + slack / 8).masked_fill(excess > slack, torch.inf)
            penalty *= 2 * best * from_p * from_q / (from_p + from_q)
            apart = torch.minimum(from_p, from_q)
        for _ in range(starts - 1):
            self._explore(trail)
            apart = apart.minimum(self._reach(trail, torch.zeros_like(trail, dtype=torch.float32)))
            score, via = (penalty / apart.square()).nan_to_num(torch.inf).min(1)
            rival = score < (1.0 if starts > 4 else 0.3)
            if not rival.any():
                break
            rows, via, apart, penalty = rows[rival], via[rival], apart[rival], penalty[rival]
            back = self._walk(via, self._door_towards(p_doors[rows], p_costs[rows], via))
            onward = self._walk(via, self._door_towards(q_doors[rows], q_costs[rows], via))
            trail = torch.cat([back.flip(1), onward], 1)
            trails.append(trail)
            owners.append(rows)
        hops = torch.arange(max(trail.shape[1] for trail in trails), device="cpu")
        nodes = torch.cat([trail[:, hops.clamp_max(trail.shape[1] - 1)] for trail in trails])
        owner = torch.cat(owners)
        routes = torch.cat([p[owner, None], self._nodes[nodes], q[owner, None]], 1)
        return self._straighten_short(self._domain.unwrap(routes), best[owner, 0]), owner

    def _straighten_short(self, routes: Tensor, graph_length: Tensor) -> Tensor:
        """Between close points the graph only adds detours: use the line where it is shorter."""
        close = (graph_length < 2).nonzero()[:, 0]
        ticks = torch.linspace(0, 1, routes.shape[1], dtype=routes.dtype, device="cpu")[:, None]
        lines = torch.lerp(routes[close, :1], routes[close, -1:], ticks)
        shorter = segment_lengths(self._space, lines).sum(1) < graph_length[close] * self._unit
        routes[close[shorter]] = lines[shorter]
        return routes
