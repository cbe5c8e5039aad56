"""The DataModule: anchors, held-out pairs, and a batch for every step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.distributed as dist
from lightning.pytorch import LightningDataModule
from torch import Tensor

from manifold_eikonal._errors import TrainingError
from manifold_eikonal._progress import progress_bar
from manifold_eikonal.geometry import Space
from manifold_eikonal.training._anchors import AnchorPairs, draw_pairs, solve_anchors
from manifold_eikonal.training._plan import anchors_lead
from manifold_eikonal.training._run import Run
from manifold_eikonal.training._samplers import PairSampler, keyed_generator
from manifold_eikonal.training._survey import node_cost

# Nominal microseconds of solving that each pair of each training step pays for.
_ANCHOR_BUDGET = 4.5
_HELD_OUT_BUDGET = 0.6
_PATH_OVERHEAD = 250
_MOST_ANCHOR_ENTRIES = 10**8
_TRIAL_PAIRS = 64

Solver = Callable[[Tensor, Tensor], tuple[Tensor, int]]


class Batch(NamedTuple):
    """Anchor pairs scored by value, others by their tangents too, and pairs for the residual."""

    values: AnchorPairs
    tangents: AnchorPairs
    p: Tensor
    q: Tensor


def _true_distances(space: Space, p: Tensor, q: Tensor) -> tuple[Tensor, int]:
    """Rows of p, q, the distance and whether it converged, and the solver's work."""
    if space.exact_distance is not None:
        distance = space.exact_distance(p, q)
        converged, work = torch.ones_like(distance), 0
    else:
        paths = space.solve(p, q)
        distance, converged, work = paths.length, (paths.error < 1e-3).to(p.dtype), paths.work
    rows = torch.cat([p, q, distance[:, None], converged[:, None]], 1)
    return rows[distance.isfinite()].cpu(), work


class EikonalData(LightningDataModule):
    """A batch depends only on (seed, rank, step), so ranks differ and a resumed run does not."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self._run = run

    def _solve_share(
        self, label: str, solver: Solver, count: int | None, budget: float, limits: tuple[int, int]
    ) -> Tensor:
        """Solve `count` random pairs, or as many as `budget` buys; each rank takes some chunks."""
        assert self.trainer is not None
        run, trainer = self._run, self.trainer
        space, device = run.space, trainer.strategy.root_device

        def solve_chunk(index: int, size: int) -> tuple[Tensor, int]:
            generator = keyed_generator(run.settings.seed, label, index)
            p, q = space.draw(2 * size, generator).to(device).chunk(2)
            return solver(p if run.source is None else run.source.to(p).expand_as(p), q)

        trial = min(count or _TRIAL_PAIRS, _TRIAL_PAIRS, space.pairs_per_chunk)
        first, work = solve_chunk(0, trial)
        if count is None:
            samples = run.max_steps * run.batch_size
            path_cost = _PATH_OVERHEAD + work / trial * node_cost(space, run.survey)
            affordable = budget * samples / path_cost
            count = trainer.strategy.broadcast(int(max(limits[0], min(limits[1], affordable))))
        chunk = max(1, min(2 * space.pairs_per_chunk, -(-(count - trial) // 2)))
        sizes = [min(chunk, count - start) for start in range(trial, count, chunk)]
        mine = list(enumerate(sizes, 1))[trainer.global_rank :: trainer.world_size]
        parts = {0: first}
        show = run.settings.trainer.enable_progress_bar and trainer.is_global_zero
        with progress_bar(sum(size for _, size in mine), label, "path", show) as bar:
            for index, size in mine:
                parts[index] = solve_chunk(index, size)[0]
                bar.update(size)
        if trainer.world_size > 1:
            shares: list[dict[int, Tensor]] = [{}] * trainer.world_size
            dist.all_gather_object(shares, parts)
            parts = {index: part for share in reversed(shares) for index, part in share.items()}
        solved = torch.cat([parts[index] for index in sorted(parts)])
        if 2 * len(solved) < count:
            raise TrainingError(
                f"The solver failed on most {label}. Check that the metric is finite and smooth "
                "throughout the bounds."
            )
        return solved

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        run, space = self._run, self._run.space
        # The ranks must agree on this, or some would wait for ever for the others' share.
        if all(self._on_all_ranks(run.held_out is not None)):
            return
        count, tolerance = run.settings.anchors.count, run.settings.anchors.tolerance
        assert tolerance is not None
        run.anchors = torch.zeros(0, 2, 2 * space.dim + 1)
        if count != 0:
            most = (
                16384
                if run.survey.smooth or run.source is not None
                else _MOST_ANCHOR_ENTRIES // (17 * run.anchors.shape[2])
            )
            run.anchors = self._solve_share(
                "anchors",
                lambda p, q: solve_anchors(space, run.survey, p, q, tolerance),
                count,
                _ANCHOR_BUDGET,
                (256, most),
            )
        limits = (128, 4096 if space.exact_distance else 1024 if run.survey.smooth else 2048)
        run.held_out = self._solve_share(
            "held-out pairs",
            lambda p, q: _true_distances(space, p, q),
            run.settings.evaluation.pairs,
            _HELD_OUT_BUDGET,
            limits,
        )
        if self.trainer.is_global_zero:
            run.save_samples()

    def _on_all_ranks(self, value: bool) -> list[bool]:
        values = [value] * (dist.get_world_size() if dist.is_initialized() else 1)
        if len(values) > 1:
            dist.all_gather_object(values, value)
        return values

    def _shares(self, size: int) -> tuple[int, int, int]:
        """How many pairs of a batch go to anchor values, to tangents and to the residual."""
        run, loss = self._run, self._run.settings.model.loss
        if not (loss.anchor or loss.tangent):
            return 0, 0, size
        led = anchors_lead(run.space, run.survey)
        tangents = max(1, size // (10 if led else 4)) if loss.tangent else 0
        residual = max(1, size // (32 if led else 2)) if loss.residual else 0
        return size - tangents - residual, tangents, residual

    def batches(self, rank: int, world_size: int) -> Iterator[Batch]:
        run = self._run
        assert run.anchors is not None
        sampler = PairSampler(
            run.manifold, run.settings.sampler, run.source, run.settings.seed, rank
        )
        values, tangents, residual = self._shares(max(4, run.batch_size // world_size))
        for step in range(run.first_step, run.max_steps):
            generator = keyed_generator(run.settings.seed, "batch", rank, step)
            anchors = draw_pairs(
                run.anchors,
                run.space,
                run.survey.scale,
                values + tangents,
                run.source is not None,
                generator,
            )
            yield Batch(
                AnchorPairs(*(part[:values] for part in anchors)),
                AnchorPairs(*(part[values:] for part in anchors)),
                *sampler.pairs(residual, step, generator),
            )

    def train_dataloader(self) -> Iterator[Batch]:
        assert self.trainer is not None
        return self.batches(self.trainer.global_rank, self.trainer.world_size)
