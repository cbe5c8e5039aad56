"""Anchor paths: solved shortest paths, any two of whose nodes are a pair of known distance."""

from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import beside
from manifold_eikonal.geometry import Geodesics, Guide, Request, Space
from manifold_eikonal.training.planning import Plan

SEGMENTS = 16
# Of millions of paths, only the ends and the middle are kept.
_BULK_SEGMENTS = 2
# Pairs near a path's ends are as long and as close to the cut locus as real queries are.
_FAVOUR_ENDS = 6.0


class AnchorPairs(NamedTuple):
    """Points `(n, dim)`, their distance `(n,)`, and its differential in each of them."""

    p: Tensor
    q: Tensor
    distance: Tensor
    p_covector: Tensor
    q_covector: Tensor


def as_anchors(paths: Geodesics, space: Space, scale: float) -> tuple[Tensor, Tensor]:
    """Paths as float32 `(paths, nodes, 2 dim + 1)` on the CPU, and which are fit to learn from.

    A node holds its place in the unit box, its covector and its arc length, all free of units.
    """
    low, width = space.domain.low.to(paths.points), space.domain.width.to(paths.points)
    places, covectors = (paths.points - low) / width, paths.covectors * width / scale
    nodes = torch.cat([places, covectors, paths.along[..., None] / scale], -1)
    usable = nodes.isfinite().flatten(1).all(1) & (paths.length > 0) & paths.converged
    return nodes.float().cpu(), usable.cpu()


def anchor_ends(nodes: Tensor, space: Space, scale: float) -> tuple[Tensor, Tensor, Tensor]:
    """The float64 ends `(paths, dim)` of anchors, and their lengths."""
    p, q = space.points.project(
        space.domain.from_unit(nodes[:, [0, -1], : space.dim].double())
    ).unbind(1)
    return p, q, nodes[:, -1, -1].double() * scale


def solve_anchors(
    plan: Plan, p: Tensor, q: Tensor, starts: int, guide: Guide | None = None
) -> tuple[Tensor, Tensor, int]:
    """As `as_anchors` for the paths between pairs, and the solver's work."""
    tolerance = plan.settings.anchors.tolerance or 0
    request = Request(SEGMENTS, tolerance, starts, "cheap", guide)
    if plan.settings.recipe == "large":
        request = request._replace(segments=_BULK_SEGMENTS, care="bulk")
    paths = plan.space.solver.solve(p, q, request)
    return *as_anchors(paths, plan.space, plan.survey.scale), paths.work


def draw_anchor_pairs(
    nodes: Tensor,
    space: Space,
    scale: float,
    count: int,
    from_start: bool,
    generator: torch.Generator,
) -> AnchorPairs:
    """Random pairs of nodes from the same path; with `from_start`, p is always the first node."""
    path = torch.randint(max(1, len(nodes)), (count,), generator=generator, device=nodes.device)
    last = nodes.shape[1] - 1
    inward = torch.rand(2, count, generator=generator, device=nodes.device)
    inward = inward ** (2 if from_start else _FAVOUR_ENDS)
    first, second = (inward[0] * last * (not from_start)).long(), last - (inward[1] * last).long()
    second = second.masked_fill(first == second, last)
    index = torch.stack([first.minimum(second), first.maximum(second)]) + path * (last + 1)
    chosen = nodes.flatten(0, 1).index_select(0, index.flatten()).double().unflatten(0, (2, count))
    unit, covector, along = chosen.split([space.dim, space.dim, 1], -1)
    x, covector = space.domain.from_unit(unit), covector * scale / beside(space.domain.width, unit)
    return AnchorPairs(x[0], x[1], (along[1] - along[0])[:, 0] * scale, -covector[0], covector[1])
