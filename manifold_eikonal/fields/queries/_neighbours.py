"""Nearest neighbours, in memory that grows with the result."""

from collections.abc import Callable

import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal.fields.model import DistanceModel, Encoded
from manifold_eikonal.fields.queries._sparse import Edges

_BLOCK = 256


def _compact_blocks(model: DistanceModel, x: Tensor) -> list[tuple[Tensor, Encoded]]:
    """The points' indices and encodings, in blocks that each fill a small box."""
    order = torch.from_numpy(KDTree(x.cpu().numpy(), _BLOCK // 8).indices).to(x.device)
    return [(rows, model.encode(x[rows])) for rows in order.split(_BLOCK)]


def _boxes(blocks: list[tuple[Tensor, Encoded]]) -> tuple[Tensor, Tensor]:
    low, high = zip(*(code.lifted.position.aminmax(dim=0) for _, code in blocks), strict=True)
    return torch.stack(low), torch.stack(high)


def nearest(
    model: DistanceModel,
    points: Tensor,
    queries: Tensor | None,
    k: int,
    checked: Callable[[Tensor, Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """`(m, k)` distances and indices. Without `queries`, of each point's other neighbours."""
    asked = points if queries is None else queries
    distances, indices = asked.new_empty(len(asked), k), asked.new_empty(len(asked), k).long()
    if len(asked) == 0:
        return distances, indices
    blocks = _compact_blocks(model, points)
    groups = blocks if queries is None else _compact_blocks(model, queries)
    low, high = _boxes(blocks)
    for (rows, sources), least, most in zip(groups, *_boxes(groups), strict=True):
        gaps = torch.maximum(low - most, least - high).clamp_min(0).norm(dim=1) * model.scale
        best, found = distances[rows, :0], indices[rows, :0]
        for gap, block in zip(*(part.tolist() for part in gaps.sort()), strict=True):
            # No distance is shorter than its chord, so the blocks further on hold no neighbour.
            if (
                model.space.geometry.has_immersion
                and best.shape[1] == k
                and gap > 1.001 * best.max()
            ):
                break
            columns, targets = blocks[block]
            some = checked(model.all_pairs(sources, targets), asked[rows], points[columns])
            candidates = columns.expand_as(some)
            if queries is None and columns is rows:
                others = ~torch.eye(len(rows), dtype=torch.bool, device=rows.device)
                some, candidates = (a[others].view(len(rows), -1) for a in (some, candidates))
            best, found = torch.cat([best, some], 1), torch.cat([found, candidates], 1)
            best, kept = best.topk(min(k, best.shape[1]), largest=False)
            found = found.gather(1, kept)
        distances[rows], indices[rows] = best, found
    return distances, indices


def within(
    model: DistanceModel,
    points: Tensor,
    queries: Tensor | None,
    radius: float,
    checked: Callable[[Tensor, Tensor, Tensor], Tensor],
) -> Edges:
    """All pairs of a query and a point that are at most `radius` apart."""
    asked, found = points if queries is None else queries, [Edges.none()]
    if len(asked) == 0 or len(points) == 0:
        return found[0]
    blocks = _compact_blocks(model, points)
    groups = blocks if queries is None else _compact_blocks(model, queries)
    low, high = _boxes(blocks)
    for (rows, sources), least, most in zip(groups, *_boxes(groups), strict=True):
        gaps = torch.maximum(low - most, least - high).clamp_min(0).norm(dim=1) * model.scale
        for gap, (columns, targets) in zip(gaps.tolist(), blocks, strict=True):
            if gap <= 1.001 * radius or not model.space.geometry.has_immersion:
                some = checked(model.all_pairs(sources, targets), asked[rows], points[columns])
                i, j = ((some <= radius) & some.isfinite()).nonzero().T
                found.append(Edges.of(rows[i], columns[j], some[i, j]))
    return Edges.joined(found)
