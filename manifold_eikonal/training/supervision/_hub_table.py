"""Filling a run's table of hubs, and taking its labels and hard pairs from it."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal.fields import Hubs, hub_record, needs_float32
from manifold_eikonal.geometry import Space, graph_of
from manifold_eikonal.training.supervision._anchors import anchor_ends
from manifold_eikonal.training.supervision._hard_pairs import hard_pairs
from manifold_eikonal.training.supervision._hubs import choose_hubs, hubs_between
from manifold_eikonal.training.supervision._labels import table_labels
from manifold_eikonal.training.supervision._samplers import keyed_generator
from manifold_eikonal.training.supervision._shared_work import SharedWork

_HUBS_PER_PART = 32
_LABELS_PER_STEP = 100
_TABLE_BYTES = 128_000_000
_HARD_PAIRS_PER_HUB = 4
# In typical distances: shorter pairs are left to the network.
_LEAST_SERVED = 0.15


def shrunk_to_anchors(
    space: Space, hubs: Hubs, labels: Tensor | None, anchors: Tensor
) -> tuple[Hubs, Tensor | None]:
    """The hubs and their labels, scaled down to the anchors' lengths."""
    p, q, true = anchor_ends(anchors, space, scale=1.0)
    upper, lower = hubs.bounds(hubs.locate(p, torch.float64), hubs.locate(q, torch.float64))
    if not (served := true > _LEAST_SERVED).any():
        return hubs, labels
    # The gate keeps above the lower bound, so that must seldom exceed the truth.
    share = min(1.0, float((true / lower)[served].nan_to_num(1, 1).quantile(0.1)))
    if labels is not None:
        # A label makes no detour through a hub, and the longest pairs hardly do.
        labels = torch.cat(
            [labels[:, :-1], labels[:, -1:] * float(true @ upper / (upper @ upper))], 1
        )
    return hubs.with_record(quantum=hubs.record["quantum"] * share), labels


class HubTable:
    """`make` gives the hubs' record, and sets their `labels` and the `hard_pairs` `(n, 2, dim)`."""

    def __init__(self, work: SharedWork) -> None:
        plan = work.plan
        self._plan, self._space, self._work = plan, plan.space, work
        model, graph = plan.settings.model, graph_of(plan.space)
        self._layout = graph.hub_layout(model.hub_nodes or 0)
        self._stencil = graph.stencil(self._layout)
        self._row_size = self._stencil.size * (2 if plan.space.geometry.directed else 1)
        # A grid or a mesh can have more nodes than were asked for, and then gets fewer hubs.
        self._room = max(_TABLE_BYTES, 2 * (model.hubs or 0) * (model.hub_nodes or 0))
        self._count = min(model.hubs or 0, max(8, self._room // (2 * self._row_size)))
        # Each rank needs the graph, which is quicker to build again than to send or to save.
        self._sites = graph.hub_sites(self._layout)
        places = self._sites.places
        self._places = None if places is None else torch.from_numpy(places)
        self.hard_pairs = torch.zeros(0, 2, plan.space.dim, dtype=torch.float64)
        self.labels: Tensor | None = None

    def _generator(self, key: str) -> torch.Generator:
        return keyed_generator(self._plan.settings.seed, key)

    def _first_hubs(self, count: int) -> Tensor:
        plan, generator = self._plan, self._generator("hubs")
        return torch.from_numpy(choose_hubs(self._space, self._sites, plan.draw, count, generator))

    def _rows(self, label: str, hubs: Tensor) -> Tensor:
        """`(hubs, ways, nodes)`: from each hub, and on a directed space then back to it."""
        groups = hubs.split(_HUBS_PER_PART)
        searches = list(filter(None, (self._sites.rows, self._sites.rows_back)))
        parts = self._work.made(
            label,
            [len(group) for group in groups],
            lambda index: torch.from_numpy(
                np.hstack([way(groups[index].numpy()) for way in searches])
            ),
        )
        # Through NumPy, which asks for huge pages.
        return torch.from_numpy(np.concatenate([part.numpy() for part in parts])).view(
            len(hubs), len(searches), -1
        )

    def _hard_pairs_and_their_hubs(self, hubs: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        plan, space = self._plan, self._space
        assert self._places is not None
        pairs = hard_pairs(
            space,
            self._stencil,
            self._places,
            rows,
            plan.survey.scale,
            plan.draw,
            count=_HARD_PAIRS_PER_HUB * self._count,
            generator=self._generator("hard pairs"),
        )
        if len(pairs) == 0:
            return pairs, hubs[:0]
        more = hubs_between(space, self._sites, pairs, hubs.numpy(), self._count - len(hubs))
        return pairs, torch.from_numpy(more)

    def _with_more_hubs(self, hubs: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        ((self.hard_pairs, more),) = self._work.made(
            "hard pairs", [1], lambda _: self._hard_pairs_and_their_hubs(hubs, rows)
        )
        if len(more) == 0:
            return hubs, rows
        return torch.cat([hubs, more]), torch.cat([rows, self._rows("more hubs", more)])

    def _labels(self, hubs: Tensor, rows: Tensor) -> Tensor:
        plan, dim = self._plan, self._space.dim
        labels = partial(
            table_labels,
            self._space,
            self._stencil,
            torch.from_numpy(self._sites.points[hubs.numpy()]),
            places=self._places,
            scale=plan.survey.scale,
            least=plan.kind.shortest_label,
            draw=plan.draw,
            count=_LABELS_PER_STEP * min(plan.max_steps, 4000) // rows.shape[1],
            generator=self._generator("labels"),
        )
        outward = labels(rows[:, 0])
        if rows.shape[1] == 1:
            return outward
        hub, point, distance = labels(rows[:, 1]).split([dim, dim, 1], 1)
        return torch.cat([outward, torch.cat([point, hub, distance], 1)])

    def make(self) -> dict[str, Any] | None:
        plan, sites = self._plan, self._sites
        seeks_hard_pairs = sites.smooth and plan.source is None
        later = int(plan.kind.hubs_for_hard_pairs * self._count) * seeks_hard_pairs
        (hubs,) = self._work.made("hub sites", [1], lambda _: self._first_hubs(self._count - later))
        if len(hubs) == 0:
            return None
        rows = self._rows("hubs", hubs)
        if later and len(hubs) < self._count:
            hubs, rows = self._with_more_hubs(hubs, rows)
        if needs_float32(rows[:, 0], plan.survey.scale):
            rows = rows[: max(8, self._room // (4 * self._row_size))]
        if plan.source is None:
            self.labels = self._labels(hubs[: len(rows)], rows)
        # The table has all the ways to the hubs first.
        rows = torch.cat([rows[:, 1], rows[:, 0]]) if rows.shape[1] == 2 else rows[:, 0]
        for group in rows.split(_HUBS_PER_PART):
            group.copy_(torch.from_numpy(sites.coefficients(group.numpy())))
        features = plan.settings.model.hub_features or 0
        return hub_record(self._layout, rows, plan.survey.scale, features)
