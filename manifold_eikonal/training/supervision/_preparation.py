"""Making a run's hubs, first anchors and held-out pairs."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import TrainingError, exact_derivatives, say
from manifold_eikonal.fields import Hubs
from manifold_eikonal.geodesics import suits_first_order, truth_tolerance
from manifold_eikonal.geometry import Request, Space, middle_point
from manifold_eikonal.training.planning import node_cost
from manifold_eikonal.training.supervision._anchors import SEGMENTS, solve_anchors
from manifold_eikonal.training.supervision._early_exit import (
    may_exit_early,
    network_pairs,
    with_early_exit,
)
from manifold_eikonal.training.supervision._hub_table import HubTable, shrunk_to_anchors
from manifold_eikonal.training.supervision._samplers import keyed_generator
from manifold_eikonal.training.supervision._samples import Samples
from manifold_eikonal.training.supervision._shared_work import SharedWork

# Nominal microseconds of solving that each pair of each training step pays for.
_ANCHOR_BUDGET = 4.5
# A run that may end early mostly does.
_USUAL_SHARE_OF_STEPS = 0.25
# With a roadmap, the anchors are all that tells the routes apart. This is for the first round,
# which gets less if the later ones are larger.
_ROADMAP_BUDGET = 13.0
_HELD_OUT_BUDGET = 0.6
_TRUTH_ROUTES = 12
_PATH_OVERHEAD = 250
_MOST_ANCHOR_ENTRIES = 10**8
_TRIAL_PAIRS = 64
# The most that hard pairs make up of the anchors.
_HARD_SHARE = 0.3
# So many anchors between random pairs show where the hubs can answer alone.
_FOR_EARLY_EXIT = 768

PairDraw = Callable[[int, torch.Generator], tuple[Tensor, Tensor]]
Solver = Callable[[Tensor, Tensor], tuple[Tensor, int]]


def _true_distances(
    space: Space, p: Tensor, q: Tensor, by_roadmap: bool = False
) -> tuple[Tensor, int]:
    """The rows of `HeldOut`, and the solver's work."""
    graph_length = None
    if space.exact_distance is not None:
        distance = space.exact_distance(p, q)
        converged, work = torch.ones_like(distance), 0
    else:
        tolerance = truth_tolerance(space.geometry, 1e-4)
        paths = (
            space.solver.solve(p, q, Request(1, tolerance, _TRUTH_ROUTES, "cheap"))
            if by_roadmap
            else space.solver.solve(p, q)
        )
        distance, work, graph_length = paths.length, paths.work, paths.graph_length
        converged = (paths.converged | ((paths.error < 1e-3) & paths.agrees)).to(p.dtype)
    graph_length = torch.full_like(distance, torch.nan) if graph_length is None else graph_length
    rows = torch.cat([p, q, torch.stack([distance, converged, graph_length], 1)], 1)
    return rows[distance.isfinite() & (distance > 0)].cpu(), work


class _Preparation:
    def __init__(self, work: SharedWork) -> None:
        plan = work.plan
        self._plan, self._space, self._work = plan, plan.space, work
        self._close_radius = self._chosen_close_radius()
        self._hubs: Hubs | None = None
        self._labels: Tensor | None = None
        self._has_roadmap = bool(plan.settings.anchors.routes) and plan.space.graph is None
        self._hard_pairs = torch.zeros(0, 2, self._space.dim, dtype=torch.float64)

    def _solved(
        self,
        label: str,
        solver: Solver,
        count: int | None,
        *,
        budget: float = 0.0,
        limits: tuple[int, int] = (0, 0),
        close_share: float = 0.0,
        nearest: float = 1.0,
        shared_starts: bool = False,
        hard_share: float = 0.0,
        pairs: PairDraw | None = None,
    ) -> Tensor:
        """Solve `count` random pairs, or as many as `budget` buys within `limits`.

        `hard_share` of them are hard pairs. The rest are drawn by `pairs`, or else by
        `SharedWork.pairs`, to which the other options belong.
        """
        plan, space = self._plan, self._space
        sizes = [min(count or _TRIAL_PAIRS, _TRIAL_PAIRS, space.geometry.pairs_per_chunk)]

        def solve(index: int) -> tuple[Tensor, int]:
            if pairs is None:
                p, q = self._work.pairs(
                    label, (index,), sizes[index], close_share, nearest, shared_starts
                )
            else:
                drawn = pairs(sizes[index], keyed_generator(plan.settings.seed, label, index))
                p, q = (x.to(self._work.device) for x in drawn)
            start, stop = (int(hard_share * sum(sizes[:k])) for k in (index, index + 1))
            hard = self._hard_pairs[start:stop].to(p)
            kept = len(p) - len(hard)
            return solver(torch.cat([p[:kept], hard[:, 0]]), torch.cat([q[:kept], hard[:, 1]]))

        ((first, work),) = self._work.made(label, sizes, solve)
        if count is None:
            path_cost = _PATH_OVERHEAD + work / sizes[0] * node_cost(space, plan.survey)
            affordable = budget * plan.max_steps * plan.batch_size / path_cost
            count = int(max(limits[0], plan.kind.anchors * min(limits[1], affordable)))
        sizes += self._work.sizes(count - sizes[0])
        solved = torch.cat(
            [first, *(part for part, _ in self._work.made(label, sizes[1:], solve, 1))]
        )
        # In a space of many small regions, most points find no partner.
        if len(solved) < count / (
            2 if space.points.region(middle_point(space.points)) is None else 20
        ):
            raise TrainingError(
                f"The solver failed on most {label}. Check that the metric is finite and smooth "
                "throughout the bounds."
            )
        return solved

    def _make_hubs(self) -> None:
        settings = self._plan.settings
        if settings.trainer.enable_progress_bar and self._work.ranks.rank == 0:
            say("Building the graph and choosing hubs")
        table = HubTable(self._work)
        if (record := table.make()) is not None:
            self._hubs = Hubs(self._space, record)
        self._labels, self._hard_pairs = table.labels, table.hard_pairs

    def _anchors(self) -> Tensor:
        plan, space, settings = self._plan, self._space, self._plan.settings.anchors
        if settings.count == 0:
            return torch.zeros(0, 2, 2 * space.dim + 1)
        few = plan.survey.smooth or plan.source is not None
        most = 16384 if few else _MOST_ANCHOR_ENTRIES // ((SEGMENTS + 1) * (2 * space.dim + 1))
        if plan.survey.round and self._hubs is None:
            most = min(most, 2 * plan.max_steps)
        budget = _ANCHOR_BUDGET * (plan.kind.anchors_with_hubs if plan.settings.model.hubs else 1)
        if plan.settings.trainer.patience:
            budget *= _USUAL_SHARE_OF_STEPS
        if self._has_roadmap:
            per_step = 3.0 if suits_first_order(space.geometry) else 1.5
            budget, most = _ROADMAP_BUDGET, int(per_step * plan.max_steps)
            if settings.rounds != 1 and (settings.growth or 1) > 1:
                budget, most = 0.6 * budget, int(0.8 * plan.max_steps)
        elif settings.rounds != 1:
            budget, most = budget / (settings.rounds or 1), min(most, 3 * plan.max_steps)
        routes = int(not plan.survey.smooth) if space.graph is not None else settings.routes or 0

        def solver(p: Tensor, q: Tensor) -> tuple[Tensor, int]:
            nodes, usable, work = solve_anchors(plan, p, q, routes)
            return nodes[usable], work

        solved = functools.partial(
            self._solved,
            solver=solver,
            close_share=settings.close_share or 0,
            nearest=0.1,
            shared_starts=self._has_roadmap,
        )
        shares = 1 + ((settings.rounds or 1) - 1) * (settings.growth or 1)
        count = settings.count and math.ceil(settings.count / shares)
        limits, first, pairs = (256, max(256, most)), [], None
        if self._hubs is not None and may_exit_early(plan):
            some = min(_FOR_EARLY_EXIT, count // 2 if count else max(128, plan.max_steps // 2))
            if some:
                first = [solved("first anchors", count=some, close_share=0.25)]
                pairs, count = self._network_pairs(first[0]), count and count - some
        rest = solved(
            "anchors",
            count=count,
            budget=budget,
            limits=limits,
            hard_share=_HARD_SHARE,
            pairs=pairs,
        )
        return torch.cat([*first, rest])

    def _network_pairs(self, anchors: Tensor) -> PairDraw | None:
        """Choose the early exit. If there is one, the rest of the run is for the other pairs."""
        assert self._hubs is not None
        hubs = self._hubs = with_early_exit(self._plan, self._hubs, anchors)
        draw = functools.partial(network_pairs, self._plan, hubs, self._close_radius)
        return None if hubs.early_exit is None else draw

    def _held_out(self) -> tuple[Tensor, Tensor]:
        """Random pairs, and up to half as many close ones."""
        plan, space = self._plan, self._space
        careful = solver = functools.partial(_true_distances, space)
        limits = (128, 4096 if space.exact_distance else 1024 if plan.survey.smooth else 2048)
        most_close = math.inf
        if plan.kind.held_out_pairs:
            limits = (plan.kind.held_out_pairs,) * 2
        if self._has_roadmap:
            # Where routes compete, a few bad pairs make most of the error, so many must be seen.
            # The flow has its turn at them later, in place of the bent lines.
            solver, most_close = functools.partial(careful, by_roadmap=True), 128
            wanted = plan.max_steps / 4 / (1 + plan.survey.point_cost)
            if plan.void_share:
                # Around data those are the pairs of a few outliers, and rarer still.
                wanted = min(2 * wanted, plan.max_steps / 4)
            limits = (max(128, min(int(wanted), limits[1])), limits[1])
        rows = self._solved(
            "held-out pairs",
            solver,
            plan.settings.evaluation.pairs,
            budget=_HELD_OUT_BUDGET,
            limits=limits,
        )
        close = math.ceil(min(len(rows) / 2, most_close))
        if plan.coverage is not None or suits_first_order(space.geometry):
            careful = solver
        return rows, self._solved("close pairs", careful, close, close_share=1, nearest=1e-3)

    def _chosen_close_radius(self) -> float:
        plan = self._plan
        if not plan.settings.model.close_pairs:
            return 0.0
        tolerance = 3e-5 if plan.survey.smooth else 1e-3
        generator = keyed_generator(plan.settings.seed, "radius")
        radius: float = self._work.made(
            "close radius",
            [1],
            lambda _: self._space.close_pairs.radius(plan.draw, generator, tolerance),
        )[0]
        return radius

    def samples(self) -> Samples:
        if self._plan.settings.model.hubs:
            self._make_hubs()
        anchors = self._anchors()
        hubs, labels = self._hubs, self._labels
        if hubs is not None and len(anchors) and self._plan.kind.shrinks_table:
            hubs, labels = shrunk_to_anchors(self._space, hubs, labels, anchors)
        if hubs is not None and self._close_radius:
            generator = keyed_generator(self._plan.settings.seed, "reach")
            hubs = hubs.with_record(reach=self._space.close_pairs.reach(self._plan.draw, generator))
        return Samples(anchors, *self._held_out(), hubs, self._close_radius, labels)


@exact_derivatives
@torch.no_grad()
def prepared(work: SharedWork, known: Samples | None) -> Samples:
    """The samples that are `known` or stored, or else new ones."""
    samples = known or work.store.read(work.plan.space)
    # The ranks must agree on this, or some would wait for ever for the others' share.
    if all(work.ranks.gather(samples is not None)) and samples is not None:
        return samples
    samples = _Preparation(work).samples()
    if work.ranks.rank == 0:
        work.store.save(samples)
    return samples
