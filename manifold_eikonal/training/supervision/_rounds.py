"""Training in rounds: the field's flow proposes routes, and the solver makes anchors of them."""

from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import exact_derivatives
from manifold_eikonal.fields import DistanceField, DistanceModel, model_of
from manifold_eikonal.training.cluster import Ranks
from manifold_eikonal.training.planning import Plan
from manifold_eikonal.training.supervision._anchors import SEGMENTS, anchor_ends, as_anchors
from manifold_eikonal.training.supervision._shared_work import SharedWork

# The share of the steps by which the last round has begun.
_LAST_START = 0.5
# An anchor that is this much longer than the field's distance may have gone the wrong way.
_BEATEN = 0.01
# Lightning fetches a batch ahead, so a round's anchors are first drawn this many batches in.
_DELAY = 2


class Rounds:
    """The anchors of each round, counted from 0.

    They follow from the weights with which each round began, its `teacher`. A checkpoint holds only
    those, and the anchors are solved again from them unless the run's folder has kept them.
    """

    def __init__(self, plan: Plan, model: DistanceModel) -> None:
        self._plan, self._model = plan, model
        self.count = plan.settings.anchors.rounds or 1
        self.teachers: list[dict[str, Tensor]] = []
        self.number = self.replaced = 0
        self._later: Tensor | None = None

    def restore(self, teachers: list[dict[str, Tensor]]) -> None:
        """Go back to a checkpoint's state."""
        self.teachers, self.number, self.replaced, self._later = list(teachers), 0, 0, None

    def starts(self, steps: int) -> list[int]:
        """The steps at which the rounds after the first begin."""
        return [int(steps * _LAST_START * k / (self.count - 1)) for k in range(1, self.count)]

    def note_step(self, step: int, steps: int) -> None:
        """Before a step: keep the weights if a round begins with it."""
        while len(self.teachers) < sum(start <= step for start in self.starts(steps)):
            state = self._model.state_dict()
            self.teachers.append({name: x.detach().cpu().clone() for name, x in state.items()})

    @property
    def anchors(self) -> Tensor:
        first = self._plan.samples.anchors
        assert first is not None
        return first if self._later is None else self._later

    def advance(self, batch: int, steps: int, batches_per_step: int, ranks: Ranks) -> None:
        """Solve the rounds that are due by this batch. All ranks come here together."""
        due = sum(start * batches_per_step + _DELAY <= batch for start in self.starts(steps))
        while self.number < min(due, len(self.teachers)):
            self._next_round(ranks)

    def _teacher(self, device: torch.device) -> DistanceModel:
        frozen = DistanceField(self._model, source=None, metrics={})
        teacher = model_of(frozen, torch.empty(0, dtype=torch.float32, device=device))
        teacher.load_state_dict(self.teachers[self.number])
        # Close pairs are expensive, and no choice of route depends on them.
        teacher.close_radius = 0.0
        return teacher

    def _beaten(self, teacher: DistanceModel, most: int, device: torch.device) -> Tensor:
        """The anchors that are longest for the teacher's distance between their ends."""
        p, q, length = anchor_ends(self.anchors, self._plan.space, self._plan.survey.scale)
        chunks = zip(p.to(device).split(4096), q.to(device).split(4096), strict=True)
        excess = length / torch.cat([teacher(a, b) for a, b in chunks]).cpu() - 1
        order = excess.argsort(descending=True, stable=True)[:most]
        return order[excess[order] > _BEATEN]

    @exact_derivatives
    @torch.no_grad()
    def _next_round(self, ranks: Ranks) -> None:
        plan, settings, scale = self._plan, self._plan.settings.anchors, self._plan.survey.scale
        assert plan.samples.anchors is not None
        work, teacher = SharedWork(plan, ranks), self._teacher(ranks.device)
        label, count = f"round {self.number + 2}", len(plan.samples.anchors)

        def solved(p: Tensor, q: Tensor, thorough: bool) -> tuple[Tensor, Tensor]:
            paths = plan.space.solver.solve_guided(
                teacher,
                p,
                q,
                segments=SEGMENTS,
                tolerance=settings.tolerance or 0,
                thorough=thorough,
            )
            return as_anchors(paths, plan.space, scale)

        def shorter(rows: Tensor) -> tuple[Tensor, Tensor]:
            p, q, length = anchor_ends(self.anchors[rows], plan.space, scale)
            nodes, usable = solved(p.to(ranks.device), q.to(ranks.device), thorough=True)
            # If the flow finds nothing better, it is the field that was wrong.
            better = usable & (nodes[:, -1, -1] * scale < length * (1 - _BEATEN / 4))
            return rows[better], nodes[better]

        def new(index: int) -> Any:
            close = settings.close_share or 0
            pairs = work.pairs("anchors", (self.number + 1, index), sizes[index], close, 0.1)
            nodes, usable = solved(*pairs, thorough=False)
            return nodes[usable]

        # Every rank takes the first one's choice, which rounding could make differ.
        beaten = ranks.gather(self._beaten(teacher, count // 3, ranks.device))[0]
        groups = beaten.split(work.sizes(len(beaten))) if len(beaten) else ()
        mended = work.made(f"{label} repairs", list(map(len, groups)), lambda k: shorter(groups[k]))
        sizes = work.sizes(count)
        added = work.made(f"{label} anchors", sizes, new)
        self._later = torch.cat([self.anchors, *added])
        for rows, nodes in mended:
            self._later[rows] = nodes
        self.replaced += sum(len(rows) for rows, _ in mended)
        self.number += 1
