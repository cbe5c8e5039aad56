"""What Newton's method finds from lines or from a field's flow, with no search for routes."""

from functools import partial

import torch
from torch import Tensor

from manifold_eikonal.geodesics import (
    Effort,
    MultiStart,
    bent_routes,
    fine_lengths,
    flow_routes,
    shorten,
    shortest_of,
    with_segments,
)
from manifold_eikonal.geometry import Geodesics, Guide, Probe, Sampler, SmoothGeometry
from manifold_eikonal.spaces.charts.solvers._effort import (
    accept_good_enough,
    careful_effort,
    cheap_effort,
)

_PROBE_STARTS = 3
# A geodesic that is longer by this share is another one.
_DISTINCT = 2e-3


def best_of_bent_lines(
    geometry: SmoothGeometry, p: Tensor, q: Tensor, effort: Effort, starts: int, segments: int
) -> Geodesics:
    routes, owner = bent_routes(geometry, p, q, starts)
    return shortest_of(shorten(geometry, routes, effort, segments), owner, len(p))


def from_straight_lines(
    geometry: SmoothGeometry, p: Tensor, q: Tensor, effort: Effort, segments: int
) -> Geodesics:
    return shorten(geometry, bent_routes(geometry, p, q, starts=1)[0], effort, segments)


def shortened_again(
    geometry: SmoothGeometry, routes: Tensor, segments: int, tolerance: float | None
) -> Geodesics:
    """Earlier paths, as `PathSolver.resume` gives them."""
    effort = careful_effort(geometry, tolerance)
    return with_segments(geometry, partial(shorten, geometry, routes, effort), segments)


def best_of_flows(
    geometry: SmoothGeometry,
    guide: Guide,
    p: Tensor,
    q: Tensor,
    segments: int,
    tolerance: float,
    both_ends: bool,
) -> Geodesics:
    candidates = flow_routes(geometry, guide, p, q, both_ends)
    search = MultiStart(geometry, len(p), candidates, cheap_effort(geometry, tolerance), segments)
    return accept_good_enough(search.finish(), tolerance)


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
