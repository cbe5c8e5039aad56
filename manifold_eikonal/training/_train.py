"""One run from start to finish."""

import dataclasses
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities.exceptions import SIGTERMException
from omegaconf import DictConfig

from manifold_eikonal._atomic import PathLike
from manifold_eikonal._errors import AccuracyWarning, InputError, TrainingError, warn
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geometry import ArrayLike, Manifold, exact_derivatives, space_of
from manifold_eikonal.io import load
from manifold_eikonal.plots import distance_field, error_map, save
from manifold_eikonal.training._callbacks import STOP_SIGNALS, Recorder, Stopper
from manifold_eikonal.training._config import (
    checked_overrides,
    compose_config,
    labels_of,
    manifold_of,
    points_of,
    settings_of,
)
from manifold_eikonal.training._data import EikonalDataModule
from manifold_eikonal.training._extras import EXTRA_GROUPS, callbacks_of, loggers_of, restore_extras
from manifold_eikonal.training._module import EikonalModule
from manifold_eikonal.training._plan import Draft, Plan
from manifold_eikonal.training._report import summary, warn_if_poor
from manifold_eikonal.training._run import CheckpointFiles, Run, require_unused
from manifold_eikonal.training._samples import split_held_out
from manifold_eikonal.training._settings import Settings

_HARDWARE = ("accelerator", "devices", "num_nodes", "strategy")
_FREE_ON_RESUME = (
    *_HARDWARE,
    "max_time",
    "checkpoint_every_n_steps",
    "log_every_n_steps",
    "enable_progress_bar",
)


def _launched_by_others() -> bool:
    return "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", "1")) > 1


def _require_launcher(settings: Settings, refusal: str | None) -> None:
    """Lightning starts further ranks by running the command again, which suits one run only."""
    trainer = settings.trainer
    several = trainer.strategy == "ddp" or trainer.num_nodes > 1 or trainer.devices not in (1, "1")
    several &= not (isinstance(trainer.devices, list) and len(trainer.devices) == 1)
    if refusal and several and not _launched_by_others():
        raise InputError(refusal)


def _reopened(config: DictConfig, labels: dict[str, str], manifold: Manifold | None) -> Run:
    given = settings_of(config).trainer
    if manifold is None and any(key.split(".")[0] == "manifold" for key in labels):
        manifold = manifold_of(config)
    run = Run.reopen(Path(str(config.resume)).expanduser(), manifold)
    # A time limit belongs to one sitting.
    run.plan.settings.trainer.max_time = given.max_time
    for key, value in labels.items():
        name = key.removeprefix("trainer.")
        if key == "trainer" or name in _FREE_ON_RESUME:
            changes = {
                part: getattr(given, part) for part in (_HARDWARE if key == "trainer" else [name])
            }
            run.plan.settings.trainer = dataclasses.replace(run.plan.settings.trainer, **changes)
        elif (
            key.split(".")[0] not in ("resume", "manifold", *EXTRA_GROUPS)
            and run.plan.labels.get(key) != value
        ):
            raise InputError(
                f"A resumed run keeps its saved settings, so {key} cannot change. "
                "Only the devices, "
                "max_time, the logging and the callbacks can; otherwise start a new run."
            )
    restore_extras(config, labels, run.plan.labels)
    return run


def _started(
    config: DictConfig,
    labels: dict[str, str],
    manifold: Manifold | None,
    folder: Path | None,
    points: ArrayLike,
) -> Run:
    settings = settings_of(config)
    if folder is not None and not _launched_by_others():
        require_unused(folder)
    manifold = manifold or manifold_of(config)
    return Run(
        Plan(manifold, points=points_of(config, manifold, points), _draft=Draft(settings, labels)),
        folder,
    )


