"""Long work in pieces, which the ranks share and which are saved as they are made."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import progress_bar, room_on
from manifold_eikonal.geodesics import paths_at_once
from manifold_eikonal.geometry import draw_joined_pairs
from manifold_eikonal.training.cluster import NOTICE, Ranks, TimeIsUp
from manifold_eikonal.training.planning import Plan
from manifold_eikonal.training.supervision._samplers import (
    keyed_generator,
    pulled_towards,
    void_pairs,
)
from manifold_eikonal.training.supervision._samples import SampleStore

_PAIRS_PER_PART = 4096
_SCORED = ("held-out pairs", "close pairs")
# So many pairs may have one start, and so one search of the roadmap.
_SHARING = 8
# In nominal microseconds a point.
_CHEAP = 1.0
_SMALL_PART, _BYTES_A_SECOND = 10**6, 10**7


def _is_worth_saving(part: Any, seconds: float) -> bool:
    """Not if it is large, and about as quick to make again as to write."""
    return not isinstance(part, Tensor) or part.nbytes < _SMALL_PART + _BYTES_A_SECOND * seconds


class SharedWork:
    def __init__(self, plan: Plan, ranks: Ranks, store: SampleStore) -> None:
        self.plan, self.ranks, self.store = plan, ranks, store
        # A graph is searched on the host, and a cheap function cannot keep an accelerator busy.
        is_for_host = plan.space.graph is not None and plan.survey.point_cost < _CHEAP
        self.device = torch.device("cpu") if is_for_host else ranks.device

    def sizes(self, pairs: int) -> list[int]:
        """So many pairs in at least two parts, each of which the solver takes at once."""
        most = paths_at_once(self.plan.space.geometry, self.device)
        size = max(1, min(_PAIRS_PER_PART * room_on(self.device), most, -(-pairs // 2)))
        return [min(size, pairs - start) for start in range(0, pairs, size)]

    def made(
        self, label: str, sizes: Sequence[int], make: Callable[[int], Any], first: int = 0
    ) -> list[Any]:
        """`make(index)` for each part, on every rank.

        The ranks meet after one part each, so none waits long for another.
        """
        plan, ranks = self.plan, self.ranks
        names = {k: f"{label.replace(' ', '-')}-{k}" for k in range(first, first + len(sizes))}
        saved = {k: self.store.part(name) for k, name in names.items() if ranks.rank == 0}
        parts = {k: part for k, part in ranks.gather(saved)[0].items() if part is not None}
        left = [k for k in names if k not in parts]
        show = plan.settings.trainer.enable_progress_bar and ranks.rank == 0 and len(sizes) > 1
        with progress_bar(sum(sizes), label, "", show, sum(sizes[k - first] for k in parts)) as bar:
            for start in range(0, len(left), ranks.size):
                turn = left[start : start + ranks.size]
                started = time.monotonic()
                made = ranks.gather(make(turn[ranks.rank]) if ranks.rank < len(turn) else None)
                for k, part in zip(turn, made, strict=False):
                    parts[k] = part
                    if ranks.rank == 0 and _is_worth_saving(part, time.monotonic() - started):
                        self.store.save_part(names[k], part)
                    bar.update(sizes[k - first])
                if number := max(ranks.gather(NOTICE.received or NOTICE.stop)):
                    raise TimeIsUp(number)
        return [parts[k] for k in names]

    def pairs(
        self,
        label: str,
        key: tuple[int, ...],
        size: int,
        close_share: float,
        nearest: float,
        shared_starts: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Random pairs. Some have q pulled towards p, to as little as `nearest` of the way."""
        plan, space = self.plan, self.plan.space
        # Runs that differ in their seed are scored on the same pairs, so that they can be ranked.
        generator = keyed_generator(0 if label in _SCORED else plan.settings.seed, label, *key)
        is_typical = label in (*_SCORED, "remote")
        draw = plan.draw_typical if is_typical else plan.draw
        p, q = draw_joined_pairs(space.points, draw, size, generator, plan.source)
        if shared_starts:
            p = p[::_SHARING].repeat_interleave(_SHARING, 0)[:size]
        if close := round(size * close_share):
            share = nearest ** torch.rand(close, 1, generator=generator, dtype=q.dtype)
            q[:close] = pulled_towards(space, p[:close], q[:close], share)
        if not is_typical and (rows := round(size * plan.void_share)):
            p, q = (
                torch.cat([own, x[rows:]])
                for own, x in zip(void_pairs(plan, rows, generator), (p, q), strict=True)
            )
        return p.to(self.device), q.to(self.device)
