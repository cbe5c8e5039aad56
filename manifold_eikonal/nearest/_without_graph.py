"""The nearest source above three dimensions, where no graph fits: by a field, or by the solver."""

import torch
from torch import Tensor

from manifold_eikonal._core import progress_bar
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geodesics import shortest_path
from manifold_eikonal.geometry import Manifold, space_of

_ENTRIES_AT_ONCE = 2**22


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
