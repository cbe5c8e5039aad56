"""Several routes for each pair, and the choice of the best."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.geodesics._polylines import interpolate, laid
from manifold_eikonal.geometry import Domain, Geodesics, Geometry

# Routes `(m, nodes, dim)`, and the pair `(m,)` that each belongs to.
Candidates = tuple[Tensor, Tensor]


def bent_routes(geometry: Geometry, p: Tensor, q: Tensor, starts: int) -> tuple[Tensor, Tensor]:
    """The straight line, then lines bent in spread directions or round the other way."""
    domain, width = geometry.domain, geometry.domain.width.to(p)
    step = domain.difference(p, q).repeat(starts, 1, 1)
    offsets = Domain([[-1, 1]] * geometry.dim).spread(starts).to(p)
    offsets[0] = 0
    if geometry.domain.periodic:
        order = ((step[0] / width).abs() - 1 + domain.wraps.to(p)).argsort(-1, descending=True)
        for start in range(1, min(starts, len(geometry.domain.periodic) + 1)):
            axis = torch.nn.functional.one_hot(order[:, start - 1], geometry.dim)
            step[start] -= axis * width * torch.where(step[start] < 0, -1, 1)
            offsets[start] = 0
    reach = (step / width).square().mean(-1, keepdim=True).sqrt()
    via = domain.clamp(p + step / 2 + offsets[:, None] * reach * width / 2)
    routes = torch.stack([p.expand_as(via), via, p + step], 2).flatten(0, 1)
    return routes, torch.arange(len(p), device=p.device).repeat(starts)


def routes_through(
    domain: Domain, nodes: Tensor, numbers: Array, p: Tensor, q: Tensor
) -> tuple[Tensor, Tensor]:
    """The routes `(m, hops, dim)` from `p` to `q` through the `nodes` that `numbers`
    `(pairs, routes, hops)` lists up to its first -1, and their pairs `(m,)`."""
    listed = torch.from_numpy(numbers).long()
    owner, route = (listed[..., 0] >= 0).nonzero().T
    listed = listed[owner, route]
    listed = listed[:, (listed >= 0).any(0)]
    start, stop = p[owner, None], q[owner, None]
    inner = torch.where(listed[..., None] >= 0, nodes[listed], stop)
    return domain.unwrap(torch.cat([start, inner, stop], 1)), owner


def shifted_routes(domain: Domain, routes: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """Paths `(n, nodes, dim)`, moved evenly so that they have these ends `(n, dim)`."""
    routes, p, q = (x.detach().to(p.device, torch.float64) for x in (routes, p, q))
    routes = domain.unwrap(torch.cat([p[:, None], routes], 1))[:, 1:]
    first, last = p - routes[:, 0], domain.difference(routes[:, -1], q)
    ticks = torch.linspace(0, 1, routes.shape[1]).to(routes)[:, None]
    return domain.clamp(routes + first[:, None].lerp(last[:, None], ticks), for_paths=True)


def best_of_each(solved: Geodesics, owner: Tensor, pairs: int) -> Tensor:
    """`(pairs,)`: the shortest of the paths that each pair owns. A converged path wins a tie."""
    length = solved.length.nan_to_num(torch.inf) * (1 + 1e-5 * ~solved.converged)
    order = length.argsort(stable=True)
    order = order[owner[order].argsort(stable=True)]
    return order[torch.searchsorted(owner[order], torch.arange(pairs, device=owner.device))]


def shortest_of(solved: Geodesics, owner: Tensor, pairs: int) -> Geodesics:
    return solved.take(best_of_each(solved, owner, pairs))


def _points_between(geometry: Geometry, points: Tensor, lengths: Tensor, segments: int) -> Tensor:
    between, chart = interpolate(points, lengths, segments), geometry.regular_chart
    if chart is not None:
        regular = chart.backward(interpolate(chart.forward(points), lengths, segments)[:, 1:-1])
        inner = between[:, 1:-1]
        between[:, 1:-1] = torch.where(chart.is_near(inner)[..., None], regular, inner)
        return geometry.domain.unwrap(between)
    between[:, 1:-1] = laid(geometry, between[:, 1:-1])
    return between


def with_segments(
    geometry: Geometry, solver: Callable[[int], Geodesics], segments: int
) -> Geodesics:
    """Any number of segments, from a solver that gives only powers of two."""
    if segments & (segments - 1) == 0:
        return solver(segments)
    paths = solver(max(128, 2 ** math.ceil(math.log2(segments))))
    lengths = paths.along.diff(dim=1)
    paths.points = _points_between(geometry, paths.points, lengths, segments)
    paths.covectors = interpolate(paths.covectors, lengths, segments)
    paths.along = interpolate(paths.along[..., None], lengths, segments)[..., 0]
    return paths
