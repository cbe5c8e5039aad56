"""The nearest source where no graph is fine enough, as above three dimensions: by a field, or by
the solver."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import progress_bar, some_of
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geodesics import shortest_path
from manifold_eikonal.geometry import DenseGraph, Manifold, graph_of, space_of
from manifold_eikonal.graphs import Sources

_ENTRIES_AT_ONCE = 2**22
_GROUPINGS = (15, 16)
# A graph's map stands if none of so many of its distances is too long by this share.
_CHECKED, _MOST_EXCESS = 64, 0.008


def by_field(
    field: DistanceField, sources: Tensor, offsets: Tensor, targets: Tensor, progress: bool
) -> tuple[Tensor, Tensor]:
    parts = []
    with progress_bar(len(targets), "distances", "point", progress) as bar:
        for some in targets.split(max(1, _ENTRIES_AT_ONCE // len(sources))):
            parts.append((field.cdist(sources, some) + offsets[:, None]).min(0))
            bar.update(len(some))
    distance, source = map(torch.cat, zip(*parts, strict=True))
    return distance, source


def by_solver(
    manifold: Manifold, sources: Tensor, offsets: Tensor, targets: Tensor, progress: bool
) -> tuple[Tensor, Tensor]:
    """Sources are tried in the order of their chords, until those rule out the rest."""
    space = space_of(manifold)
    bounds = offsets.expand(len(targets), -1)
    if space.geometry.has_immersion:
        bounds = bounds + torch.cdist(
            space.geometry.immerse(targets), space.geometry.immerse(sources)
        )
    bounds, order = bounds.sort(1)
    distance, source = torch.full_like(bounds[:, 0], torch.inf), order[:, 0].clone()
    for bound, tried in zip(bounds.T, order.T, strict=True):
        rows = (bound < distance).nonzero()[:, 0]
        if len(rows) == 0:
            break
        paths = shortest_path(
            manifold, sources[tried[rows]], targets[rows], n_points=2, progress=progress
        )
        length = paths.length + offsets[tried[rows]]
        better = length < distance[rows]
        distance[rows[better]], source[rows[better]] = length[better], tried[rows[better]]
    return distance, source


def _rivals(graph: DenseGraph, sources: Sources, targets: Tensor, most: Tensor) -> Tensor:
    """`(2, m)` sources and targets that the graph puts within `most` `(n,)` of each other.

    One search serves a group of sources. One that hides another does so in only one grouping.
    """
    numbers, found = np.arange(len(sources.points)), []
    for groups in _GROUPINGS if len(numbers) > _GROUPINGS[0] else [len(numbers)]:
        for own in (numbers[first::groups] for first in range(groups)):
            some = sources._replace(points=sources.points[own], offsets=sources.offsets[own])
            distance, source = graph.nearest(some, targets.numpy())
            rows = np.flatnonzero((distance <= most.numpy()) & (source >= 0))
            found.append(np.stack([own[source[rows]], rows]))
    return torch.from_numpy(np.concatenate(found, 1))


def checked_by_solver(
    manifold: Manifold, sources: Sources, targets: Tensor, distance: Tensor, owner: Tensor
) -> tuple[Tensor, Tensor]:
    """The `distance` and the source `(n,)` that a graph found, or if too long the solver's."""
    points, offsets = torch.from_numpy(sources.points), torch.from_numpy(sources.offsets)

    def lengths(source: Tensor, target: Tensor, **options: Any) -> Tensor:
        paths = shortest_path(
            manifold, points[source], targets[target], 2, tolerance=1e-3, **options
        )
        return paths.length + offsets[source]

    rows = (owner >= 0).nonzero()[:, 0]
    some = some_of(rows, _CHECKED)
    true = lengths(owner[some], some, starts=1)
    excess = max(
        ((distance[some] - true) / (true + 1e-4 * true.mean())).nan_to_num().tolist(), default=0
    )
    if excess <= _MOST_EXCESS:
        return distance, owner
    tried = torch.stack([owner[rows], torch.arange(len(rows))])
    if len(points) > 1:
        graph, most = graph_of(space_of(manifold)), distance[rows] * (1 + 2 * excess)
        rivals = _rivals(graph, sources._replace(progress=False), targets[rows], most)
        tried = torch.cat([rivals, tried], 1).unique(dim=1)
    source, place = tried
    # A graph that is far off may choose the wrong route too.
    length = lengths(
        source, rows[place], starts=4 if excess > 0.03 else 1, progress=sources.progress
    )
    distance = distance.double().scatter_reduce(0, rows[place], length, "amin", include_self=False)
    is_best = length == distance[rows[place]]
    return distance, owner.long().index_put((rows[place[is_best]],), source[is_best])
