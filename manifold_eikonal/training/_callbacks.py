"""What happens between steps: progress and logs, checkpoints, and stopping on request."""

import signal
import threading
import time
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from manifold_eikonal._progress import progress_bar
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.plots import distance_field
from manifold_eikonal.training._module import EikonalModule
from manifold_eikonal.training._report import scored_field
from manifold_eikonal.training._run import Run
from manifold_eikonal.training._settings import flattened, time_limit

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PICTURES = 4


class Stopper(Callback):
    """Ends training at the same step on all ranks, after SIGINT, SIGTERM or `max_time`."""

    def __init__(self, run: Run) -> None:
        self.signal = 0
        self.stopping = False
        self._deadline = time.monotonic() + time_limit(run.settings)

    def _note(self, number: int, frame: object) -> None:
        if self.signal == number == signal.SIGINT and self.stopping:
            raise KeyboardInterrupt
        self.signal = number

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        wishes = torch.tensor(
            [self.signal, time.monotonic() > self._deadline], device=module.device
        )
        if trainer.world_size > 1:
            torch.distributed.all_reduce(wishes, torch.distributed.ReduceOp.MAX)
        if wishes.any():
            self.signal = self.signal or int(wishes[0])
            self.stopping = trainer.should_stop = True


class Recorder(Callback):
    """Scores the model, logs, and saves the model and a checkpoint. `field` is the latest model."""

    def __init__(self, run: Run, module: EikonalModule, stopper: Stopper) -> None:
        self._run, self._module, self._stopper = run, module, stopper
        self._pictures = 0
        self.field: DistanceField | None = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        run = self._run
        show = run.settings.trainer.enable_progress_bar and trainer.is_global_zero
        self._bar = progress_bar(run.max_steps, "training", "step", show, run.first_step)
        if trainer.logger is not None:
            settings = {
                "manifold": run.manifold.name,
                "dim": run.manifold.dim,
                **flattened(run.settings),
            }
            first = scored_field(run, self._module.model, trainer.global_step).metrics[
                "relative_l2"
            ]
            trainer.logger.log_hyperparams(settings, {"relative_l2": first}, trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        run, step = self._run, trainer.global_step
        self._bar.update()
        last = step >= run.max_steps or self._stopper.stopping
        if trainer.logger is not None and (
            last or step % run.settings.trainer.log_every_n_steps == 0
        ):
            scalars = {f"loss/{name}": float(term) for name, term in self._module.terms.items()}
            trainer.logger.log_metrics(
                {**scalars, "learning_rate": trainer.optimizers[0].param_groups[0]["lr"]}, step
            )
        # The first step is saved too, so that there always is a good state to fall back on.
        if last or step == 1 or step % run.settings.trainer.checkpoint_every_n_steps == 0:
            self._record(trainer, step)

    def _record(self, trainer: Trainer, step: int) -> None:
        run = self._run
        self.field = field = scored_field(run, self._module.model, step)
        self._bar.set_postfix_str(
            f"held-out error {field.metrics['relative_l2']:.1e}", refresh=False
        )
        # The model goes first: a checkpoint at the last step then means that all is there.
        if run.folder is not None and trainer.is_global_zero:
            field.save(run.folder / "model.pt")
            run.save_metrics(field.metrics)
        if run.checkpoint is not None:
            trainer.save_checkpoint(run.checkpoint, weights_only=False)
        if isinstance(trainer.logger, TensorBoardLogger) and trainer.is_global_zero:
            scalars = {
                name: value for name, value in field.metrics.items() if isinstance(value, float)
            }
            trainer.logger.log_metrics(scalars, step)
            due = step * _PICTURES // run.max_steps
            if run.manifold.dim == 2 and run.settings.evaluation.figures and due > self._pictures:
                self._pictures = due
                trainer.logger.experiment.add_figure(
                    "distance field", distance_field(field), step, close=False
                )

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["seconds"] = time.monotonic() - self._run.started

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.close()
