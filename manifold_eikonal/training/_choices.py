"""Choosing the settings that were left open, and building the untrained model."""

import copy
import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._errors import InputError
from manifold_eikonal._modes import exact_derivatives
from manifold_eikonal.fields import (
    CUSTOM_NETWORK,
    Architecture,
    DistanceModel,
    Lift,
    NetworkFactory,
)
from manifold_eikonal.geometry import Manifold, Space
from manifold_eikonal.training._settings import Settings
from manifold_eikonal.training._survey import Survey


def _choose(section: Any, **choices: Any) -> None:
    for name, value in choices.items():
        if getattr(section, name) is None:
            setattr(section, name, value)


def anchors_lead(space: Space, survey: Survey) -> bool:
    """Whether anchors can cover all pairs, and are needed, so that the residual only assists."""
    return not survey.smooth and space.searches_routes


def complete(given: Settings, space: Space, survey: Survey) -> Settings:
    """`given` with every None chosen, except the numbers of paths, which depend on their cost."""
    settings = copy.deepcopy(given)
    model, loss = settings.model, settings.model.loss
    easy_without = survey.flat or (survey.smooth and not space.searches_routes)
    if not (loss.anchor or loss.tangent):
        settings.anchors.count = 0
    elif easy_without and loss.residual != 0:
        _choose(settings.anchors, count=0)
    if settings.anchors.count == 0:
        loss.anchor = loss.tangent = 0.0
    led = anchors_lead(space, survey) and settings.anchors.count != 0
    _choose(loss, residual=0.004 if led else 1.0 if settings.anchors.count == 0 else 0.2)
    if not (loss.anchor or loss.tangent or loss.residual):
        raise InputError("Nothing is left to train on: give the anchors or the residual a weight.")
    if model.hubs and not (space.searches_routes and loss.anchor):
        raise InputError(
            "model.hubs needs anchors, and a graph, which exists up to three dimensions. "
            "Set model.hubs=0."
        )
    plain = model.upper_bound or not (led and loss.anchor)
    detailed, hubs = led and bool(space.detail), model.hubs != 0 and (bool(model.hubs) or not plain)
    # On a smooth surface the hubs set the error, and a larger network gains nothing.
    light = hubs and not detailed and space.dim <= 2
    width = 96 if not survey.smooth or space.dim > 8 else 64
    # With no graph, and no chord that comes close, the network has all of the distance to learn.
    unaided = not (space.searches_routes or survey.flat or (space.has_immersion and survey.smooth))
    width = 96 if unaided else width
    _choose(
        model,
        width=48
        if light
        else 64
        if hubs
        else max(128 if unaided else width, 32 * (space.dim // 12 + 2)),
        # Hubs take time from each query, and leave the network less to learn.
        depth=2 if hubs else 3,
        head_width=32 if hubs else 64 if led and not detailed else width,
        creases=4 if hubs else 8,
        branches=1 if survey.smooth else 4,
        fourier_features=32 if detailed and not hubs else 16 if led else 0,
        fourier_scale=2.0 if detailed and not hubs else 0.7,
        hub_features=24 if hubs and detailed else 0,
        close_pairs=not (survey.flat or model.upper_bound),
    )
    _choose(
        settings.sampler,
        batch_size=1536 if hubs else 2048 if led else 512 if survey.smooth else 1024,
        close_share=0.5,
    )
    _choose(
        settings.anchors,
        tolerance=1e-6 if survey.smooth and not space.detail else 2e-4 if hubs else 5e-4,
        close_share=0.5 if hubs else 0.0,
    )
    steps = 2000 if light else 3000 if hubs else 7000 if led and not detailed else 6000
    if survey.smooth:
        steps = 200 if survey.flat else 2000 + 300 * min(space.dim, 10)
    # A costly function, such as a decoder, takes its share of the time from the steps.
    _choose(
        settings.trainer, max_steps=int(round(steps / (1 + min(survey.point_cost, 20) / 8), -2))
    )
    # The table takes no longer to fill than a short run does, and grows for a long one.
    chosen = settings.trainer.max_steps or 0
    shorter, longer = min(1.0, chosen / 2000), min(4.0, max(1.0, chosen / steps))
    _choose(
        model,
        hubs=64 * math.ceil(12 * (shorter * longer) ** 0.5) if hubs else 0,
        hub_nodes=max(2500, int(51_000 * shorter * longer**0.25)),
    )
    if survey.flat and model.network == "shared_encoder" and not model.upper_bound:
        # It starts exact, and an adaptive optimiser would follow the rounding noise away.
        _choose(settings.optimizer, lr=1e-9)
    # A longer run is limited by noise rather than by progress, so its rate is lower.
    brisk = 1e-2 * min(1, 2000 / (settings.trainer.max_steps or 1)) ** (1 / 3)
    _choose(
        settings.optimizer,
        lr=brisk if settings.anchors.count != 0 and model.network == "shared_encoder" else 3e-3,
    )
    if settings.source is not None:
        if len(settings.source) != space.dim:
            raise InputError(f"source needs {space.dim} coordinates, not {len(settings.source)}.")
        space.points(settings.source, "source")
    if settings.sampler.curvature_share:
        space.require_smooth("curvature sampling")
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
        model = DistanceModel(
            architecture,
            Lift.fitted(manifold, survey.scale, typical, architecture.network == "modified_mlp"),
            network,
        )
    for part in filter(None, (model.network, model.gate)):
        part.float()
    model.log_reach.data = model.log_reach.data.float()
    if survey.flat:
        model.start_flat()
    else:
        model.start_from(
            max(survey.ratio, 1.001) if manifold.has_immersion else survey.ratio,
            0.1 if model.space.detail else 3.0,
        )
    return model
