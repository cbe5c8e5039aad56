"""The DataModule: anchors, held-out pairs, and a batch for every step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor

from manifold_eikonal._core import beside, require_float64
from manifold_eikonal.geometry import Sampler
from manifold_eikonal.training.cluster import Ranks
from manifold_eikonal.training.planning import Plan, batch_shares, with_sampler
from manifold_eikonal.training.supervision import (
    AnchorPairs,
    PairSampler,
    Samples,
    SampleStore,
    SharedWork,
    checked_sampler,
    draw_anchor_pairs,
    keyed_generator,
    labelled_among,
    network_labels,
    prepared,
    with_labels,
)

# Samples follow from the plan alone, so datamodules that share one solve its paths once.
_SOLVED = WeakKeyDictionary[Plan, Samples]()


class Batch(NamedTuple):
    """The pairs of one training step, as `EikonalModule.losses` gets them.

    Attributes
    ----------
    values : named tuple
        Pairs that are scored by their distance: `p` and `q` `(n, dim)`, `distance` `(n,)`, and its
        differentials `p_covector` and `q_covector` `(n, dim)`, which are 0 for pairs from the hubs'
        rows.
    tangents : named tuple
        Pairs in the same form, which are scored by their covectors too.
    p, q : Tensor (m, dim)
        Sampled pairs for the Eikonal residual, whose distances are unknown.

    Examples
    --------
    >>> import torch
    >>> import manifold_eikonal as me
    >>> from manifold_eikonal.training import EikonalDataModule, Plan
    >>> plan = Plan(me.Euclidean(2), ["trainer.max_steps=2"])
    >>> data = EikonalDataModule(plan)
    >>> data.setup("fit")
    >>> batch = next(iter(data.train_dataloader()))
    >>> batch.p.shape
    torch.Size([512, 2])
    """

    values: AnchorPairs
    tangents: AnchorPairs
    p: Tensor
    q: Tensor


class _Loader:
    """Not a DataLoader, as batches are made whole, nor a list, which would count as several."""

    def __init__(self, batches: Callable[[], Iterator[Any]]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self._batches()


def total_steps(plan: Plan, trainer: Trainer | None) -> int:
    """The trainer's `max_steps` if it has one, or else the plan's."""
    return trainer.max_steps if trainer is not None and trainer.max_steps > 0 else plan.max_steps


class EikonalDataModule(LightningDataModule):
    """The data of a run: anchor paths and sampled pairs to train on, and held-out pairs.

    `setup` solves the paths. Training is one epoch, with a `Batch` for each step. Validation is
    one batch of all held-out pairs. A batch depends only on (seed, rank, step), so ranks differ and
    a resumed run does not. It is drawn on the trainer's device.

    Parameters
    ----------
    plan : Plan
        The same one that the module has.
    sampler : callable, optional
        `sampler(count, generator)` gives `(count, dim)` points, in place of uniform ones, for all
        of the run. It must draw from that generator.

    Examples
    --------
    >>> import torch
    >>> import manifold_eikonal as me
    >>> from manifold_eikonal.training import EikonalDataModule, Plan
    >>> def positive(count, generator):
    ...     return torch.rand(count, 2, generator=generator)
    >>> data = EikonalDataModule(Plan(me.Euclidean(2)), positive)
    >>> data.setup("fit")
    >>> bool(next(iter(data.train_dataloader())).p.min() >= 0)
    True
    """

    def __init__(self, plan: Plan, sampler: Sampler | None = None) -> None:
        super().__init__()
        self.plan = (
            plan if sampler is None else with_sampler(plan, checked_sampler(plan.space, sampler))
        )
        self.store = SampleStore()
        # Those of an earlier run, in place of new ones.
        self.known: Samples | None = None
        # The anchors of later rounds, by the first batch that is drawn from them.
        self.later_anchors: dict[int, Tensor] = {}

    def _ranks(self) -> Ranks:
        trainer = self.trainer
        if trainer is None:
            return Ranks()
        return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)

    def setup(self, stage: str) -> None:
        require_float64(self._ranks().device, 'Give the Trainer accelerator="cpu".')
        self.work = SharedWork(self.plan, self._ranks(), self.store)
        self.samples = _SOLVED[self.plan] = prepared(
            self.work, self.known or _SOLVED.get(self.plan)
        )

    def _known_pairs(
        self,
        paths: Tensor,
        labels: Tensor | None,
        values: int,
        tangents: int,
        generator: torch.Generator,
    ) -> tuple[AnchorPairs, AnchorPairs]:
        """So many pairs to score by value, of which some are labels, and by their tangents."""
        plan, scale = self.plan, self.plan.survey.scale
        labelled = labelled_among(values, labels)
        solved = values - labelled
        pairs = draw_anchor_pairs(
            paths,
            plan.space,
            scale,
            count=solved + tangents,
            from_start=plan.source is not None,
            generator=generator,
        )
        by_value = AnchorPairs(*(part[:solved] for part in pairs))
        if labels is not None and labelled:
            by_value = with_labels(
                by_value, labels, plan.space, scale, count=labelled, generator=generator
            )
        return by_value, AnchorPairs(*(part[solved:] for part in pairs))

    def _batches(self) -> Iterator[Batch]:
        plan, ranks, trainer = self.plan, self._ranks(), self.trainer
        size = max(4, plan.batch_size // ranks.size)
        values, tangents, residual = batch_shares(plan.space, plan.survey, plan.settings, size)
        sampler = PairSampler(plan, residual, ranks.rank, ranks.device)
        labels = network_labels(self.samples)
        labels = None if labels is None else labels.to(ranks.device)
        first_step = trainer.global_step if trainer else 0
        per_step = trainer.accumulate_grad_batches if trainer else 1
        for batch in range(first_step * per_step, total_steps(plan, trainer) * per_step):
            rounds = [paths for first, paths in self.later_anchors.items() if first <= batch]
            paths = beside([self.samples.anchors, *rounds][-1], ranks.device)
            key = plan.settings.seed, "batch", ranks.rank, batch
            generator = keyed_generator(*key, device=ranks.device)
            known = self._known_pairs(paths, labels, values, tangents, generator)
            yield Batch(*known, *sampler.pairs(batch))

    def train_dataloader(self) -> Iterable[Batch]:
        return _Loader(self._batches)

    def val_dataloader(self) -> Iterable[Tensor]:
        """One batch of all held-out pairs, the same on every rank."""
        return _Loader(lambda: iter([self.samples.held_out]))

    def test_dataloader(self) -> Iterable[Tensor]:
        return self.val_dataloader()
