"""The LightningModule: a model, its loss and its optimiser."""

import math
import time
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor
from torch.optim import Optimizer

from manifold_eikonal._core import (
    CHECKPOINT_FORMAT,
    FORMAT_VERSION,
    InputError,
    TrainingError,
    exact_derivatives,
    steps_between_checks,
)
from manifold_eikonal.fields import (
    DistanceField,
    Hubs,
    NetworkFactory,
    errors,
    packed_hubs,
    unpacked_hubs,
)
from manifold_eikonal.formats import upgrade
from manifold_eikonal.spaces import describe, rebuild
from manifold_eikonal.training.loop._compiling import CompiledLoss, Terms, is_worth_compiling
from manifold_eikonal.training.loop._data import Batch, EikonalDataModule, total_steps
from manifold_eikonal.training.loop._losses import loss_terms
from manifold_eikonal.training.loop._optimizers import named_optimizer
from manifold_eikonal.training.loop._rounds import Rounds
from manifold_eikonal.training.planning import Plan, build_model
from manifold_eikonal.training.runs import scored_field
from manifold_eikonal.training.supervision import HeldOut, labelled_among, split_held_out

_STEPS_BETWEEN_GRADIENTS = 8


class EikonalModule(LightningModule):
    """The LightningModule that learns a plan's manifold.

    It logs `loss/*`, `learning_rate` and `val/relative_l2`. Override `losses` to add a term.

    Parameters
    ----------
    plan : Plan
        The same one that the datamodule has.
    network : callable, optional
        `network(n_features)` makes a module to use in place of the configured one. Its
        `forward(a, b)` maps two points' features `(..., n_features)` to a number `(...)`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> from lightning.pytorch import Trainer
    >>> from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
    >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
    >>> module = EikonalModule(plan)
    >>> trainer = Trainer(max_steps=2, barebones=True)
    >>> trainer.fit(module, datamodule=EikonalDataModule(plan))
    >>> module.to_field().metrics["finished"]
    True
    """

    def __init__(self, plan: Plan, network: NetworkFactory | None = None) -> None:
        super().__init__()
        self.plan = plan
        # Lightning's `Tuner` sets this.
        self.lr = plan.settings.optimizer.lr
        # A run of our own logs the same errors under other tags.
        self.logs_validation = True
        self.model = build_model(
            plan.settings,
            plan.manifold,
            plan.survey,
            plan.typical_points,
            network or plan.code.network,
        )
        if plan.settings.trainer.precision.startswith("64"):
            self.model.double()
        # Until a trainer brings its own datamodule.
        self.rounds = Rounds(self.model, EikonalDataModule(plan))
        self._labels: Tensor | None = None
        self._compiled: CompiledLoss | None = None
        # The terms that `losses` made last, and their weighted sum if that came with them.
        self._summed: tuple[Terms, Tensor] | None = None
        self._terms: dict[str, Tensor] = {}
        self._unchecked: list[tuple[int, Tensor, dict[str, Tensor]]] = []
        self._loaded_steps, self._earlier_seconds, self._has_hubs = 0, 0.0, False
        # The steps between which a run that ends early lets its learning rate fall to 0.
        self.cooling: tuple[int, int] | None = None

    @property
    def last_step(self) -> int:
        """The step at which the run ends.

        Returns
        -------
        int
            The trainer's `max_steps`, or else the plan's, unless the run has chosen to end early.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import EikonalModule, Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> EikonalModule(plan).last_step
        2
        """
        return total_steps(self.plan, self._trainer) if self.cooling is None else self.cooling[1]

    @property
    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self.plan.started

    @property
    def _trained(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def configure_callbacks(self) -> Callback:
        return self.rounds

    def _adopt_samples(self) -> None:
        data = self.rounds.data
        if not hasattr(data, "samples"):
            data.setup("fit")
        if not self._has_hubs:
            self.model.hubs, self.model.close_radius = data.samples.hubs, data.samples.close_radius
        self._labels = data.samples.labels

    def setup(self, stage: str) -> None:
        if self._trainer is not None and self._trainer.precision not in ("32-true", "64-true"):
            raise InputError(
                f"precision={self._trainer.precision} would spoil the derivatives that the loss is "
                "made of. Use 32-true or 64-true."
            )
        data = getattr(self._trainer, "datamodule", None)
        self.rounds.data = data if isinstance(data, EikonalDataModule) else self.rounds.data
        self._adopt_samples()

    def on_train_start(self) -> None:
        settings, self._compiled = self.plan.settings, None
        if is_worth_compiling(self.plan, self.device):
            # A CUDA graph has not run on a GPU yet, so it must be asked for.
            replay = bool(settings.trainer.compile)
            self._compiled = CompiledLoss(
                self.model, self._own_terms, vars(settings.model.loss), replay
            )

    def forward(self, p: Tensor, q: Tensor) -> Tensor:
        """The distances by the model as it is now. Points are not checked.

        Parameters
        ----------
        p, q : Tensor (..., dim)
            The ends of each pair.

        Returns
        -------
        Tensor (...)
            The distances, differentiable in the weights and the points.

        Examples
        --------
        >>> import torch
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import EikonalModule, Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> round(EikonalModule(plan)(torch.zeros(2), torch.tensor([0.0, 2.0])).item(), 4)
        2.0
        """
        distance: Tensor = self.model(p, q)
        return distance

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The terms of the loss. Override this to add one.

        The settings in `model.loss` weigh `anchor`, `tangent` and `residual`. Any other term is
        added as it is.

        Parameters
        ----------
        batch : Batch
            The pairs of this step.

        Returns
        -------
        dict of Tensor ()
            The unweighted terms, by name.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> data = EikonalDataModule(plan)
        >>> data.setup("fit")
        >>> batch = next(iter(data.train_dataloader()))
        >>> list(EikonalModule(plan).losses(batch))
        ['residual']
        """
        # Where the hubs answer alone, the terms on gradients gain little and would take nearly half
        # of each step. So most steps leave them out, and give their last values.
        skipped = []
        if self.model.early_exit is not None and self.global_step % _STEPS_BETWEEN_GRADIENTS:
            skipped = ["tangent"] * bool(len(batch.tangents.p)) + ["residual"] * bool(len(batch.p))
            tangents = type(batch.tangents)(*(part[:0] for part in batch.tangents))
            batch = Batch(batch.values, tangents, batch.p[:0], batch.q[:0])
        self._summed = None if self._compiled is None else self._compiled(batch)
        terms = self._own_terms(batch) if self._summed is None else self._summed[0]
        return {name: self._terms.get(name, batch.p.new_zeros(())) for name in skipped} | terms

    def _own_terms(self, batch: Batch) -> Terms:
        labelled = labelled_among(len(batch.values.p), self._labels)
        return loss_terms(self.model, batch, self.plan.settings.model.loss, labelled)

    @exact_derivatives
    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        shares, terms = vars(self.plan.settings.model.loss), self.losses(batch)
        (own, summed), self._summed = self._summed or ({}, None), None
        # A compiled sum has its gradient already, unless a subclass has changed its terms.
        is_summed = summed is not None and all(terms.get(name) is own[name] for name in own)
        rest = [
            shares.get(name, 1) * term.double()
            for name, term in terms.items()
            if not (is_summed and name in own)
        ]
        total = torch.stack([summed, *rest] if is_summed and summed is not None else rest).sum()
        latest = {name: term.detach() for name, term in {**terms, "total": total}.items()}
        self._terms = self._terms | latest
        if self._trainer is not None:
            for name, value in self.step_scalars().items():
                # Lightning would send a plain number from the host.
                value = value if isinstance(value, Tensor) else total.new_full((), value)
                self.log(name, value, prog_bar=name == "round", batch_size=1)
        return total

    def step_scalars(self) -> dict[str, Any]:
        """What the latest training step logged.

        Returns
        -------
        dict
            The loss's terms and the learning rate, and in a run with rounds, their progress.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from lightning.pytorch import Trainer
        >>> from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> module = EikonalModule(plan)
        >>> trainer = Trainer(max_steps=2, barebones=True)
        >>> trainer.fit(module, datamodule=EikonalDataModule(plan))
        >>> sorted(module.step_scalars())
        ['learning_rate', 'loss/residual', 'loss/total']
        """
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        scalars = {**{f"loss/{k}": term for k, term in self._terms.items()}, "learning_rate": rate}
        if self.rounds.count > 1:
            scalars["round"] = self.rounds.number + 1.0
            scalars["anchors/count"] = float(len(self.rounds.anchors))
            scalars["anchors/replaced"] = float(self.rounds.replaced)
        return scalars

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.global_step >= self.last_step:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        # Of a spawned process, only these and the weights come back.
        self.trainer.callback_metrics["steps"] = torch.tensor(self.global_step)

    def _log_errors(self, batch: Tensor, stage: str, logger: bool) -> None:
        found = errors_on(self, split_held_out(batch))
        scores = {f"{stage}/{name}": value for name, value in found.items()}
        self.log_dict(scores, batch_size=1, sync_dist=True, logger=None if logger else False)

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        self._log_errors(batch, "val", self.logs_validation)

    def test_step(self, batch: Tensor, batch_index: int) -> None:
        self._log_errors(batch, "test", logger=True)

    @exact_derivatives
    def predict_step(self, batch: tuple[Tensor, Tensor], batch_index: int) -> Tensor:
        return self.forward(*batch)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # In place, as Lightning goes on to read the weights and the callbacks' states from it.
        checkpoint.update(upgrade({**checkpoint, "format": CHECKPOINT_FORMAT}, "This checkpoint"))
        if "manifold" in checkpoint:
            rebuild(checkpoint["manifold"], self.plan.manifold)
        self._loaded_steps, self.cooling = checkpoint["global_step"], checkpoint["cooling"]
        self._earlier_seconds = checkpoint["seconds"]
        if checkpoint["close_radius"] is not None:
            hubs = unpacked_hubs(checkpoint["hubs"])
            self.model.hubs = None if hubs is None else Hubs(self.model.space, hubs)
            self.model.close_radius, self._has_hubs = checkpoint["close_radius"], True

    def to_field(self) -> DistanceField:
        """Make a frozen copy of the model as it is now, scored on the held-out pairs.

        Returns
        -------
        DistanceField
            The field, with its errors in `metrics`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import EikonalModule, Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> EikonalModule(plan).to_field().metrics["steps"]
        0
        """
        return self.snapshot(second_opinion=True)

    @exact_derivatives
    def snapshot(self, second_opinion: bool) -> DistanceField:
        """Make a frozen, scored copy of the model, with or without the slow closing checks.

        Parameters
        ----------
        second_opinion : bool
            Whether to do all that `to_field` does: check the held-out truth against the field's
            flow, and fit the error estimator behind tight bounds.

        Returns
        -------
        DistanceField
            The field, with its errors in `metrics`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> from manifold_eikonal.training import EikonalModule, Plan
        >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
        >>> EikonalModule(plan).snapshot(False).metrics["finished"]
        False
        """
        self._require_finite()
        self._adopt_samples()
        spawned = 0 if self._trainer is None else self._trainer.callback_metrics.get("steps", 0)
        steps = self.global_step or int(spawned) or self._loaded_steps
        progress = {
            "anchors": len(self.rounds.anchors),
            "rounds": self.rounds.number + 1,
            "anchors_replaced": self.rounds.replaced,
            "steps": steps,
            "finished": steps >= self.last_step,
            "seconds": round(self._seconds, 1),
        }
        data = self.rounds.data
        return scored_field(data.plan, data.samples, self.model, progress, second_opinion)

    @exact_derivatives
    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        # Only into the model: a user's function may hold tensors that require gradients too.
        torch.autograd.backward(loss, inputs=self._trained)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        def agreed() -> Any:
            """Or the ranks' line searches would take different numbers of steps."""
            return self.trainer.strategy.reduce(optimizer_closure().detach().clone())

        searches = isinstance(getattr(optimizer, "optimizer", optimizer), torch.optim.LBFGS)
        super().optimizer_step(
            epoch, batch_idx, optimizer, agreed if searches else optimizer_closure
        )

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        limit = self.plan.settings.optimizer.clip_norm or torch.inf
        norm = torch.nn.utils.clip_grad_norm_(self._trained, limit)
        self._unchecked.append((self.global_step, norm + self._terms.get("total", 0), self._terms))
        if self.global_step % steps_between_checks(self.device) == 0:
            self._require_finite()

    def _require_finite(self) -> None:
        steps, self._unchecked = self._unchecked, []
        if not steps or torch.stack([total for _, total, _ in steps]).isfinite().all():
            return
        for step, total, terms in steps:
            if not total.isfinite():
                faulty = [name for name, term in terms.items() if not term.isfinite()]
                what = f"The {faulty[0]} loss" if faulty else "The gradient of the loss"
                raise TrainingError(
                    f"{what} is not finite at step {step}. Either the learning rate is too high "
                    "(lower optimizer.lr), or the manifold's function or its derivative is NaN "
                    "somewhere in the bounds. The last checkpoint and its model are kept."
                )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._require_finite()
        hubs = None if self.model.hubs is None else self.model.hubs.record
        checkpoint.update(version=FORMAT_VERSION, cooling=self.cooling, seconds=self._seconds)
        checkpoint["manifold"] = describe(self.plan.manifold) | {"recipe": None}
        checkpoint.update(hubs=packed_hubs(hubs), close_radius=self.model.close_radius)

    def _schedule(self, step: int) -> float:
        settings = self.plan.settings.optimizer
        total = total_steps(self.plan, self._trainer)
        rise = min(1.0, (step + 1) / max(1, min(settings.warmup_steps, total // 5)))
        if self.cooling is not None:
            first, last = self.cooling
            rise *= min(1.0, max(0.0, (last - step) / (last - first)))
        if settings.schedule == "exponential":
            return float(rise * settings.decay_rate ** (step / settings.decay_steps))
        left = max(0.0, 1 - step / total)
        return rise * (math.sin(math.pi / 2 * left) ** 2 if settings.schedule == "cosine" else left)

    def configure_optimizers(self) -> Any:
        settings, code = replace(self.plan.settings.optimizer, lr=self.lr), self.plan.code
        if code.optimizer is None:
            optimizer = named_optimizer(settings, self._trained)
        else:
            decay = {"weight_decay": settings.weight_decay} if settings.weight_decay else {}
            optimizer = code.optimizer(self._trained, lr=self.lr, **decay)
        if code.scheduler is None:
            scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: self._schedule(k))
        else:
            scheduler = code.scheduler(optimizer)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step", "monitor": "loss/total"},
        }


@exact_derivatives
@torch.no_grad()
def errors_on(module: EikonalModule, pairs: HeldOut) -> dict[str, float]:
    p, q, true = (part.to(module.device) for part in pairs[:3])
    return errors(module(p, q), true)
