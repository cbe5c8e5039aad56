"""The distance from one source to all of a space's own nodes."""

import torch
from torch import Tensor

from manifold_eikonal._core import progress_bar
from manifold_eikonal.fields.queries._field import DistanceField
from manifold_eikonal.geometry import ArrayLike, one_point, space_of

_NODES_AT_ONCE = 2**17


@torch.no_grad()
def distances_to_nodes(field: DistanceField, source: ArrayLike) -> tuple[Tensor, Tensor]:
    """The nodes `(..., dim)` and their distances `(...)` on the CPU, NaN where blocked."""
    space = space_of(field.manifold)
    start, nodes = one_point(space.points, source, "source").double(), space.nodes.points()
    distances = torch.full_like(nodes[..., 0], torch.nan).contiguous()
    parts = zip(
        nodes.reshape(-1, space.dim).split(_NODES_AT_ONCE),
        distances.view(-1).split(_NODES_AT_ONCE),
        strict=True,
    )
    with progress_bar(distances.numel(), "distances", "node", show=True) as bar:
        for x, part in parts:
            free = space.points.admits(x)
            part[free] = field.distance(start, x[free].to(start.device)).cpu()
            bar.update(len(x))
    return nodes, distances
