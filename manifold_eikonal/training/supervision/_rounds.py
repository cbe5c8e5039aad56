"""A later round's anchors: the field's flow proposes routes, and the solver shortens them."""

import torch
from torch import Tensor

from manifold_eikonal._core import exact_derivatives, pairs_at_once
from manifold_eikonal.fields import DistanceModel, ModelGuide
from manifold_eikonal.training.supervision._anchors import anchor_ends, solve_anchors
from manifold_eikonal.training.supervision._shared_work import SharedWork

# An anchor that is this much longer than the field's distance may have gone the wrong way.
_BEATEN = 0.01
# The pairs of outliers in data are rare but make most of the error. They show as over `_RARE` of
# the anchors being `_EXTREME`, in typical distances. More draws are then searched for remote pairs.
_EXTREME, _RARE, _REMOTE, _MORE_DRAWS = 3.0, 0.005, 2.0, 3


def _distances(work: SharedWork, teacher: DistanceModel, p: Tensor, q: Tensor) -> Tensor:
    chunks = zip(
        *(x.to(work.device).split(pairs_at_once(work.device)) for x in (p, q)), strict=True
    )
    return torch.cat([teacher(a, b) for a, b in chunks])


def _beaten(work: SharedWork, teacher: DistanceModel, anchors: Tensor, most: int) -> Tensor:
    """The anchors that are longest for the teacher's distance between their ends."""
    p, q, length = anchor_ends(anchors, work.plan.space, work.plan.survey.scale)
    excess = length / _distances(work, teacher, p, q).cpu() - 1
    order = excess.argsort(descending=True, stable=True)[:most]
    return order[excess[order] > _BEATEN]


@exact_derivatives
@torch.no_grad()
def next_round(
    work: SharedWork, teacher: DistanceModel, anchors: Tensor, number: int, first: int
) -> tuple[Tensor, int]:
    """The `anchors` with more for the round of this `number`, and how many were replaced.

    The `first` round had so many. All ranks come here together.
    """
    plan, settings, scale = work.plan, work.plan.settings.anchors, work.plan.survey.scale
    count = first * (settings.growth or 1)
    has_remote_pairs = (anchors[:first, -1, -1] > _EXTREME).float().mean() > _RARE

    def solved(p: Tensor, q: Tensor, thorough: bool) -> tuple[Tensor, Tensor]:
        ends = p.to(work.device), q.to(work.device)
        return solve_anchors(plan, *ends, 1 + thorough, ModelGuide(teacher))[:2]

    def shorter(rows: Tensor) -> tuple[Tensor, Tensor]:
        p, q, length = anchor_ends(anchors[rows], plan.space, scale)
        nodes, usable = solved(p, q, thorough=True)
        # If the flow finds nothing better, it is the field that was wrong.
        better = usable & (nodes[:, -1, -1] * scale < length * (1 - _BEATEN / 4))
        return rows[better], nodes[better]

    def new(index: int) -> Tensor:
        p, q = work.pairs("round", (number, index), sizes[index], settings.close_share or 0, 0.1)
        if has_remote_pairs:
            more = work.pairs("remote", (number, index), _MORE_DRAWS * sizes[index], 0, 1)
            rows = (_distances(work, teacher, *more) > _REMOTE * scale).nonzero()[: len(p) // 4, 0]
            p, q = (
                torch.cat([own[: len(own) - len(rows)], x[rows]])
                for own, x in zip((p, q), more, strict=True)
            )
        nodes, usable = solved(p, q, thorough=False)
        return nodes[usable]

    # Every rank takes the first one's choice, which rounding could make differ.
    beaten = work.ranks.gather(_beaten(work, teacher, anchors, max(first // 3, count // 20)))[0]
    groups, label = (
        beaten.split(work.sizes(len(beaten))) if len(beaten) else (),
        f"round {number + 1}",
    )
    mended = work.made(f"{label} repairs", list(map(len, groups)), lambda k: shorter(groups[k]))
    sizes = work.sizes(count)
    later = torch.cat([anchors, *work.made(f"{label} anchors", sizes, new)])
    for rows, nodes in mended:
        later[rows] = nodes
    return later, sum(len(rows) for rows, _ in mended)
