"""What happens between steps: progress and logs, checkpoints, and stopping on request."""

import signal
import threading
import time
import warnings
from contextlib import AbstractContextManager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from manifold_eikonal._core import AccuracyWarning, progress_bar, steps_between_checks
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.plots import distance_field
from manifold_eikonal.training.cluster import NOTICE
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.planning import Plan, flattened, time_limit
from manifold_eikonal.training.runs import Run

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PICTURES = 4


def without_accuracy_warnings() -> AbstractContextManager[Any]:
    """For a run's own pictures, which reach beyond any points= by design."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)


class Stopper(Callback):
    """Ends training at the same step on all ranks, after a signal or `max_time`."""

    def __init__(self, plan: Plan) -> None:
        self.signal = 0
        self.stopping = False
        self._deadline = time.monotonic() + time_limit(plan.settings)

    def _note(self, number: int, frame: object) -> None:
        if self.signal == number == signal.SIGINT and self.stopping:
            raise KeyboardInterrupt
        self.signal = NOTICE.stop = number

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        wishes = [self.signal or NOTICE.received, int(time.monotonic() > self._deadline)]
        if trainer.world_size > 1:
            if trainer.global_step % steps_between_checks(module.device):
                return
            shared = torch.tensor(wishes, device=module.device)
            torch.distributed.all_reduce(shared, torch.distributed.ReduceOp.MAX)
            wishes = shared.tolist()
        if any(wishes):
            self.signal = wishes[0]
            self.stopping = trainer.should_stop = True


class Recorder(Callback):
    """Shows progress, and saves the model and a checkpoint. `field` is the latest model."""

    def __init__(self, run: Run, module: EikonalModule, stopper: Stopper) -> None:
        self._run, self._plan, self._module, self._stopper = run, run.plan, module, stopper
        self._pictures = 0
        self.field: DistanceField | None = None

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        # A default folder is named after the moment at which its process started.
        self._run.folder = trainer.strategy.broadcast(self._run.folder)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        plan = self._plan
        show = plan.settings.trainer.enable_progress_bar and trainer.is_global_zero
        self._bar = progress_bar(plan.max_steps, "training", "step", show, self._run.first_step)
        settings = {"manifold": plan.manifold.name, "dim": plan.space.dim}
        settings |= flattened(plan.settings)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                first = {
                    "relative_l2": self._module.snapshot(second_opinion=False).metrics[
                        "relative_l2"
                    ]
                }
                logger.log_hyperparams(settings, first, trainer.global_step)
            else:
                logger.log_hyperparams(settings)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        plan, step = self._plan, trainer.global_step
        rounds = self._module.rounds
        if rounds.count > 1:
            self._bar.set_description(
                f"training, round {rounds.number + 1} of {rounds.count}", False
            )
        self._bar.total = self._module.last_step
        self._bar.update()
        last = step >= self._module.last_step or self._stopper.stopping
        # The first step is saved too, so that there always is a good state to fall back on, and
        # so is each round's start, as a stop may come while its anchors are solved.
        marked = step in (1, *rounds.starts(trainer))
        if last or marked or step % plan.settings.trainer.checkpoint_every_n_steps == 0:
            self._record(trainer, step)

    def _record(self, trainer: Trainer, step: int, ending: bool = False) -> None:
        run, plan = self._run, self._plan
        self.field = field = self._module.snapshot(ending or step >= self._module.last_step)
        self._bar.set_postfix_str(
            f"held-out error {field.metrics['relative_l2']:.1e}", refresh=False
        )
        # The model goes first: a checkpoint at the last step then means that all is there.
        if run.folder is not None and trainer.is_global_zero:
            field.save(run.folder / "model.pt")
            run.save_metrics(field.metrics)
        if run.checkpoint is not None:
            trainer.save_checkpoint(run.checkpoint, weights_only=False)
        if not trainer.is_global_zero:
            return
        scalars = {name: value for name, value in field.metrics.items() if isinstance(value, float)}
        scalars |= {name: float(value) for name, value in self._module.step_scalars().items()}
        due = step * _PICTURES // self._module.last_step
        draw = (
            plan.space.tags.is_surface and plan.settings.evaluation.figures and due > self._pictures
        )
        self._pictures = due
        for logger in trainer.loggers:
            logger.log_metrics(scalars, step)
            if draw and isinstance(logger, TensorBoardLogger):
                with without_accuracy_warnings():
                    picture = distance_field(field)
                logger.experiment.add_figure("distance field", picture, step, close=False)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        # A user's callback may have ended the run between two records.
        if self.field is None or self.field.metrics["steps"] != trainer.global_step:
            self._record(trainer, trainer.global_step, ending=True)
        self._bar.close()
