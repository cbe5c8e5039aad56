"""A planned run in Lightning's hands, up to its report."""

import signal
from contextlib import ExitStack
from typing import NoReturn

from lightning.pytorch.loggers import WandbLogger
from omegaconf import DictConfig
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, InputError, say, warn
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.plots import distance_field, error_map, save
from manifold_eikonal.training.cluster import NOTICE, WARNING_SIGNALS, TimeIsUp
from manifold_eikonal.training.loop import (
    EikonalDataModule,
    EikonalModule,
    Plateau,
    Recorder,
    Stopper,
    contained,
    make_trainer,
    plain_failures,
    without_accuracy_warnings,
)
from manifold_eikonal.training.runs import Run, summary, warn_if_poor
from manifold_eikonal.training.supervision import split_held_out


def _save_figures(run: Run, field: DistanceField, held_out: Tensor) -> None:
    if run.folder is not None and run.plan.settings.evaluation.figures:
        p, q, true = split_held_out(held_out)[:3]
        with without_accuracy_warnings():
            save(distance_field(field), run.folder / "figures" / "distance.png")
            save(error_map(field, p, q, true), run.folder / "figures" / "error.png")


def _exit_after(number: int) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def optimised(run: Run, config: DictConfig, held: ExitStack) -> DistanceField:
    module, stopper = (run.plan.code.module or EikonalModule)(run.plan), Stopper(run.plan)
    if not isinstance(module, EikonalModule):
        raise InputError("module._target_ must be a subclass of EikonalModule.")
    module.logs_validation = False
    data, recorder = EikonalDataModule(run.plan), Recorder(run, module, stopper)
    if run.start is not None:
        module.model.load_state_dict(run.start.weights)
        data.known = run.start.samples
    with contained():
        trainer = make_trainer(run, config, stopper, Plateau(module), recorder)
        first_rank = trainer.is_global_zero
        if first_rank:
            held.enter_context(run.owned())
        # Only the first rank knows a new run's folder, and it alone writes there.
        if first_rank or run.resumed:
            data.store = run.store
        if first_rank and run.start is not None:
            run.store.save(run.start.samples)
        try:
            with plain_failures(run, trainer.world_size):
                trainer.fit(
                    module,
                    datamodule=data,
                    ckpt_path=run.checkpoint if run.first_step else None,
                    weights_only=True,
                )
        except TimeIsUp as notice:
            if notice.number in WARNING_SIGNALS:
                NOTICE.requeue(notice.number, run.folder, first_rank)
            _exit_after(notice.number)
    field = recorder.field
    assert field is not None
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            # Or the next job of a sweep would log into this one's run.
            logger.experiment.finish()
    if stopper.signal == signal.SIGTERM:
        stopper.signal = NOTICE.following() or stopper.signal
    if stopper.signal in WARNING_SIGNALS:
        if not field.metrics["finished"]:
            NOTICE.requeue(stopper.signal, run.folder, first_rank)
        stopper.signal = 0
    if first_rank:
        _conclude(run, field, data)
    if stopper.signal:
        _exit_after(stopper.signal)
    return field


def _conclude(run: Run, field: DistanceField, data: EikonalDataModule) -> None:
    if run.plan.settings.trainer.enable_progress_bar:
        say(summary(field.metrics))
    if field.metrics["finished"]:
        data.store.drop_parts()
        _save_figures(run, field, data.samples.held_out)
    else:
        advice = (
            "" if run.folder is None else f" Its model is saved; continue with resume={run.folder}."
        )
        message = (
            f"Training stopped at step {field.metrics['steps']} of {run.plan.max_steps}.{advice}"
        )
        warn(message, AccuracyWarning)
    warn_if_poor(field.metrics)
