"""Training in rounds, each with more anchors than the last."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from manifold_eikonal.fields import DistanceField, DistanceModel, model_of
from manifold_eikonal.training.loop._data import EikonalDataModule, total_steps
from manifold_eikonal.training.supervision import next_round

# The share of the steps by which the last round has begun.
_LAST_START = 0.5
# Lightning fetches a batch ahead, so a round's anchors are first drawn this many batches in.
_DELAY = 2


class Rounds(Callback):
    """Gives the `data` each round's anchors. Rounds are counted from 0.

    The anchors follow from the weights with which their round began, its teacher. A checkpoint
    holds only those, and the anchors are solved again unless the run's folder has kept them.
    """

    def __init__(self, model: DistanceModel, data: EikonalDataModule) -> None:
        self._model, self.data, self.count = model, data, data.plan.settings.anchors.rounds or 1
        self._teachers: list[dict[str, Tensor]] = []
        self.number = self.replaced = 0

    def state_dict(self) -> dict[str, Any]:
        return {"teachers": self._teachers}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._teachers = list(state_dict["teachers"])

    @property
    def anchors(self) -> Tensor:
        return [self.data.samples.anchors, *self.data.later_anchors.values()][-1]

    def starts(self, trainer: Trainer) -> list[int]:
        """The steps at which the rounds after the first begin."""
        steps = total_steps(self.data.plan, trainer)
        return [int(steps * _LAST_START * k / (self.count - 1)) for k in range(1, self.count)]

    def _begin_next(self, trainer: Trainer) -> None:
        data, frozen = self.data, DistanceField(self._model, source=None, metrics={})
        teacher = model_of(frozen, torch.empty(0, dtype=torch.float32, device=data.work.device))
        teacher.load_state_dict(self._teachers[self.number])
        # Close pairs are expensive, and no choice of route depends on them.
        teacher.close_radius = 0.0
        first = self.starts(trainer)[self.number] * trainer.accumulate_grad_batches + _DELAY
        count = len(data.samples.anchors)
        anchors, replaced = next_round(data.work, teacher, self.anchors, self.number + 1, count)
        # Those of the last round serve until then.
        data.later_anchors = dict([*data.later_anchors.items()][-1:]) | {first: anchors}
        self.number, self.replaced = self.number + 1, self.replaced + replaced

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """A checkpoint's teachers are loaded after this."""
        self._teachers = [] if stage == "fit" else self._teachers

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.number, self.replaced, self.data.later_anchors = 0, 0, {}
        while self.number < len(self._teachers):
            self._begin_next(trainer)

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        while self.number < sum(start <= trainer.global_step for start in self.starts(trainer)):
            state = self._model.state_dict()
            self._teachers.append({name: x.detach().cpu().clone() for name, x in state.items()})
            self._begin_next(trainer)
