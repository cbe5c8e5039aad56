"""A new run that trains on from an earlier one: `init_from`."""

from dataclasses import replace
from pathlib import Path

import yaml

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io import interpreting
from manifold_eikonal.spaces import rebuild
from manifold_eikonal.training.planning import Draft, Plan, Survey, complete, read_settings
from manifold_eikonal.training.runs._run import Run, Start, require_own_code, run_record

# The weights and the samples depend on these.
_KEPT = ("recipe", "model", "anchors", "source", "points", "evaluation.pairs")
# A full rate would undo more than a short run could learn again.
_SHARE_OF_RATE = 0.4


def _require_kept(given: dict[str, str], saved: dict[str, str]) -> None:
    for key, value in given.items():
        is_kept = key.startswith(_KEPT) and not key.startswith("model.loss.")
        if is_kept and saved.get(key) != value:
            raise InputError(
                f"A run keeps the model, the anchors and the held-out pairs of its init_from, so "
                f"{key} cannot change. Leave it out, or start afresh."
            )


def continued_run(
    earlier: Path, asked: Draft, manifold: Manifold | None, folder: Path | None
) -> Run:
    """With the `earlier` run's model and samples, and the other settings as they are `asked`."""
    record, given = run_record(earlier), asked.settings
    _require_kept(asked.named_overrides, record["labels"])
    require_own_code(record, asked.code, ["network"])
    with interpreting(earlier / "checkpoints"):
        saved, survey = read_settings(record["settings"]), Survey(**record["survey"])
        manifold = rebuild(record["manifold"], manifold)
    losses = [key.removeprefix("model.loss.") for key in asked.named_overrides]
    loss = replace(
        saved.model.loss, **{k: v for k, v in vars(given.model.loss).items() if k in losses}
    )
    settings = replace(
        given,
        recipe=saved.recipe or "small",
        source=saved.source,
        model=replace(saved.model, loss=loss, shape_features=saved.model.shape_features or 0),
        anchors=saved.anchors,
        evaluation=replace(given.evaluation, pairs=saved.evaluation.pairs),
    )
    settings = complete(settings, space_of(manifold), survey, record["points"] is not None)
    if given.optimizer.lr is None and settings.optimizer.lr is not None:
        slower = replace(settings.optimizer, lr=_SHARE_OF_RATE * settings.optimizer.lr)
        settings = replace(settings, optimizer=slower)
    draft = asked._replace(settings=settings, survey=survey)
    plan = Plan(manifold, points=record["points"], _draft=draft)
    described = earlier / "config.yaml"
    arguments = yaml.safe_load(described.read_text())["manifold"] if described.exists() else {}
    arguments = arguments if isinstance(arguments, dict) else {}
    return Run(plan, folder, arguments=arguments, asked=given, start=Start.of(earlier, plan))
