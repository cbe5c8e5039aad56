"""Above three dimensions the truth is only the best route found, so the flow may beat it."""

from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, warn
from manifold_eikonal.fields import DistanceField, ModelGuide, model_of
from manifold_eikonal.geodesics import paths_at_once, truth_tolerance
from manifold_eikonal.geometry import Request
from manifold_eikonal.training.planning import Plan

_TOLERANCE = 1e-5
# A route that is shorter by this share is another route, and not the same one better measured.
_CLEARLY = 0.01
# Where the survey saw one route for each pair, this many pairs are enough to check it.
_FEW_PAIRS = 128
_DOUBTFUL_SHARE = 0.05


def challenged(
    plan: Plan, field: DistanceField, p: Tensor, q: Tensor, true: Tensor
) -> tuple[Tensor, dict[str, Any]]:
    """The shorter of each `true` length and the flow's, and how often and far the flow won."""
    guide, better = ModelGuide(model_of(field, p.float())), true.clone()
    count = min(len(p), _FEW_PAIRS) if plan.survey.smooth else len(p)
    geometry = plan.space.geometry
    tolerance = truth_tolerance(geometry, _TOLERANCE)
    for rows in torch.arange(count).split(paths_at_once(geometry, p.device)):
        paths = plan.space.solver.solve(p[rows], q[rows], Request(1, tolerance, 2, "cheap", guide))
        wins = paths.converged & (paths.length < true[rows] * (1 - max(2 * tolerance, 1e-3)))
        better[rows[wins]] = paths.length[wins]
    excess = (true / better - 1)[:count]
    return better, {
        "truth_beaten_share": float((excess > _CLEARLY).double().mean()),
        "truth_beaten_mean": float(excess.mean()),
        "truth_beaten_most": float(excess.max()),
    }


def warn_if_in_doubt(metrics: dict[str, Any]) -> None:
    if metrics.get("truth_beaten_share", 0) > _DOUBTFUL_SHARE:
        warn(
            f"The truth is in doubt: the field's flow beat the solver's search on "
            f"{metrics['truth_beaten_share']:.0%} of the held-out pairs, by up to "
            f"{metrics['truth_beaten_most']:.0%}. Still shorter routes may exist, so the real "
            "error may be higher than reported. Check some pairs with shortest_path(starts=48).",
            AccuracyWarning,
        )