@contextmanager
def _contained() -> Iterator[None]:
    """Silence Lightning's advice, and give the caller's signal handlers back afterwards."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)


def _trainer(run: Run, config: DictConfig, *own: Callback) -> Trainer:
    settings, callbacks = run.plan.settings.trainer, callbacks_of(config, run.folder)
    try:
        return Trainer(
            accelerator=settings.accelerator,
            devices=settings.devices,
            num_nodes=settings.num_nodes,
            strategy=settings.strategy,
            max_steps=run.plan.max_steps,
            max_epochs=-1,
            logger=loggers_of(config, run.folder) or False,
            callbacks=[*own, *callbacks],
            plugins=[CheckpointFiles()],
            default_root_dir=run.folder,
            val_check_interval=settings.checkpoint_every_n_steps,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            log_every_n_steps=settings.log_every_n_steps,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except InputError:
        raise
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(
            f"The trainer cannot start here: {error} Use trainer=default for one CPU."
        ) from None


def _save_figures(run: Run, field: DistanceField) -> None:
    held_out = run.plan.samples.held_out
    if run.folder is not None and held_out is not None and run.plan.settings.evaluation.figures:
        p, q, true = split_held_out(held_out)[:3]
        save(distance_field(field), run.folder / "figures" / "distance.png")
        save(error_map(field, p, q, true), run.folder / "figures" / "error.png")


def _optimise(run: Run, config: DictConfig) -> DistanceField:
    module, stopper = EikonalModule(run.plan), Stopper(run.plan.settings)
    recorder = Recorder(run, module, stopper)
    with _contained():
        trainer = _trainer(run, config, stopper, recorder)
        if trainer.is_global_zero:
            run.claim_folder()
        try:
            trainer.fit(
                module,
                datamodule=EikonalDataModule(run.plan),
                ckpt_path=run.checkpoint if run.first_step else None,
                weights_only=True,
            )
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as error:
            # Lightning turns a Ctrl-C before the first step into an exit.
            raise error.__context__ or error from None
        except RuntimeError as error:
            if trainer.world_size > 1 and "gloo" in str(error).lower():
                raise TrainingError(
                    f"Another rank has stopped. Continue with resume={run.folder}."
                ) from None
            raise
    field = recorder.field
    assert field is not None
    if trainer.is_global_zero:
        _conclude(run, field)
    if stopper.signal == signal.SIGINT:
        raise KeyboardInterrupt
    if stopper.signal:
        raise SystemExit(128 + stopper.signal)
    return field


def _conclude(run: Run, field: DistanceField) -> None:
    if run.plan.settings.trainer.enable_progress_bar:
        print(summary(field.metrics), file=sys.stderr)
    if field.metrics["finished"]:
        _save_figures(run, field)
    else:
        advice = (
            "" if run.folder is None else f" Its model is saved; continue with resume={run.folder}."
        )
        message = (
            f"Training stopped at step {field.metrics['steps']} of {run.plan.max_steps}.{advice}"
        )
        warn(message, AccuracyWarning)
    warn_if_poor(field.metrics)


@exact_derivatives
def train(
    config: DictConfig,
    overrides: Sequence[str],
    folder: Path | None,
    manifold: Manifold | None = None,
    ddp_refusal: str | None = None,
    points: ArrayLike = None,
) -> DistanceField:
    """Run a composed config. `ddp_refusal` is the error for starting further ranks from here."""
    labels = labels_of(overrides)
    if config.resume is None:
        _require_launcher(settings_of(config), ddp_refusal)
        return _optimise(_started(config, labels, manifold, folder, points), config)
    run = _reopened(config, labels, manifold)
    assert run.folder is not None
    if run.first_step >= run.plan.max_steps:
        print(f"{run.folder} has already finished.", file=sys.stderr)
        return load(run.folder, run.plan.manifold)
    _require_launcher(run.plan.settings, ddp_refusal)
    return _optimise(run, config)


def fit(
    manifold: Manifold,
    overrides: Sequence[str] = (),
    run_dir: PathLike | None = None,
    *,
    points: ArrayLike = None,
) -> DistanceField:
    """Learn the manifold's distance. `overrides` are those of `train.py`.

    With `run_dir`, the model, checkpoints and logs are kept there; otherwise no file is written.
    With `points` `(n, dim)`, the field is trained and scored around them, and warns far from them.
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
    return train(compose_config(overrides), overrides, folder, manifold, refusal, points)
