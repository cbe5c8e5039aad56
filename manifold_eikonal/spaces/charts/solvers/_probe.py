"""A first look at a chart's geodesics, with no search for routes."""

import torch

from manifold_eikonal.geodesics import (
    Effort,
    bent_routes,
    fine_lengths,
    shorten,
    shortest_of,
)
from manifold_eikonal.geometry import Probe, Sampler, SmoothGeometry

_PROBE_STARTS = 3
# A geodesic that is longer by this share is another one.
_DISTINCT = 2e-3


def probe_by_bent_lines(geometry: SmoothGeometry, draw: Sampler) -> Probe:
    domain, count = geometry.domain, max(12, min(256, 2048 // geometry.dim**2))
    p, q = draw(2 * count, torch.Generator().manual_seed(0)).chunk(2)
    routes, owner = bent_routes(geometry, p, q, _PROBE_STARTS)
    effort = Effort(1e-4, max_segments=32 if geometry.dim <= 3 else 16)
    solved = shorten(geometry, routes, effort, segments=8)
    best = shortest_of(solved, owner, count)
    converged = bool(best.converged.all())
    length = best.length if converged else fine_lengths(geometry, best.points, pieces=8).sum(1)

    low, high = domain.walls(p, for_paths=True)
    inner = best.points[:, 1:-1]
    touch_walls = ((inner <= low) | (inner >= high)).flatten(1).any(1).double().mean() > 0.02
    have_others = (solved.converged & (solved.length > best.length[owner] * (1 + _DISTINCT))).any()
    need_fine_steps = not (best.error < 1e-3).all() or (geometry.resolution > 32 and not converged)
    rough = touch_walls or have_others or need_fine_steps or domain.periodic
    return Probe(p, q, length, smooth=not rough)
