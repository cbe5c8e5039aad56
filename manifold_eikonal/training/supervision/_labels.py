"""The hubs' rows as labels: each hub's distance to everywhere is known, at no further cost."""

import torch
from torch import Tensor

from manifold_eikonal.geometry import Sampler, Space, Stencil
from manifold_eikonal.training.supervision._anchors import AnchorPairs

_MOST_ENTRIES = 10**7
# A point's hub is the nearest of so many random ones, as it is near pairs that the network serves.
_DRAWS = (2, 8, 32)
_CANDIDATES = 4


def table_labels(
    space: Space,
    stencil: Stencil,
    hubs: Tensor,
    rows: Tensor,
    places: Tensor | None,
    scale: float,
    least: float,
    draw: Sampler,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Float32 `(n, 2 dim + 1)`: a hub and a point in the unit box, and their distance over `scale`.

    `hubs` `(k, dim)` have the distances `rows` `(k, size)` to the table's nodes. Given their
    `places`, the points are nodes: between them, a near hub's row can be twice too long. Pairs
    under the distance `least` are left out.
    """
    count = min(count, _MOST_ENTRIES // (2 * space.dim + 1))
    q = draw(
        count * (_CANDIDATES if space.geometry.has_immersion else 1) // len(_DRAWS) + 1, generator
    )
    (nodes, weights), parts, chords = stencil(q), [], []
    if places is not None:
        nodes = nodes.gather(1, weights.argmax(1, keepdim=True))
        q, weights = places[nodes[:, 0]], torch.ones_like(weights[:, :1])
    immersed = (
        (space.geometry.immerse(hubs), space.geometry.immerse(q))
        if space.geometry.has_immersion
        else None
    )
    for draws in _DRAWS:
        hub = torch.randint(len(hubs), (len(q), draws), generator=generator)
        hub = hub.gather(1, rows[hub, nodes[:, :1]].argmin(1, keepdim=True))
        distance = (rows[hub, nodes] * weights).sum(1, keepdim=True)
        ends = ((x - space.domain.low) / space.domain.width for x in (hubs[hub[:, 0]], q))
        parts.append(torch.cat([*ends, distance / scale], 1).float())
        if immersed is not None:
            chords.append((immersed[0][hub[:, 0]] - immersed[1]).norm(dim=1) / scale)
    labels = torch.cat(parts)
    usable = labels[:, -1].isfinite() & (labels[:, -1] > least)
    if immersed is None or not usable.any():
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


def labelled_among(values: int, labels: Tensor | None) -> int:
    """How many of a batch's `values` are labels."""
    return 0 if labels is None or len(labels) == 0 else values // 2


def with_labels(
    pairs: AnchorPairs,
    labels: Tensor,
    space: Space,
    scale: float,
    count: int,
    generator: torch.Generator,
) -> AnchorPairs:
    """The `pairs`, then `count` of the labels. Those have no covectors: theirs are zero."""
    rows = torch.randint(len(labels), (count,), generator=generator, device=labels.device)
    chosen = labels[rows].double()
    p, q = (space.domain.from_unit(unit) for unit in chosen[:, :-1].chunk(2, 1))
    more = (p, q, chosen[:, -1] * scale, torch.zeros_like(p), torch.zeros_like(p))
    return AnchorPairs(*map(torch.cat, zip(pairs, more, strict=True)))
