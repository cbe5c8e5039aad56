"""The LightningModule: a model, its loss and its optimiser."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from pytorch_optimizer import SOAP
from torch import Tensor
from torch.optim import Optimizer

from manifold_eikonal._errors import TrainingError
from manifold_eikonal.fields import DistanceModel
from manifold_eikonal.training._data import Batch
from manifold_eikonal.training._losses import losses
from manifold_eikonal.training._settings import Settings

_KNEE = 0.008


class EikonalModule(LightningModule):
    def __init__(self, model: DistanceModel, settings: Settings) -> None:
        super().__init__()
        self.model, self._settings = model, settings
        self._trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.terms: dict[str, Tensor] = {}

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        weights = self._settings.model.loss
        terms = losses(self.model, batch, weights, _KNEE)
        total = torch.stack(
            [getattr(weights, name) * term.double() for name, term in terms.items()]
        ).sum()
        self.terms = {name: term.detach() for name, term in {**terms, "total": total}.items()}
        return total

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        # Only into the model: a user's function may hold tensors that require gradients too.
        torch.autograd.backward(loss, inputs=self._trained)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        limit = self._settings.optimizer.clip_norm or torch.inf
        norm = torch.nn.utils.clip_grad_norm_(self._trained, limit)
        if not (norm + self.terms["total"]).isfinite():
            faulty = [name for name, term in self.terms.items() if not term.isfinite()]
            what = f"The {faulty[0]} loss" if faulty else "The gradient of the loss"
            raise TrainingError(
                f"{what} is not finite at step {self.global_step}. Either the learning rate is "
                "too high (lower optimizer.lr), or the manifold's function or its derivative is "
                "NaN somewhere in the bounds. The last checkpoint and its model are kept."
            )

    def _schedule(self, step: int) -> float:
        settings = self._settings.optimizer
        total = self._settings.trainer.max_steps or 1
        rise = min(1.0, (step + 1) / max(1, min(settings.warmup_steps, total // 5)))
        if settings.schedule == "exponential":
            return float(rise * settings.decay_rate ** (step / settings.decay_steps))
        return rise * max(0.0, 1 - step / total)

    def configure_optimizers(self) -> Any:
        settings = self._settings.optimizer
        assert settings.lr is not None
        betas = (settings.betas[0], settings.betas[1])
        optimizer: Optimizer
        if settings.name == "soap":
            optimizer = SOAP(
                self._trained, settings.lr, betas, weight_decay=0.0, max_precondition_dim=512
            )
        else:
            optimizer = torch.optim.Adam(self._trained, settings.lr, betas)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._schedule(step))
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }
