"""Making a run's hubs, anchors and held-out pairs: in parts that the ranks share and that are
saved as they are made."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._errors import TrainingError
from manifold_eikonal._modes import exact_derivatives
from manifold_eikonal._progress import progress_bar, say
from manifold_eikonal.fields import hub_record, needs_float32
from manifold_eikonal.geometry import Space
from manifold_eikonal.training._anchors import solve_anchors
from manifold_eikonal.training._hubs import choose_hubs
from manifold_eikonal.training._plan import Plan
from manifold_eikonal.training._ranks import Ranks
from manifold_eikonal.training._samplers import keyed_generator
from manifold_eikonal.training._slurm import NOTICE, TimeIsUp
from manifold_eikonal.training._survey import node_cost

# Nominal microseconds of solving that each pair of each training step pays for.
_ANCHOR_BUDGET = 4.5
_HELD_OUT_BUDGET = 0.6
_PATH_OVERHEAD = 250
_MOST_ANCHOR_ENTRIES = 10**8
_TRIAL_PAIRS = 64
_PAIRS_PER_PART = 4096
_HUBS_PER_PART = 32
_TABLE_BYTES = 80_000_000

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


class _Preparation:
    def __init__(self, plan: Plan, ranks: Ranks) -> None:
        self._plan, self._space, self._ranks = plan, plan.space, ranks

    def _parts(
        self, label: str, sizes: Sequence[int], make: Callable[[int], Any], first: int = 0
    ) -> list[Any]:
        """`make(index)` for each part, on every rank.

        The ranks meet after each round of one part each, so none waits long for another.
        """
        plan, ranks = self._plan, self._ranks
        names = {k: f"{label.replace(' ', '-')}-{k}" for k in range(first, first + len(sizes))}
        saved = {k: plan.samples.part(name) for k, name in names.items() if ranks.rank == 0}
        parts = {k: part for k, part in ranks.gather(saved)[0].items() if part is not None}
        left = [k for k in names if k not in parts]
        show = plan.settings.trainer.enable_progress_bar and ranks.rank == 0 and len(sizes) > 1
        with progress_bar(sum(sizes), label, "", show, sum(sizes[k - first] for k in parts)) as bar:
            for start in range(0, len(left), ranks.size):
                turn = left[start : start + ranks.size]
                made = ranks.gather(make(turn[ranks.rank]) if ranks.rank < len(turn) else None)
                for k, part in zip(turn, made, strict=False):
                    parts[k] = part
                    if ranks.rank == 0:
                        plan.samples.save_part(names[k], part)
                    bar.update(sizes[k - first])
                if number := max(ranks.gather(NOTICE.received)):
                    raise TimeIsUp(number)
        return [parts[k] for k in names]

    def _pairs(
        self, label: str, index: int, size: int, close_share: float, nearest: float
    ) -> tuple[Tensor, Tensor]:
        """Random pairs. Some have q pulled towards p, to as little as `nearest` of the way."""
        plan, space = self._plan, self._space
        generator = keyed_generator(plan.settings.seed, label, index)
        p, q = space.draw_pairs(plan.draw, size, generator, plan.source)
        if close := round(size * close_share):
            share = nearest ** torch.rand(close, 1, generator=generator, dtype=q.dtype)
            start = p[:close]
            pulled = space.settle(start + share * space.domain.difference(start, q[:close]))
            q[:close] = torch.where(space.joined(start, pulled)[:, None], pulled, q[:close])
        return p.to(self._ranks.device), q.to(self._ranks.device)

    def _solved(
        self,
        label: str,
        solver: Solver,
        count: int | None,
        budget: float = 0.0,
        limits: tuple[int, int] = (0, 0),
        close: tuple[float, float] = (0.0, 1.0),
    ) -> Tensor:
        """Solve `count` random pairs, or as many as `budget` buys within `limits`."""
        plan, space = self._plan, self._space
        sizes = [min(count or _TRIAL_PAIRS, _TRIAL_PAIRS, space.pairs_per_chunk)]

        def solve(index: int) -> tuple[Tensor, int]:
            return solver(*self._pairs(label, index, sizes[index], *close))

        ((first, work),) = self._parts(label, sizes, solve)
        if count is None:
            path_cost = _PATH_OVERHEAD + work / sizes[0] * node_cost(space, plan.survey)
            affordable = budget * plan.max_steps * plan.batch_size / path_cost
            count = int(max(limits[0], min(limits[1], affordable)))
        chunk = max(1, min(_PAIRS_PER_PART, space.pairs_per_chunk, -(-(count - sizes[0]) // 2)))
        sizes += [min(chunk, count - start) for start in range(sizes[0], count, chunk)]
        solved = torch.cat([first, *(part for part, _ in self._parts(label, sizes[1:], solve, 1))])
        # In a space of many small regions, most points find no partner.
        if len(solved) < count / (2 if space.region(space.middle) is None else 20):
            raise TrainingError(
                f"The solver failed on most {label}. Check that the metric is finite and smooth "
                "throughout the bounds."
            )
        return solved

    def hubs(self) -> dict[str, Any] | None:
        plan, space, model = self._plan, self._space, self._plan.settings.model
        if not model.hubs:
            return None
        if plan.settings.trainer.enable_progress_bar and self._ranks.rank == 0:
            say("Building the graph and choosing hubs")
        layout = space.hub_layout(model.hub_nodes or 0)
        # A grid or a mesh can have more nodes than were asked for, and then gets fewer hubs.
        room = max(_TABLE_BYTES, 2 * model.hubs * (model.hub_nodes or 0))
        count = min(model.hubs, max(8, room // (2 * space.stencil(layout).size)))
        # Each rank needs the graph, which is quicker to build again than to send or to save.
        sites = space.hub_sites(layout)
        generator = keyed_generator(plan.settings.seed, "hubs")
        (chosen,) = self._parts(
            "hub sites",
            [1],
            lambda _: torch.from_numpy(choose_hubs(space, sites, plan.draw, count, generator)),
        )
        if len(chosen) == 0:
            return None
        groups = chosen.split(_HUBS_PER_PART)
        rows = torch.cat(
            self._parts(
                "hubs",
                [len(group) for group in groups],
                lambda index: torch.from_numpy(sites.rows(groups[index].numpy())),
            )
        )
        if needs_float32(rows, plan.survey.scale):
            rows = rows[: max(8, room // (4 * rows.shape[1]))]
        return hub_record(layout, rows, plan.survey.scale, model.hub_features or 0)

    def anchors(self) -> Tensor:
        plan, space, settings = self._plan, self._space, self._plan.settings.anchors
        if settings.count == 0:
            return torch.zeros(0, 2, 2 * space.dim + 1)
        few = plan.survey.smooth or plan.source is not None
        return self._solved(
            "anchors",
            lambda p, q: solve_anchors(space, plan.survey, p, q, settings.tolerance or 0),
            settings.count,
            _ANCHOR_BUDGET / (1.5 if plan.settings.model.hubs and space.detail else 1),
            (256, 16384 if few else _MOST_ANCHOR_ENTRIES // (17 * (2 * space.dim + 1))),
            (settings.close_share or 0, 0.1),
        )

    def held_out(self) -> tuple[Tensor, Tensor]:
        """Random pairs, and half as many close ones."""
        plan, space = self._plan, self._space
        solver = functools.partial(_true_distances, space)
        limits = (128, 4096 if space.exact_distance else 1024 if plan.survey.smooth else 2048)
        rows = self._solved(
            "held-out pairs", solver, plan.settings.evaluation.pairs, _HELD_OUT_BUDGET, limits
        )
        return rows, self._solved("close pairs", solver, math.ceil(len(rows) / 2), close=(1, 1e-3))

    def close_radius(self) -> float:
        plan = self._plan
        if not plan.settings.model.close_pairs:
            return 0.0
        tolerance = 3e-5 if plan.survey.smooth else 1e-3
        generator = keyed_generator(plan.settings.seed, "radius")
        radius: float = self._parts(
            "close radius", [1], lambda _: self._space.close_radius(plan.draw, generator, tolerance)
        )[0]
        return radius


@exact_derivatives
@torch.no_grad()
def prepare(plan: Plan, ranks: Ranks) -> None:
    """Fill in `plan.samples`, unless they are there."""
    samples, work = plan.samples, _Preparation(plan, ranks)
    # The ranks must agree on this, or some would wait for ever for the others' share.
    if all(ranks.gather(samples.held_out is not None)):
        return
    samples.hubs, samples.anchors = work.hubs(), work.anchors()
    samples.close_radius = work.close_radius()
    samples.held_out, samples.close_held_out = work.held_out()
    if ranks.rank == 0:
        samples.save()
