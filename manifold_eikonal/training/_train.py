"""One run from start to finish."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from manifold_eikonal._core import (
    InputError,
    PathLike,
    exact_derivatives,
    say,
    uncollected,
)
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geometry import ArrayLike, Manifold, space_of
from manifold_eikonal.io import load
from manifold_eikonal.spaces import Product, shown_facts
from manifold_eikonal.training._products import holds_factors, trained_product
from manifold_eikonal.training.cluster import (
    NOTICE,
    is_first_rank,
    launched_by_others,
    require_matching_tasks,
    was_requeued,
)
from manifold_eikonal.training.planning import (
    EXTRA_GROUPS,
    Draft,
    Plan,
    Settings,
    checked_overrides,
    code_of,
    compose_config,
    flattened,
    manifold_of,
    overrides_by_key,
    points_of,
    restore_extras,
    settings_of,
    wants_several_ranks,
)
from manifold_eikonal.training.runs import (
    Run,
    continued_run,
    holds_run,
    require_unused,
    run_record,
)

_HARDWARE = ("accelerator", "devices", "num_nodes", "strategy")
_FREE_ON_RESUME = (
    *_HARDWARE,
    "max_time",
    "compile",
    "checkpoint_every_n_steps",
    "log_every_n_steps",
    "enable_progress_bar",
)


def _require_launcher(settings: Settings, refusal: str | None, from_command: bool) -> None:
    """Lightning starts further ranks by running the command again, which suits one run only."""
    if wants_several_ranks(settings.trainer):
        if refusal and not launched_by_others():
            raise InputError(refusal)
    elif from_command:
        # A script may give each task a run of its own, but a command is the same in all.
        require_matching_tasks(1, 1)
        if "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1":
            raise InputError(
                "torchrun started several ranks, and each would make the same run. Add trainer=ddp "
                f"(or ddp_cpu) trainer.devices={os.environ.get('LOCAL_WORLD_SIZE')}."
            )


def _is_free(key: str) -> bool:
    """Whether an override may differ between two sittings of a run."""
    name = key.removeprefix("trainer.")
    return name in ("trainer", *_FREE_ON_RESUME) or key.split(".")[0] in EXTRA_GROUPS


def _record_of_this_run(
    folder: Path, named_overrides: dict[str, str], asked: Settings
) -> dict[str, Any] | None:
    """The record of the run in `folder`, if these overrides started it."""
    if not holds_run(folder):
        return None
    record = run_record(folder)
    saved = record["labels"]
    same = all(
        _is_free(key) or saved.get(key) == named_overrides.get(key)
        for key in {*saved, *named_overrides}
    )
    # A config's file may have changed meanwhile.
    now = flattened(asked)
    before = flattened(record.get("asked") or asked)
    same &= all(_is_free(key) or now.get(key) == value for key, value in before.items())
    return record if same else None


def _reopened(
    folder: Path,
    record: dict[str, Any],
    config: DictConfig,
    named_overrides: dict[str, str],
    manifold: Manifold | None,
) -> Run:
    given = settings_of(config).trainer
    if manifold is None and any(key.split(".")[0] == "manifold" for key in named_overrides):
        manifold = manifold_of(config)
    # A time limit belongs to one sitting.
    changed = ["max_time", *(_HARDWARE if "trainer" in named_overrides else ())]
    changed += [name for name in _FREE_ON_RESUME if f"trainer.{name}" in named_overrides]
    run = Run.reopen(
        folder,
        record,
        manifold,
        code_of(config),
        **{name: getattr(given, name) for name in changed},
    )
    for key, value in named_overrides.items():
        names_the_run = key.split(".")[0] in ("resume", "manifold")
        if not (names_the_run or _is_free(key) or run.plan.named_overrides.get(key) == value):
            raise InputError(
                f"A resumed run keeps its saved settings, so {key} cannot change. Only the "
                "devices, compile, max_time, the logging and the callbacks can; otherwise start a "
                "new run."
            )
    restore_extras(config, named_overrides, run.plan.named_overrides)
    return run


def _introduce(manifold: Manifold, settings: Settings) -> None:
    if settings.trainer.enable_progress_bar and is_first_rank():
        facts = (
            f"  {name.replace('_', ' ')}: {value}"
            for name, value in shown_facts(manifold.facts).items()
        )
        say("\n".join([f"Surveying {repr(manifold)[1:-1]}", *facts]))


def _new_manifold(config: DictConfig, named_overrides: dict[str, str]) -> Manifold | None:
    """That of the config, or None if it is to be init_from's."""
    is_named = any(key.split(".")[0] == "manifold" for key in named_overrides)
    return manifold_of(config) if is_named or config.get("init_from") is None else None


def _require_startable(
    config: DictConfig, named_overrides: dict[str, str], folder: Path | None
) -> None:
    limit = config.trainer.max_time
    if isinstance(limit, int) and limit >= 60**3 and "trainer.max_time" not in named_overrides:
        raise InputError(
            f"trainer.max_time is {limit}, as YAML also reads DD:HH:MM:SS, in base 60. Put it in "
            "quotation marks."
        )
    if folder is not None and is_first_rank():
        require_unused(folder)


