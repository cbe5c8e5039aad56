"""Choosing a run's early exit, and finding the pairs that it leaves to the network."""

import torch
from torch import Tensor

from manifold_eikonal.fields import Hubs, chosen_early_exit
from manifold_eikonal.geometry import draw_joined_pairs
from manifold_eikonal.training.planning import Plan
from manifold_eikonal.training.supervision._anchors import draw_anchor_pairs
from manifold_eikonal.training.supervision._samplers import keyed_generator, pulled_towards
from manifold_eikonal.training.supervision._samples import Samples

_PAIRS_PER_ANCHOR = 16
_CANDIDATES = 16
# A candidate goes this share of the way between two random points, or up to all of it.
_SHORTENED = 0.15
# A wider relative gap between the bounds makes a pair no likelier.
_WIDE = 0.1


def may_exit_early(plan: Plan) -> bool:
    is_wanted = bool(plan.settings.model.early_exit) and plan.settings.anchors.rounds == 1
    return is_wanted and plan.kind.exits_early_up_to > 0


def _bounds(plan: Plan, hubs: Hubs, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """Upper and lower `(n,)`, in typical distances. On an immersion the chord counts too."""
    space = plan.space
    ends = space.points.canonical(torch.stack([p, q], 1))
    upper, lower = hubs.bounds_of_ends(hubs.locate(ends, torch.float32))
    if space.geometry.has_immersion:
        chord = space.geometry.immerse(ends).diff(dim=1)[:, 0].norm(dim=1)
        lower = lower.maximum(chord / plan.survey.scale)
    return upper.double(), lower.double()


def with_early_exit(plan: Plan, hubs: Hubs, anchors: Tensor) -> Hubs:
    """The hubs with the one that suits these `anchors`, which join random pairs, if any does."""
    scale, generator = plan.survey.scale, keyed_generator(plan.settings.seed, "exit")
    count, from_start = _PAIRS_PER_ANCHOR * len(anchors), plan.source is not None
    p, q, true = draw_anchor_pairs(anchors, plan.space, scale, count, from_start, generator)[:3]
    upper, lower = _bounds(plan, hubs, p, q)
    early_exit = chosen_early_exit(upper, lower, true / scale, plan.kind.tight, plan.kind.least_far)
    return hubs.with_record(early_exit=early_exit and early_exit._asdict())


def network_pairs(
    plan: Plan, hubs: Hubs, close_radius: float, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Pairs `(count, dim)` that need the network: the wider their bounds, the likelier."""
    space, early_exit = plan.space, hubs.early_exit
    assert early_exit is not None
    p, q = draw_joined_pairs(space.points, plan.draw, _CANDIDATES * count, generator, plan.source)
    share = _SHORTENED ** torch.rand(len(p), 1, generator=generator, dtype=q.dtype).square()
    q = pulled_towards(space, p, q, share)
    upper, lower = _bounds(plan, hubs, p, q)
    gap = ((upper - lower) / upper).nan_to_num(0).clamp(0, _WIDE)
    is_close = space.close_pairs.separation(p, q) < close_radius / 2
    odds = early_exit(upper, lower)[1] * gap**0.25 * ~is_close + 1e-9
    chosen = torch.multinomial(odds, min(count, len(p)), generator=generator)
    return p[chosen], q[chosen]


def network_labels(samples: Samples) -> Tensor | None:
    """The labels that are too short for the hubs to answer alone."""
    labels, early_exit = samples.labels, None if samples.hubs is None else samples.hubs.early_exit
    if labels is None or early_exit is None:
        return labels
    is_near = labels[:, -1] < early_exit.far
    return labels[is_near] if is_near.any() else labels
