"""A run's account of its own accuracy."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, warn
from manifold_eikonal.fields import (
    POOR_RELATIVE_L2,
    DistanceField,
    DistanceModel,
    bounds_of,
    covectors_at_ends,
    errors,
    errors_by_band,
    fitted_error_estimator,
    measured_margins,
    model_of,
    tight_bounds_of,
    triangle_violation_rate,
)
from manifold_eikonal.geodesics import truth_tolerance
from manifold_eikonal.geometry import Request, dot, pull_back, solve_small
from manifold_eikonal.training.planning import Plan
from manifold_eikonal.training.runs._second_opinion import challenged, warn_if_in_doubt
from manifold_eikonal.training.supervision import (
    HeldOut,
    Samples,
    draw_anchor_pairs,
    keyed_generator,
)

_FINAL_TRIPLES, _INTERIM_TRIPLES = 4096, 256
_GRADIENT_PAIRS = 200


def _bounds_scores(model: DistanceModel, pairs: HeldOut) -> dict[str, Any]:
    """Margins from every second pair, and how often they hold on the others."""
    scores = {"bounds_margins": measured_margins(model, *(part[::2] for part in pairs[:3]))}
    p, q, true = (part[1::2] for part in pairs[:3])
    lower, upper = bounds_of(model, p, q, scores)
    inside = (lower <= true * (1 + 1e-6)) & (true <= upper * (1 + 1e-6))
    return {**scores, "bounds_coverage": float(inside.double().mean()) if len(p) else None}


def _with_error_estimator(
    plan: Plan, anchors: Tensor, frozen: DistanceModel, pairs: HeldOut
) -> dict[str, Any]:
    """Fit the error estimator with every second held-out pair, and score it on the others."""
    generator = keyed_generator(plan.settings.seed, "doubt")
    count = min(40_000, 10**7 // plan.space.dim, 16 * len(anchors))
    from_start = plan.source is not None
    seen = draw_anchor_pairs(anchors, plan.space, plan.survey.scale, count, from_start, generator)[
        :3
    ]
    frozen.error_estimator = fitted_error_estimator(
        frozen, seen, tuple(part[::2] for part in pairs[:3])
    )
    p, q, true = (part[1::2] for part in pairs[:3])
    lower, upper = tight_bounds_of(frozen, p, q)
    return {"tight_bounds_coverage": float(((lower <= true) & (true <= upper)).double().mean())}


def _gradient_scores(plan: Plan, model: DistanceModel, p: Tensor, q: Tensor) -> dict[str, float]:
    """How far the gradient in q is from the true path's tangent, by the metric; and on what share
    of the pairs the box holds that path back."""
    space, scores = plan.space, dict[str, float]()
    geometry, exact = space.geometry, space.exact_distance
    if exact is None:
        tolerance = truth_tolerance(geometry, 1e-4)
        paths = space.solver.solve(p, q, Request(16, tolerance, 4, "cheap", for_gradients=True))
        true, usable = paths.covectors[:, -1], paths.converged & (paths.length > 0)
        scores["held_by_box"] = float((paths.wall >= 0).double().mean())
    else:
        length, true = pull_back(functools.partial(exact, p), q)
        usable = length > 0
    miss = geometry.tangent(q, covectors_at_ends(model, p, q, (False, True))[1][:, 1] - true)
    raised = (
        solve_small(geometry.metric(q), miss)
        if geometry.directed
        else geometry.raise_index(q, miss)
    )
    sizes = dot(raised, miss).abs().sqrt()
    if len(sizes := sizes[usable & sizes.isfinite()]):
        scores["median_gradient_error"] = float(sizes.median())
        scores["p99_gradient_error"] = float(sizes.quantile(0.99))
    return scores


@torch.no_grad()
def scored_field(
    plan: Plan,
    samples: Samples,
    model: DistanceModel,
    progress: dict[str, Any],
    second_opinion: bool,
) -> DistanceField:
    """A frozen copy of the model, with its errors on the held-out pairs and its `progress`."""
    manifold, every = plan.manifold, samples.all_held_out
    field = DistanceField(model, plan.source, {}, plan.coverage)
    p, q, true, converged, graph_length = (part[: len(samples.held_out)] for part in every)
    frozen, checks = model_of(field, p), dict[str, Any]()
    if second_opinion and plan.space.graph is None and not manifold.has_exact_distance:
        better, checks = challenged(plan, field, p, q, true)
        true.copy_(better)
    if second_opinion and frozen.hubs is not None and len(every.p) > 1:
        checks |= _with_error_estimator(plan, samples.anchors, frozen, every)
        twin = copy.copy(model)
        twin.error_estimator = frozen.error_estimator
        field = DistanceField(twin, plan.source, {}, plan.coverage)
    if second_opinion:
        # A short run affords few, and so does a space whose paths are expensive.
        few = slice(min(int(_GRADIENT_PAIRS * plan.kind.anchors), max(2, progress["steps"] // 2)))
        checks |= _gradient_scores(plan, frozen, p[few], q[few])
    predicted = frozen(every.p, every.q)
    triples = _FINAL_TRIPLES if second_opinion else _INTERIM_TRIPLES
    field.metrics = {
        **errors(predicted[: len(p)], true),
        "bands": errors_by_band(predicted, every.distance, plan.survey.scale),
        **_bounds_scores(frozen, every),
        "triangle_violation_rate": triangle_violation_rate(frozen, plan.draw_typical, triples)
        if plan.source is None
        else None,
        "truth": "closed form" if manifold.has_exact_distance else "solver",
        "truth_converged": float(converged.mean()),
        "graph_disagreement": None
        if graph_length.isnan().any()
        else errors(graph_length, true)["relative_l2"],
        "pairs": len(p),
        **checks,
        **{k: v for k, v in manifold.facts.items() if k.startswith("halves_")},
        "hubs": 0
        if model.hubs is None
        else model.hubs.record["table"].shape[1] // (1 + manifold.directed),
        **progress,
        "overrides": plan.named_overrides,
    }
    return field


def summary(metrics: dict[str, Any]) -> str:
    rows = [
        ("relative L2", "relative_l2", ".2e"),
        ("median relative error", "median_relative_error", ".2e"),
        ("99th percentile", "p99_relative_error", ".2e"),
        ("worst relative error", "max_relative_error", ".2e"),
        ("bias", "bias", "+.2e"),
        ("median gradient error", "median_gradient_error", ".2e"),
        ("  99th percentile", "p99_gradient_error", ".2e"),
        ("held back by the box", "held_by_box", ".1%"),
        ("triangle violations", "triangle_violation_rate", ".2%"),
        ("truth against the graph", "graph_disagreement", ".2e"),
        ("one half against another", "halves_disagreement", ".2e"),
        ("truth beaten by the flow", "truth_beaten_share", ".1%"),
        ("  at most by", "truth_beaten_most", ".1%"),
    ]
    lines = [
        f"  {name:<25}{metrics[key]:{form}}"
        for name, key, form in rows
        if metrics.get(key) is not None
    ]
    title = f"Error on {metrics['pairs']} held-out pairs, against the {metrics['truth']}:"
    lines.append(f"  {'by distance, with close pairs':<32}pairs      mean      99th     worst")
    for band in metrics["bands"]:
        span = f"{band['from']:.3g} to {band['to']:.3g}"
        scores = "".join(f"{band[name]:10.1e}" for name in ("mean", "p99", "max"))
        lines.append(f"    {span:<28}{band['pairs']:7}{scores}")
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
    warn_if_in_doubt(metrics)
