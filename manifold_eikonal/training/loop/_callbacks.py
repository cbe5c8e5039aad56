"""What happens between steps: progress and logs, checkpoints, and stopping on request."""

import signal
import threading
import time
import warnings
from contextlib import AbstractContextManager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.loggers import TensorBoardLogger

from manifold_eikonal._core import (
    AccuracyWarning,
    progress_bar,
    steps_between_checks,
)
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.plots import distance_field, error_map
from manifold_eikonal.training.cluster import NOTICE
from manifold_eikonal.training.loop._module import EikonalModule, errors_on
from manifold_eikonal.training.planning import CODE_GROUPS, Plan, flattened, time_limit
from manifold_eikonal.training.runs import Run
from manifold_eikonal.training.supervision import split_held_out

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PICTURES, _LOOKS = 4, 25
# Those whose keys are no settings.
_OPEN_GROUPS = ("manifold", "optimizer", "trainer", *CODE_GROUPS)


def _held_out(metrics: dict[str, Any]) -> dict[str, float]:
    return {f"held_out/{name}": own for name, own in metrics.items() if isinstance(own, float)}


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
        self._pictures, self._is_validated = 0, False
        self.field: DistanceField | None = None

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        # A default folder is named after the moment at which its process started.
        self._run.folder = trainer.strategy.broadcast(self._run.folder)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                # It writes hparams.yaml once, before training starts.
                logger.hparams = self._hyperparameters

    @property
    def _hyperparameters(self) -> dict[str, Any]:
        plan = self._plan
        own = {k: v for k, v in plan.named_overrides.items() if k.split(".")[0] in _OPEN_GROUPS}
        given = [f"{k}={v}" for k, v in plan.named_overrides.items() if not k.startswith("logger")]
        # TensorBoard shows only the first few names, and this one sorts first.
        named = {
            "_overrides": " ".join(given),
            "manifold": plan.manifold.name,
            "dim": plan.space.dim,
        }
        return own | flattened(self._run.arguments, "manifold.") | named | flattened(plan.settings)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        plan = self._plan
        show = plan.settings.trainer.enable_progress_bar and trainer.is_global_zero
        self._bar = progress_bar(plan.max_steps, "training", "step", show, self._run.first_step)
        settings = self._hyperparameters
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                first = _held_out(self._module.snapshot(second_opinion=False).metrics)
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
        elif trainer.loggers and step % max(1, self._module.last_step // _LOOKS) == 0:
            pairs = split_held_out(rounds.data.samples.held_out)
            for logger in trainer.loggers:
                logger.log_metrics(_held_out(errors_on(self._module, pairs)), step - 1)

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
        scalars = _held_out(field.metrics)
        scalars |= {name: float(value) for name, value in self._module.step_scalars().items()}
        due = step * _PICTURES // self._module.last_step
        draw = plan.settings.evaluation.figures and due > self._pictures
        self._pictures = due
        for logger in trainer.loggers:
            # Lightning numbers a step from 0.
            logger.log_metrics(scalars, step - 1)
            if draw and isinstance(logger, TensorBoardLogger):
                p, q, true = split_held_out(self._module.rounds.data.samples.held_out)[:3]
                with without_accuracy_warnings():
                    pictures = {"error": error_map(field, p, q, true)}
                    if plan.space.tags.is_surface:
                        pictures["distance field"] = distance_field(field)
                for tag, picture in pictures.items():
                    logger.experiment.add_figure(tag, picture, step - 1, close=False)

    def _keep_best_so_far(self, trainer: Trainer) -> None:
        """Validation comes after a step's checkpoint, which would forget the best model by it."""
        file, states = (
            self._run.checkpoint,
            {k.state_key: k.state_dict() for k in trainer.checkpoint_callbacks},
        )
        if self._is_validated and states and file and file.exists() and trainer.is_global_zero:
            saved = (files := trainer.strategy.checkpoint_io).load_checkpoint(file)
            files.save_checkpoint(saved | {"callbacks": saved["callbacks"] | states}, file)
        self._is_validated = False

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._is_validated = True

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self._keep_best_so_far(trainer)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._keep_best_so_far(trainer)
        averaging = [own for own in trainer.callbacks if isinstance(own, WeightAveraging)]  # type: ignore[attr-defined]
        for callback in averaging:
            # It comes after this one, and puts the average in the model's place.
            callback.on_train_end(trainer, module)
        # A user's callback may have ended the run between two records.
        if averaging or self.field is None or self.field.metrics["steps"] != trainer.global_step:
            self._record(trainer, trainer.global_step, ending=True)
        self._bar.close()
