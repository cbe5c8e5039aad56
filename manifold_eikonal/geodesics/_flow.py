"""Paths along a field's geodesic flow, and their refinement by the solver."""

import torch
from torch import Tensor
from torchdiffeq import odeint

from manifold_eikonal.geodesics._first_order import in_working_precision, roughly_raised
from manifold_eikonal.geodesics._polylines import (
    arc_lengths,
    doubled,
    fine_lengths,
    interpolate,
    segment_lengths,
    unit_covectors,
)
from manifold_eikonal.geometry import Geodesics, Guide, SmoothGeometry, dot, pull_back

# A path longer or shorter than the field's distance by more than this has lost its way.
_ASTRAY = 0.03
# A refined path this much longer than the field's distance may be on the wrong side of a hill.
_SUSPICIOUS = 2e-3
_ROUTE_SEGMENTS = 24
_FLOW_SEGMENTS = 128
# Halving the steps takes all but a sixteenth off a length's error, so this leaves about 2e-5.
_FEW_STEPS, _SETTLED = 16, 3e-4


def trace(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, segments: int = 32
) -> tuple[Tensor, Tensor]:
    """Paths `(n, segments + 1, dim)` from p to q, found by descending from q, and d(p, q).

    The speed is the remaining distance over the remaining time, so errors do not pile up.
    """
    domain, distance = geometry.domain, guide.from_source(p)

    def velocity(time: Tensor, x: Tensor) -> Tensor:
        x = in_working_precision(geometry, domain.clamp(x, for_paths=True))
        remaining, covector = pull_back(distance, x)
        vector = roughly_raised(geometry, x, covector)
        speed = remaining / (1 - time) / dot(vector, covector).sqrt()
        return (-vector * speed[:, None]).nan_to_num(0, 0, 0).to(q.dtype)

    times = torch.arange(segments, dtype=q.dtype, device=q.device) / segments
    track = domain.clamp(odeint(velocity, q, times, method="midpoint"), for_paths=True)
    paths = domain.unwrap(torch.cat([p[None], track.flip(0)]).transpose(0, 1))
    return paths, distance(q)


def _from_both_ends(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, segments: int
) -> tuple[Tensor, Tensor]:
    """As `trace`. The flows from the two ends err apart, so a blend of them is often shorter."""
    both, distance = trace(geometry, guide, torch.cat([p, q]), torch.cat([q, p]), segments)
    there, back = both[: len(p)], both[len(p) :].flip(1)
    back, rows = back + (p - back[:, 0])[:, None], torch.arange(len(p), device=p.device)
    # On a periodic axis the two may go opposite ways round, and then have no blend.
    alike = (there[:, -1] - back[:, -1]).abs().le(geometry.domain.width.to(p) / 2).all(1)
    along = torch.linspace(0, 1, segments + 1).to(p)[:, None]
    best, least = there, torch.full_like(distance[rows], torch.inf)
    for share in (0, 1, 0.5, along, 1 - along, (2 * along - 1).abs(), 1 - (2 * along - 1).abs()):
        paths = there + share * (back - there) * alike[:, None, None]
        length = fine_lengths(geometry, paths, pieces=2).sum(1)
        best, least = torch.where((length < least)[:, None, None], paths, best), least.fmin(length)
    return best, distance[rows]


def flow_routes(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, both_ends: bool
) -> list[tuple[Tensor, Tensor]]:
    """Candidate routes: the flows from the two ends may pass a hill on different sides."""
    everyone = torch.arange(len(p), device=p.device)
    routes = [trace(geometry, guide, p, q, _ROUTE_SEGMENTS)[0]]
    if guide.any_source and both_ends:
        back = trace(geometry, guide, q, p, _ROUTE_SEGMENTS)[0].flip(1)
        # On periodic axes all of a pair's routes start from the same coordinates.
        routes.append(back + (p - back[:, 0])[:, None])
    return [(some, everyone) for some in routes]


def _resolved(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, segments: int
) -> tuple[Tensor, Tensor]:
    """As `trace`, but in a few long steps for each pair whose length they already settle."""
    tracer, lengths = _from_both_ends if guide.any_source else trace, []
    if segments <= _FEW_STEPS or segments.bit_count() > 1:
        return tracer(geometry, guide, p, q, segments)
    for steps in (_FEW_STEPS // 2, _FEW_STEPS):
        paths, distance = tracer(geometry, guide, p, q, steps)
        while paths.shape[1] <= segments:
            paths = doubled(geometry, paths)
        lengths.append(arc_lengths(geometry, paths).sum(1))
        if ((lengths[-1] - distance).abs() > _SUSPICIOUS * distance).sum() > len(p) / 3:
            # The space is rough, and a second short trace would settle too few to pay.
            return tracer(geometry, guide, p, q, segments)
    rough, length = lengths
    is_settled = (rough - length).abs() <= _SETTLED * length
    is_settled &= (length - distance).abs() <= _SUSPICIOUS * distance
    if not is_settled.all():
        paths[~is_settled] = tracer(geometry, guide, p[~is_settled], q[~is_settled], segments)[0]
    return paths, distance


def flow_paths(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, segments: int
) -> Geodesics:
    """The flow's own paths. One has converged if its length agrees with the field's distance."""
    paths, distance = _resolved(geometry, guide, p, q, max(_FLOW_SEGMENTS, 2 * segments))
    arcs = arc_lengths(geometry, paths)
    length = arcs.sum(1)
    error = ((length - distance) / distance).abs().masked_fill(distance == 0, 0)
    arrived = arcs[:, 0] <= 4 * arcs.mean(1)
    points = interpolate(paths, segment_lengths(geometry, paths), segments)
    along = length[:, None] * torch.linspace(0, 1, segments + 1, dtype=p.dtype, device=p.device)
    covectors = unit_covectors(geometry, paths, (paths.shape[1] - 1) // segments)
    return Geodesics(
        points, covectors, along, error, converged=arrived & (error <= _ASTRAY), work=0
    )
