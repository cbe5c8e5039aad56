"""Choosing the settings that were left open, and building the untrained model."""

import copy
from typing import Any

import torch

from manifold_eikonal._errors import InputError
from manifold_eikonal.fields import (
    CUSTOM_NETWORK,
    Architecture,
    DistanceModel,
    Lift,
    NetworkFactory,
)
from manifold_eikonal.geometry import Manifold, Space, exact_derivatives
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
    detailed = led and bool(space.detail)
    width = 96 if not survey.smooth or space.dim > 8 else 64
    _choose(
        model,
        width=max(width, 32 * (space.dim // 12 + 2)),
        # A head of 64 answers cdist 1.4 times as fast, and more steps make up its accuracy.
        head_width=64 if led and not detailed else width,
        branches=1 if survey.smooth else 4,
        fourier_features=32 if detailed else 16 if led else 0,
        fourier_scale=2.0 if detailed else 0.7,
    )
    _choose(
        settings.sampler,
        batch_size=2048 if led else 512 if survey.smooth else 1024,
        close_share=0.5,
    )
    _choose(settings.anchors, tolerance=1e-6 if survey.smooth and not space.detail else 5e-4)
    steps = 7000 if led and not detailed else 6000
    if survey.smooth:
        steps = 200 if survey.flat else 2000 + 300 * min(space.dim, 10)
    # A costly function, such as a decoder, takes its share of the time from the steps.
    _choose(
        settings.trainer, max_steps=int(round(steps / (1 + min(survey.point_cost, 20) / 8), -2))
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
    settings: Settings, manifold: Manifold, survey: Survey, network: NetworkFactory | None = None
) -> DistanceModel:
    sizes = {name: value for name, value in vars(settings.model).items() if name != "loss"}
    if network is not None:
        sizes["network"] = CUSTOM_NETWORK
    architecture = Architecture(**sizes, single_point=settings.source is not None)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        model = DistanceModel(
            architecture,
            Lift.fitted(manifold, survey.scale, architecture.network == "modified_mlp"),
            network,
        )
    model.network.float()
    model.log_reach.data = model.log_reach.data.float()
    if survey.flat:
        model.start_flat()
    else:
        model.start_from(
            max(survey.ratio, 1.001) if manifold.has_immersion else survey.ratio,
            0.1 if model.space.detail else 3.0,
        )
    return model
