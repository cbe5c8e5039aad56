"""Shortest paths with no training: several routes for each pair, shortened, and the best kept."""

import torch
from torch import Tensor

from manifold_eikonal.geodesics._roadmap import Roadmap
from manifold_eikonal.geodesics._shortening import Effort, Geodesics, shorten
from manifold_eikonal.geometry._domain import Domain
from manifold_eikonal.geometry._manifold import Manifold

ROADMAP_DIMENSIONS = 3


def _roadmap(manifold: Manifold) -> Roadmap:
    if manifold._roadmap is None:
        manifold._roadmap = Roadmap(manifold)
    roadmap: Roadmap = manifold._roadmap
    return roadmap


def bent_routes(manifold: Manifold, p: Tensor, q: Tensor, starts: int) -> tuple[Tensor, Tensor]:
    """The straight line, then lines bent in spread directions or round the other way."""
    domain, width = manifold._domain, manifold._domain.width.to(p)
    step = domain.difference(p, q).repeat(starts, 1, 1)
    offsets = Domain([[-1, 1]] * manifold.dim).spread(starts).to(p)
    offsets[0] = 0
    if manifold.periodic:
        order = ((step[0] / width).abs() - 1 + domain.wraps.to(p)).argsort(-1, descending=True)
        for start in range(1, min(starts, len(manifold.periodic) + 1)):
            axis = torch.nn.functional.one_hot(order[:, start - 1], manifold.dim)
            step[start] -= axis * width * torch.where(step[start] < 0, -1, 1)
            offsets[start] = 0
    reach = (step / width).square().mean(-1, keepdim=True).sqrt()
    via = domain.clamp(p + step / 2 + offsets[:, None] * reach * width / 2)
    routes = torch.stack([p.expand_as(via), via, p + step], 2).flatten(0, 1)
    return routes, torch.arange(len(p), device=p.device).repeat(starts)


def shortest_of(solved: Geodesics, owner: Tensor, pairs: int) -> Geodesics:
    """For each pair, the shortest of the paths that it owns. A converged path wins a tie."""
    length = solved.length.nan_to_num(torch.inf) * (1 + 1e-5 * ~solved.converged)
    order = length.argsort(stable=True)
    order = order[owner[order].argsort(stable=True)]
    first = torch.searchsorted(owner[order], torch.arange(pairs, device=owner.device))
    return solved.take(order[first])


def solve(
    manifold: Manifold,
    p: Tensor,
    q: Tensor,
    effort: Effort,
    starts: int,
    segments: int = 1,
    slack: float = 0.03,
) -> Geodesics:
    """Shortest paths between float64 points `(n, dim)`, each from at most `starts` routes."""
    if manifold.dim <= ROADMAP_DIMENSIONS:
        routes, owner = _roadmap(manifold).routes(p.cpu(), q.cpu(), starts, slack)
        routes, owner = routes.to(p.device), owner.to(p.device)
    else:
        routes, owner = bent_routes(manifold, p, q, (starts + 2) // 3 + len(manifold.periodic))
    return shortest_of(shorten(manifold, routes, effort, segments), owner, len(p))
