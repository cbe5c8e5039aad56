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
from manifold_eikonal.training._run import Run


@torch.no_grad()
def scored_field(run: Run, model: DistanceModel, step: int) -> DistanceField:
    """A frozen copy of the model, with its errors on the held-out pairs."""
    assert run.held_out is not None and run.anchors is not None
    manifold, field = run.manifold, DistanceField(model, run.source, {})
    p, q, true, converged = run.held_out.split([manifold.dim, manifold.dim, 1, 1], 1)
    field.metrics = {
        **errors(field.distance(p, q), true[:, 0]),
        "triangle_violation_rate": triangle_violation_rate(field.distance, run.space)
        if run.source is None
        else None,
        "truth": "closed form" if manifold.has_exact_distance else "solver",
        "truth_converged": float(converged.mean()),
        "pairs": len(p),
        "anchors": len(run.anchors),
        "steps": step,
        "finished": step >= run.max_steps,
        "seconds": round(time.monotonic() - run.started, 1),
        "overrides": run.labels,
    }
    return field


def summary(metrics: dict[str, Any]) -> str:
    violations = metrics["triangle_violation_rate"]
    return (
        f"Error on {metrics['pairs']} held-out pairs, against the {metrics['truth']}:\n"
        f"  relative L2            {metrics['relative_l2']:.2e}\n"
        f"  median relative error  {metrics['median_relative_error']:.2e}\n"
        f"  worst relative error   {metrics['max_relative_error']:.2e}\n"
        f"  bias                   {metrics['bias']:+.2e}"
    ) + ("" if violations is None else f"\n  triangle violations    {violations:.2%}")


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
