"""The hubs' rows as labels: each hub's distance to everywhere is known, at no further cost."""

import torch
from torch import Tensor

from manifold_eikonal.geometry import Sampler, Space, Stencil
from manifold_eikonal.training._anchors import AnchorPairs

_MOST_ENTRIES = 10**7
# A point's hub is the nearest of so many random ones, as it is near pairs that the network serves.
_RIVALS = (2, 8, 32)


def table_labels(
    space: Space,
    stencil: Stencil,
    hubs: Tensor,
    rows: Tensor,
    scale: float,
    draw: Sampler,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Float32 `(n, 2 dim + 1)`: a hub and a point in the unit box, and their distance over `scale`.

    `hubs` `(k, dim)` have the distances `rows` `(k, size)` to the table's nodes.
    """
    q = draw(min(count, _MOST_ENTRIES // (2 * space.dim + 1)) // len(_RIVALS) + 1, generator)
    (nodes, weights), parts = stencil(q), []
    for rivals in _RIVALS:
        hub = torch.randint(len(hubs), (len(q), rivals), generator=generator)
        hub = hub.gather(1, rows[hub, nodes[:, :1]].argmin(1, keepdim=True))
        distance = (rows[hub, nodes] * weights).sum(1, keepdim=True)
        ends = ((x - space.domain.low) / space.domain.width for x in (hubs[hub[:, 0]], q))
        parts.append(torch.cat([*ends, distance / scale], 1).float())
    labels = torch.cat(parts)
    # Beside its hub the table is too coarse for the cone that the distance is there.
    return labels[labels[:, -1].isfinite() & (labels[:, -1] > 0.03)]


def with_labels(
    pairs: AnchorPairs,
    labels: Tensor,
    space: Space,
    scale: float,
    count: int,
    generator: torch.Generator,
) -> AnchorPairs:
    """The `pairs`, then `count` of the labels. Those have no covectors: theirs are zero."""
    chosen = labels[torch.randint(len(labels), (count,), generator=generator)].double()
    p, q = (space.domain.from_unit(unit) for unit in chosen[:, :-1].chunk(2, 1))
    more = (p, q, chosen[:, -1] * scale, torch.zeros_like(p), torch.zeros_like(p))
    return AnchorPairs(*map(torch.cat, zip(pairs, more, strict=True)))
