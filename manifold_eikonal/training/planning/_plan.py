"""A manifold with its completed settings: what the module and the datamodule share."""

import copy
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, built_once, exact_derivatives
from manifold_eikonal.fields import Coverage
from manifold_eikonal.geometry import MAX_DIMENSION, ArrayLike, Manifold, Sampler, Space, space_of
from manifold_eikonal.training.planning._choices import build_model, complete
from manifold_eikonal.training.planning._composing import (
    checked_overrides,
    code_of,
    compose_config,
    overrides_by_key,
    points_of,
    settings_of,
)
from manifold_eikonal.training.planning._own_code import OwnCode
from manifold_eikonal.training.planning._regimes import kind_of, void_share
from manifold_eikonal.training.planning._settings import Settings
from manifold_eikonal.training.planning._survey import Survey, survey_manifold


class Draft(NamedTuple):
    """Settings that Hydra has composed or, with their `survey`, that a run has completed and saved.

    `named_overrides` are the overrides that tell this run from others in a sweep.
    """

    settings: Settings
    named_overrides: dict[str, str]
    survey: Survey | None = None
    code: OwnCode = OwnCode()


def _require_trainable(space: Space) -> None:
    if space.factors:
        raise InputError(
            "A product has a field for each factor. Use fit, or plan each of .factors."
        )
    if space.closed_forms.log is not None and space.dim > MAX_DIMENSION:
        raise InputError(
            f"A field takes matrices of up to {MAX_DIMENSION} entries, and these have {space.dim}. "
            "None is needed: exact_distance, shortest_path and the statistics use closed forms."
        )


class Plan:
    """The settings for learning a manifold, with every open one chosen from a survey of it.

    `EikonalModule` and `EikonalDataModule` share a plan, which never changes once it is made.

    Parameters
    ----------
    manifold : Manifold
        The space.
    overrides : str or sequence of str
        Those of `train.py`, such as "trainer.max_steps=500".
    points : array_like (n, dim), optional
        Data around which all training and scoring is done.

    Attributes
    ----------
    manifold : Manifold
        The space.
    settings : object
        The completed config, as nested attributes such as `settings.model.width`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> from manifold_eikonal.training import Plan
    >>> Plan(me.Hypersphere(2), ["model.width=32"]).settings.model.width
    32
    """

    @exact_derivatives
    @torch.no_grad()
    def __init__(
        self,
        manifold: Manifold,
        overrides: Sequence[str] | str = (),
        *,
        points: ArrayLike = None,
        _draft: Draft | None = None,
    ) -> None:
        self.started = time.monotonic()
        self.manifold, space = manifold, space_of(manifold)
        if _draft is None:
            words = checked_overrides(overrides)
            config = compose_config(words)
            _draft = Draft(settings_of(config), overrides_by_key(words), code=code_of(config))
            points = points_of(config, manifold, points)
        _require_trainable(space)
        points = space.data if points is None else points
        self.coverage = None if points is None else Coverage(space, points)
        # Scores are taken where most queries lie, but training must reach all that is covered.
        self.draw_typical: Sampler = (self.coverage or space.even or space.points).draw
        self.void_share = 0.0 if self.coverage is None else void_share(space)
        self.draw = self.coverage.mixed(self.void_share) if self.coverage else self.draw_typical
        self.space = space if self.coverage is None else replace(space, solver=self.coverage.solver)
        self.kind = kind_of(space)
        self.typical_points = (
            self.space.points.spread(4096)
            if self.coverage is None and space.even is None
            else self.draw_typical(4096, torch.Generator().manual_seed(0))
        )
        self.named_overrides, self.code = _draft.named_overrides, _draft.code
        self.survey = _draft.survey or survey_manifold(
            manifold, self.draw_typical, self.typical_points
        )
        self.settings = (
            complete(_draft.settings, self.space, self.survey, self.coverage is not None)
            if _draft.survey is None
            else _draft.settings
        )

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"A plan never changes. Make another for a different {name}.")
        super().__setattr__(name, value)

    @property
    def source(self) -> Tensor | None:
        """The point of a single-point field.

        Returns
        -------
        Tensor (dim,), or None
            None for a field of all pairs.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import Plan
        >>> Plan(me.Euclidean(2), ["source=[0,1]"]).source.tolist()
        [0.0, 1.0]
        """
        given = self.settings.source
        return None if given is None else torch.tensor(given, dtype=torch.float64)

    @property
    def max_steps(self) -> int:
        """The number of steps that the run is planned for.

        Returns
        -------
        int
            `trainer.max_steps`, as given or chosen.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> plan.max_steps
        2
        """
        return self.settings.trainer.max_steps or 0

    @property
    def batch_size(self) -> int:
        """The number of pairs in a step, over all ranks.

        Returns
        -------
        int
            `sampler.batch_size`, as given or chosen.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> plan.batch_size
        512
        """
        return self.settings.sampler.batch_size or 0

    @built_once
    def n_features(self) -> int:
        """How many numbers describe a point to a network.

        Returns
        -------
        int
            What a `network` of one's own is built for.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> plan.n_features
        2
        """
        return build_model(self.settings, self.manifold, self.survey, self.typical_points).inputs


def with_sampler(plan: Plan, draw: Sampler) -> Plan:
    """The same plan for a run whose points all come from `draw`."""
    twin = copy.copy(plan)
    vars(twin).update(draw=draw, draw_typical=draw, void_share=0.0)
    return twin
