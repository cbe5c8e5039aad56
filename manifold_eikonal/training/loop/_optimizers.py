"""The optimisers that a config can name."""

from collections.abc import Callable
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor
from torch.optim import Optimizer

from manifold_eikonal.training.planning import OptimizerSettings

_LINE_SEARCHES = 4


class _MuonAndAdamW(Optimizer):
    """Muon takes only matrices. The two share this one's groups and state."""

    def __init__(self, weights: list[Tensor], lr: float, betas: Any, weight_decay: float) -> None:
        matrices, others = ([x for x in weights if (x.ndim == 2) == own] for own in (True, False))
        self._parts: list[Optimizer] = [
            torch.optim.AdamW(others, lr, betas, weight_decay=weight_decay)
        ]
        if matrices:
            muon = torch.optim.Muon(matrices, lr, weight_decay, adjust_lr_fn="match_rms_adamw")
            self._parts.append(muon)
        super().__init__([part.param_groups[0] for part in self._parts], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for part, group in zip(self._parts, self.param_groups, strict=True):
            # Loading a checkpoint replaces both.
            part.param_groups, part.state = [group], self.state
            part.step()
        return loss


class _BatchLBFGS(torch.optim.LBFGS):
    """Learns curvature only within a batch: the gradients of two batches differ by their noise."""

    def step(self, closure: Any = None) -> Any:
        # With no last step, there is no pair of gradients across the two.
        self.state[self.param_groups[0]["params"][0]]["t"] = 0.0
        return super().step(closure)


def named_optimizer(settings: OptimizerSettings, weights: list[Tensor]) -> Optimizer:
    assert settings.lr is not None
    lr, betas, decay = settings.lr, (settings.betas[0], settings.betas[1]), settings.weight_decay
    if settings.name == "soap":
        # For a wide layer, finding the eigenvectors takes as long as many steps.
        every = 40 if max(min(x.shape, default=1) * (x.ndim > 1) for x in weights) >= 384 else 10
        soap: Optimizer = SOAP(
            weights,
            lr,
            betas,
            weight_decay=decay,
            precondition_frequency=every,
            max_precondition_dim=512,
        )
        return soap
    if settings.name == "muon":
        return _MuonAndAdamW(weights, lr, betas, decay)
    if settings.name == "lbfgs":
        return _BatchLBFGS(weights, lr, _LINE_SEARCHES, line_search_fn="strong_wolfe")
    adam = torch.optim.AdamW if settings.name == "adamw" else torch.optim.Adam
    return adam(weights, lr, betas, weight_decay=decay, fused=True)
