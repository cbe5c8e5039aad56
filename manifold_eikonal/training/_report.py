"""A run's account of its own accuracy."""

import time
from typing import Any

import torch

from manifold_eikonal._errors import AccuracyWarning, warn
from manifold_eikonal.fields import (
    POOR_RELATIVE_L2,
    DistanceField,
    DistanceModel,
    errors,
    triangle_violation_rate,
)
from manifold_eikonal.training._plan import Plan
from manifold_eikonal.training._samples import split_held_out


@torch.no_grad()
def scored_field(plan: Plan, model: DistanceModel, step: int, total: int) -> DistanceField:
    """A frozen copy of the model, with its errors on the held-out pairs."""
    assert plan.samples.held_out is not None and plan.samples.anchors is not None
    manifold, field = plan.manifold, DistanceField(model, plan.source, {})
    p, q, true, converged, opinion = split_held_out(plan.samples.held_out)
    field.metrics = {
        **errors(field.distance(p, q), true),
        "triangle_violation_rate": triangle_violation_rate(field.distance, plan.space)
        if plan.source is None
        else None,
        "truth": "closed form" if manifold.has_exact_distance else "solver",
        "truth_converged": float(converged.mean()),
        "graph_disagreement": None
        if opinion.isnan().any()
        else errors(opinion, true)["relative_l2"],
        "pairs": len(p),
        "anchors": len(plan.samples.anchors),
        "steps": step,
        "finished": step >= total,
        "seconds": round(time.monotonic() - plan.started, 1),
        "overrides": plan.labels,
    }
    return field


def summary(metrics: dict[str, Any]) -> str:
    rows = [
        ("relative L2", "relative_l2", ".2e"),
        ("median relative error", "median_relative_error", ".2e"),
        ("worst relative error", "max_relative_error", ".2e"),
        ("bias", "bias", "+.2e"),
        ("triangle violations", "triangle_violation_rate", ".2%"),
        ("truth against the graph", "graph_disagreement", ".2e"),
    ]
    lines = [
        f"  {name:<25}{metrics[key]:{form}}" for name, key, form in rows if metrics[key] is not None
    ]
    title = f"Error on {metrics['pairs']} held-out pairs, against the {metrics['truth']}:"
    return "\n".join([title, *lines])


def warn_if_poor(metrics: dict[str, Any]) -> None:
    if not metrics["relative_l2"] <= POOR_RELATIVE_L2:
        warn(
            f"This field is poor: its distances are off by {metrics['relative_l2']:.1%} "
            f"(relative L2), and the worst by {metrics['max_relative_error']:.0%}. Train the "
            "default model for longer (trainer.max_steps), or query with refine=True.",
            AccuracyWarning,
        )
    if metrics["truth_converged"] < 0.9:
        warn(
            f"The solver converged on only {metrics['truth_converged']:.0%} of the held-out "
            "pairs, so the reported error is itself uncertain. Smooth the finest detail.",
            AccuracyWarning,
        )
