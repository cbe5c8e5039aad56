"""A manifold with its completed settings: what the module and the datamodule share."""

import time
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal.geometry import Manifold, Sampler, exact_derivatives, space_of
from manifold_eikonal.training._choices import build_model, complete
from manifold_eikonal.training._config import (
    checked_overrides,
    compose_config,
    labels_of,
    settings_of,
)
from manifold_eikonal.training._samples import Samples
from manifold_eikonal.training._settings import Settings
from manifold_eikonal.training._survey import Survey, survey_manifold


class Draft(NamedTuple):
    """Settings that Hydra has composed or, with their `survey`, that a run has completed and saved.

    `labels` are the overrides that tell this run from others in a sweep.
    """

    settings: Settings
    labels: dict[str, str]
    survey: Survey | None = None


class Plan:
    """The settings for learning `manifold`, with every open one chosen from a survey of it.

    `overrides` are those of `train.py`. `manifold`, `max_steps`, `batch_size`, `n_features` and
    `settings` are for users; the other attributes serve the run.

    >>> import manifold_eikonal as me
    >>> Plan(me.Hypersphere(2), ["trainer.max_steps=50"]).max_steps
    50
    """

    @exact_derivatives
    @torch.no_grad()
    def __init__(
        self,
        manifold: Manifold,
        overrides: Sequence[str] | str = (),
        *,
        _draft: Draft | None = None,
    ) -> None:
        self.started = time.monotonic()
        self.manifold, self.space = manifold, space_of(manifold)
        if _draft is None:
            words = checked_overrides(overrides)
            _draft = Draft(settings_of(compose_config(words)), labels_of(words))
        self.labels = _draft.labels
        self.survey = _draft.survey or survey_manifold(manifold)
        self.settings = _draft.settings
        if _draft.survey is None:
            self.settings = complete(_draft.settings, self.space, self.survey)
        self.draw: Sampler = self.space.draw
        self.samples = Samples()

    @property
    def source(self) -> Tensor | None:
        given = self.settings.source
        return None if given is None else torch.tensor(given, dtype=torch.float64)

    @property
    def max_steps(self) -> int:
        return self.settings.trainer.max_steps or 0

    @property
    def batch_size(self) -> int:
        return self.settings.sampler.batch_size or 0

    @cached_property
    def n_features(self) -> int:
        """How many numbers describe a point to a network."""
        return build_model(self.settings, self.manifold, self.survey).lift.size
