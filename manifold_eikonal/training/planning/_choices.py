"""Choosing the settings that were left open, and building the untrained model."""

import dataclasses
import math
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, exact_derivatives
from manifold_eikonal.fields import (
    CUSTOM_NETWORK,
    Architecture,
    DistanceModel,
    Lift,
    NetworkFactory,
)
from manifold_eikonal.geometry import Manifold, Space, smooth_connection
from manifold_eikonal.training.planning._regimes import Regime, kind_of, recipe_of, regime_of
from manifold_eikonal.training.planning._settings import (
    AnchorSettings,
    LossSettings,
    ModelSettings,
    OptimizerSettings,
    SamplerSettings,
    Settings,
    TrainerSettings,
)
from manifold_eikonal.training.planning._survey import Survey

Section = TypeVar(
    "Section",
    AnchorSettings,
    LossSettings,
    ModelSettings,
    OptimizerSettings,
    SamplerSettings,
    TrainerSettings,
)


def _chosen(section: Section, **choices: Any) -> Section:
    """With the `choices` for those of its settings that are open."""
    return replace(section, **{k: v for k, v in choices.items() if getattr(section, k) is None})


def _losses_and_anchors(settings: Settings, regime: Regime) -> tuple[LossSettings, AnchorSettings]:
    loss, anchors = settings.model.loss, settings.anchors
    if not regime.anchors and loss.residual != 0:
        anchors = _chosen(anchors, count=0)
    if anchors.count == 0:
        loss = _chosen(replace(loss, anchor=0.0, tangent=0.0), residual=1.0)
        anchors = replace(anchors, rounds=1)
    loss = _chosen(
        loss, tangent=regime.tangent, residual=regime.residual, shortfall=regime.shortfall
    )
    if not (loss.anchor or loss.tangent or loss.residual):
        raise InputError("Nothing is left to train on: give the anchors or the residual a weight.")
    anchors = _chosen(anchors, tolerance=regime.tolerance, close_share=regime.close_anchors)
    return loss, _chosen(
        anchors,
        count=regime.anchor_count,
        rounds=regime.rounds,
        growth=regime.growth,
        routes=regime.routes,
    )


def _model(
    model: ModelSettings, regime: Regime, space: Space, survey: Survey, steps: int
) -> ModelSettings:
    if model.hubs and (space.graph is None or not model.loss.anchor):
        raise InputError(
            "model.hubs needs anchors, and a graph, which exists up to three dimensions. "
            "Set model.hubs=0."
        )
    sizes = ["depth", "head_width", "head_depth", "branches", "creases"]
    sizes += ["fourier_features", "fourier_scale", "hub_features", "shape_features"]
    # The table takes no longer to fill than a short run does, and grows for a long one.
    shorter, longer = min(1.0, steps / 2000), min(4.0, max(1.0, steps / regime.steps))
    return _chosen(
        model,
        **{name: getattr(regime, name) for name in sizes},
        width=regime.width if regime.hubs else max(regime.width, 32 * (space.dim // 12 + 2)),
        cone=survey.round,
        close_pairs=not (survey.flat or model.upper_bound),
        hubs=regime.hubs * 64 * math.ceil(regime.hub_count / 64 * (shorter * longer) ** 0.5),
        early_exit=steps <= kind_of(space).exits_early_up_to * regime.steps,
        hub_nodes=max(2500, int(regime.hub_nodes * shorter * longer**0.25)),
    )


def _learning_rate(settings: Settings, regime: Regime, survey: Survey, steps: int) -> float:
    if settings.model.network != "shared_encoder":
        return 3e-3
    if survey.flat and not settings.model.upper_bound:
        # It starts exact, and an adaptive optimiser would follow the rounding noise away.
        return 1e-9
    if settings.anchors.count == 0 and not survey.smooth:
        return 3e-3
    # A longer run is limited by noise rather than by progress, so its rate is lower.
    return float(regime.learning_rate * min(1, 2000 / steps) ** (1 / 3))


def complete(given: Settings, space: Space, survey: Survey, around_data: bool = False) -> Settings:
    """`given` with every None chosen, except the numbers of paths, which depend on their cost."""
    settings = given
    if not given.model.loss.anchor and given.model.loss.tangent == 0:
        settings = replace(given, anchors=replace(given.anchors, count=0))
    settings = replace(settings, recipe=recipe_of(space, survey, settings, around_data))
    regime = regime_of(space, survey, settings, around_data)
    # On a CPU a costly function, such as a decoder, takes its share of the time from the steps.
    cost = min(survey.point_cost, 20) * (settings.recipe == "small")
    steps = given.trainer.max_steps or int(round(regime.steps / (1 + cost / 8), -2))
    # Whoever names the number of steps gets them all, and so does a run in rounds.
    open_ended = given.trainer.max_steps is None and (given.anchors.rounds or 1) == 1
    loss, anchors = _losses_and_anchors(settings, regime)
    settings = replace(
        settings,
        anchors=anchors,
        model=_model(replace(given.model, loss=loss), regime, space, survey, steps),
        sampler=_chosen(given.sampler, batch_size=regime.batch_size, close_share=0.5),
        trainer=_chosen(given.trainer, max_steps=steps, patience=regime.patience * open_ended),
    )
    rate = _learning_rate(settings, regime, survey, steps)
    settings = replace(settings, optimizer=_chosen(given.optimizer, lr=rate))
    if settings.source is not None:
        if len(settings.source) != space.dim:
            raise InputError(f"source needs {space.dim} coordinates, not {len(settings.source)}.")
        space.points.checked(settings.source, "source")
    if settings.sampler.curvature_share:
        smooth_connection(space.geometry, "curvature sampling")
    return settings


@exact_derivatives
def build_model(
    settings: Settings,
    manifold: Manifold,
    survey: Survey,
    typical: Tensor,
    network: NetworkFactory | None = None,
) -> DistanceModel:
    given = vars(settings.model)
    sizes = {
        part.name: given[part.name]
        for part in dataclasses.fields(Architecture)
        if part.name in given
    }
    if network is not None:
        sizes["network"] = CUSTOM_NETWORK
    architecture = Architecture(
        **sizes, single_point=settings.source is not None, gated=bool(given["hubs"])
    )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        need_chart, room = architecture.network == "modified_mlp", given["shape_features"] or 0
        lift = Lift.fitted(manifold, survey.scale, typical, need_chart, room)
        model = DistanceModel(architecture, lift, network)
    for part in filter(None, (model.network, model.gate)):
        part.float()
    model.log_reach.data = model.log_reach.data.float()
    if survey.flat:
        model.start_from(ratio=1.0, reach=1e4, is_flat=True)
    else:
        ratio = max(survey.ratio, 1.001) if model.ansatz.is_above_chord else survey.ratio
        model.start_from(ratio, kind_of(model.space).reach, is_flat=False)
    return model
