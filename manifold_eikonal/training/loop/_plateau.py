"""Ending a run once its held-out error no longer falls."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from manifold_eikonal.training.loop._module import EikonalModule, errors_on

_STEPS_BETWEEN_LOOKS = 50
# The error has fallen if it is below this share of its least so far.
_GAIN = 0.95


class Plateau(Callback):
    """After `trainer.patience` steps with no gain, the learning rate falls to 0 over as many."""

    def __init__(self, module: EikonalModule) -> None:
        self._module, self._patience = module, module.plan.settings.trainer.patience or 0
        self._least, self._since = float("inf"), 0

    def state_dict(self) -> dict[str, Any]:
        return {"least": self._least, "since": self._since}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._least, self._since = state_dict["least"], state_dict["since"]

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        step = trainer.global_step
        if not self._patience or step % _STEPS_BETWEEN_LOOKS:
            return
        # Every rank takes the first one's figure, which rounding could make differ.
        error = trainer.strategy.broadcast(
            errors_on(self._module, self._module.rounds.data.samples.all_held_out)["relative_mae"]
        )
        if self._module.cooling is not None:
            return
        if error < _GAIN * self._least:
            self._least, self._since = error, step
        elif self._since + self._patience <= step < self._module.last_step - self._patience:
            self._module.cooling = (step, step + self._patience)