def _started(
    config: DictConfig,
    draft: Draft,
    manifold: Manifold | None,
    folder: Path | None,
    points: ArrayLike,
    arguments: Any,
) -> Run:
    if manifold is None or config.get("init_from") is not None:
        if points is not None:
            raise InputError("A run keeps the points of its init_from. Leave out points=.")
        return continued_run(Path(str(config.init_from)).expanduser(), draft, manifold, folder)
    _introduce(manifold, draft.settings)
    plan = Plan(manifold, points=points_of(config, manifold, points), _draft=draft)
    return Run(plan, folder, arguments=arguments, asked=draft.settings)


def _product(
    product: Manifold | None,
    config: DictConfig,
    overrides: Sequence[str],
    folder: Path | None,
    ddp_refusal: str | None,
    points: ArrayLike,
) -> DistanceField:
    """A factor's folder that holds this very run is resumed, and any other is refused."""
    kept = [word for word in overrides if not word.startswith("resume=")]
    if not isinstance(product, Product):
        raise InputError(
            f"{folder} holds a product's run. To resume it, give its manifold and its overrides "
            "again beside resume=."
        )

    def alone(own: DictConfig, at: Path | None, factor: Manifold, x: Any) -> DistanceField:
        return train(own, kept, at, factor, ddp_refusal, x, carry_on=True)

    return trained_product(product, config, overrides_by_key(kept), folder, points, alone)


def _optimise(run: Run, config: DictConfig, held: ExitStack) -> DistanceField:
    # Only now, so that a wrong setting is refused before Lightning's seconds of importing.
    with uncollected():
        from manifold_eikonal.training._optimising import optimised
    return optimised(run, config, held)


@exact_derivatives
def train(
    config: DictConfig,
    overrides: Sequence[str],
    folder: Path | None,
    manifold: Manifold | None = None,
    ddp_refusal: str | None = None,
    points: ArrayLike = None,
    carry_on: bool = False,
) -> DistanceField:
    """Run a composed config. `ddp_refusal` is the error for starting further ranks from here.

    With `carry_on`, and in a requeued job, a folder that holds this very run is resumed.
    """
    named_overrides, from_command = overrides_by_key(overrides), manifold is None
    earlier = None if config.resume is None else Path(str(config.resume)).expanduser()
    going_on = earlier or (folder if carry_on or was_requeued() else None)
    if going_on is not None and holds_factors(going_on):
        manifold = manifold or manifold_of(config)
        return _product(manifold, config, overrides, going_on, ddp_refusal, points)
    record = None if earlier is None else run_record(earlier)
    if earlier is None and folder and (carry_on or was_requeued()):
        record = _record_of_this_run(folder, named_overrides, settings_of(config))
        earlier = folder if record else None
    with NOTICE.heeded(can_save=bool(folder or earlier)), ExitStack() as held:
        if earlier is None or record is None:
            settings = settings_of(config)
            _require_launcher(settings, ddp_refusal, from_command)
            draft = Draft(settings, named_overrides, code=code_of(config))
            _require_startable(config, named_overrides, folder)
            arguments = OmegaConf.to_container(config.manifold) if from_command else {}
            manifold = manifold or _new_manifold(config, named_overrides)
            if isinstance(manifold, Product):
                return _product(manifold, config, overrides, folder, ddp_refusal, points)
            run = _started(config, draft, manifold, folder, points, arguments)
            return _optimise(run, config, held)
        run = _reopened(earlier, record, config, named_overrides, manifold)
        if run.finished:
            say(f"{earlier} has already finished.")
            return load(earlier, run.plan.manifold, network=run.plan.code.network)
        _require_launcher(run.plan.settings, ddp_refusal, from_command)
        if run.plan.settings.trainer.enable_progress_bar and is_first_rank():
            say(f"Resuming {earlier} at step {run.first_step}.")
        return _optimise(run, config, held)


def fit(
    manifold: Manifold,
    overrides: Sequence[str] = (),
    run_dir: PathLike | None = None,
    *,
    points: ArrayLike = None,
) -> DistanceField:
    """Learn the geodesic distance of a manifold.

    Settings that are not overridden are chosen from a survey of the manifold. The run scores itself
    on held-out pairs, and raises an `AccuracyWarning` if it is poor.

    Parameters
    ----------
    manifold : Manifold
        The space.
    overrides : sequence of str
        Those of `train.py`, such as "experiment=quick", "trainer.max_steps=500", "source=[0,1]",
        "resume=outputs/run" or "init_from=outputs/run".
    run_dir : str or path, optional
        Where the model, checkpoints and logs are kept. Without it, no file is written.
    points : array_like (n, dim), optional
        Data around which the field is trained and scored. The solver answers far from them.

    Returns
    -------
    DistanceField
        The field. Its `metrics` hold the errors.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
    >>> round(float(field.distance([-1, 0.5], [1, 0.5])), 1)  # arcosh 9
    2.9
    """
    space_of(manifold)
    overrides = checked_overrides(overrides)
    for override in overrides:
        if override.startswith("hydra.run.dir=") and run_dir is None:
            run_dir = override.partition("=")[2].strip("'\"")
    refusal = (
        "fit cannot start further processes. Run this script under torchrun, or use "
        "manifold-eikonal train trainer=ddp."
    )
    folder = None if run_dir is None else Path(run_dir).expanduser()
    return train(
        compose_config(overrides), overrides, folder, manifold, ddp_refusal=refusal, points=points
    )
