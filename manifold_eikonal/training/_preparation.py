"""Solving a run's anchors and held-out pairs, shared out among the ranks."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._errors import TrainingError
from manifold_eikonal._progress import progress_bar
from manifold_eikonal.geometry import Space, exact_derivatives
from manifold_eikonal.training._anchors import solve_anchors
from manifold_eikonal.training._plan import Plan
from manifold_eikonal.training._ranks import Ranks
from manifold_eikonal.training._samplers import keyed_generator
from manifold_eikonal.training._survey import node_cost

# Nominal microseconds of solving that each pair of each training step pays for.
_ANCHOR_BUDGET = 4.5
_HELD_OUT_BUDGET = 0.6
_PATH_OVERHEAD = 250
_MOST_ANCHOR_ENTRIES = 10**8
_TRIAL_PAIRS = 64

Solver = Callable[[Tensor, Tensor], tuple[Tensor, int]]


def _true_distances(space: Space, p: Tensor, q: Tensor) -> tuple[Tensor, int]:
    """The rows of `HeldOut`, and the solver's work."""
    opinion = None
    if space.exact_distance is not None:
        distance = space.exact_distance(p, q)
        converged, work = torch.ones_like(distance), 0
    else:
        paths = space.solve(p, q)
        distance, work, opinion = paths.length, paths.work, paths.opinion
        converged = (paths.converged | ((paths.error < 1e-3) & paths.agrees)).to(p.dtype)
    opinion = torch.full_like(distance, torch.nan) if opinion is None else opinion
    rows = torch.cat([p, q, torch.stack([distance, converged, opinion], 1)], 1)
    return rows[distance.isfinite() & (distance > 0)].cpu(), work


def _solve_share(
    plan: Plan,
    ranks: Ranks,
    label: str,
    solver: Solver,
    count: int | None,
    budget: float,
    limits: tuple[int, int],
) -> Tensor:
    """Solve `count` random pairs, or as many as `budget` buys; each rank takes some chunks."""
    space = plan.space

    def solve_chunk(index: int, size: int) -> tuple[Tensor, int]:
        generator = keyed_generator(plan.settings.seed, label, index)
        p, q = space.draw_pairs(plan.draw, size, generator, plan.source)
        return solver(p.to(ranks.device), q.to(ranks.device))

    trial = min(count or _TRIAL_PAIRS, _TRIAL_PAIRS, space.pairs_per_chunk)
    first, work = solve_chunk(0, trial)
    if count is None:
        path_cost = _PATH_OVERHEAD + work / trial * node_cost(space, plan.survey)
        affordable = budget * plan.max_steps * plan.batch_size / path_cost
        count = ranks.gather(int(max(limits[0], min(limits[1], affordable))))[0]
    chunk = max(1, min(2 * space.pairs_per_chunk, -(-(count - trial) // 2)))
    sizes = [min(chunk, count - start) for start in range(trial, count, chunk)]
    mine = list(enumerate(sizes, 1))[ranks.rank :: ranks.size]
    parts = {0: first}
    show = plan.settings.trainer.enable_progress_bar and ranks.rank == 0
    with progress_bar(sum(size for _, size in mine), label, "path", show) as bar:
        for index, size in mine:
            parts[index] = solve_chunk(index, size)[0]
            bar.update(size)
    parts = {k: part for share in reversed(ranks.gather(parts)) for k, part in share.items()}
    solved = torch.cat([parts[index] for index in sorted(parts)])
    if len(solved) < count / (2 if space.region(space.middle) is None else 20):
        raise TrainingError(
            f"The solver failed on most {label}. Check that the metric is finite and smooth "
            "throughout the bounds."
        )
    return solved


@exact_derivatives
@torch.no_grad()
def prepare(plan: Plan, ranks: Ranks) -> None:
    """Fill in `plan.samples`, unless they are there."""
    space, survey, samples = plan.space, plan.survey, plan.samples
    # The ranks must agree on this, or some would wait for ever for the others' share.
    if all(ranks.gather(samples.held_out is not None)):
        return
    count, tolerance = plan.settings.anchors.count, plan.settings.anchors.tolerance
    assert tolerance is not None
    samples.anchors = torch.zeros(0, 2, 2 * space.dim + 1)
    if count != 0:
        few = survey.smooth or plan.source is not None
        samples.anchors = _solve_share(
            plan,
            ranks,
            "anchors",
            lambda p, q: solve_anchors(space, survey, p, q, tolerance),
            count,
            _ANCHOR_BUDGET,
            (256, 16384 if few else _MOST_ANCHOR_ENTRIES // (17 * (2 * space.dim + 1))),
        )
    samples.held_out = _solve_share(
        plan,
        ranks,
        "held-out pairs",
        lambda p, q: _true_distances(space, p, q),
        plan.settings.evaluation.pairs,
        _HELD_OUT_BUDGET,
        (128, 4096 if space.exact_distance else 1024 if survey.smooth else 2048),
    )
    if ranks.rank == 0:
        samples.save()
