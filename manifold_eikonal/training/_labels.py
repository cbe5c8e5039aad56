"""The hubs' rows as labels: each hub's distance to everywhere is known, at no further cost."""

import torch
from torch import Tensor

from manifold_eikonal.geometry import Sampler, Space, Stencil
from manifold_eikonal.training._anchors import AnchorPairs

_MOST_ENTRIES = 10**7
# A point's hub is the nearest of so many random ones, as it is near pairs that the network serves.
_RIVALS = (2, 8, 32)
_CANDIDATES = 4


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
    count = min(count, _MOST_ENTRIES // (2 * space.dim + 1))
    q = draw(count * (_CANDIDATES if space.has_immersion else 1) // len(_RIVALS) + 1, generator)
    (nodes, weights), parts, chords = stencil(q), [], []
    places = (space.immerse(hubs), space.immerse(q)) if space.has_immersion else None
    for rivals in _RIVALS:
        hub = torch.randint(len(hubs), (len(q), rivals), generator=generator)
        hub = hub.gather(1, rows[hub, nodes[:, :1]].argmin(1, keepdim=True))
        distance = (rows[hub, nodes] * weights).sum(1, keepdim=True)
        ends = ((x - space.domain.low) / space.domain.width for x in (hubs[hub[:, 0]], q))
        parts.append(torch.cat([*ends, distance / scale], 1).float())
        if places is not None:
            chords.append((places[0][hub[:, 0]] - places[1]).norm(dim=1) / scale)
    labels = torch.cat(parts)
    # Beside its hub the table is too coarse for the cone that the distance is there.
    usable = labels[:, -1].isfinite() & (labels[:, -1] > 0.03)
    if places is None or not usable.any():
        return labels[usable]
    return _mostly_bent(labels[usable], torch.cat(chords)[usable], count, generator)


def _mostly_bent(labels: Tensor, chords: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Drawn again in favour of short pairs that are far longer than their chords.

    They cross a fold or round a hill. They are rare, and the network would let them tunnel.
    """
    distance = labels[:, -1]
    bend = ((1 - chords / distance).clamp_min(0) / distance.clamp_min(0.15)).square()
    odds = bend + 0.2 * bend.mean() + 1e-12
    return labels[torch.multinomial(odds, count, True, generator=generator)]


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
