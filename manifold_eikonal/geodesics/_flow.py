"""Paths along a field's geodesic flow, and their refinement by the solver."""

import torch
from torch import Tensor

from manifold_eikonal.geodesics._first_order import (
    in_working_precision,
    roughly_raised,
    suits_first_order,
)
from manifold_eikonal.geodesics._polylines import (
    arc_lengths,
    doubled,
    fine_lengths,
    interpolate,
    retracted,
    segment_lengths,
    unit_covectors,
)
from manifold_eikonal.geometry import Geodesics, Guide, Pull, SmoothGeometry, dot

# A path longer or shorter than the field's distance by more than this has lost its way.
_ASTRAY = 0.03
# A refined path this much longer than the field's distance may be on the wrong side of a hill.
_SUSPICIOUS = 2e-3
# A decoder's paths bend so gently that a coarse flow shows their way.
_ROUTE_SEGMENTS, _GENTLE_SEGMENTS = 24, 10
_NEAREST = 0.97
_FLOW_SEGMENTS = 128
# Halving the steps takes all but a sixteenth off a length's error, so this leaves about 2e-5.
_FEW_STEPS, _SETTLED = 16, 3e-4


def _velocities(geometry: SmoothGeometry, pull: Pull, x: Tensor) -> tuple[Tensor, Tensor]:
    """The distances `(n,)` that remain, and the unit vectors that lead away from the source."""
    rough = in_working_precision(geometry, x)
    remaining, covector = pull(rough)
    vector = roughly_raised(geometry, rough, covector)
    return remaining, (vector / dot(vector, covector).sqrt()[:, None]).nan_to_num(0, 0, 0).to(x)


def _descent(
    geometry: SmoothGeometry, pull: Pull, start: Tensor, shares: Tensor | float, steps: int
) -> tuple[Tensor, Tensor]:
    """`(n, steps + 1, dim)`: equal steps over those `shares` of the way to the source, whose
    distance comes second.

    The speed is the remaining distance over the remaining time, so errors do not pile up.
    """
    step, track, distances = shares / steps, [start], []

    def moved(x: Tensor, at: Tensor, time: float, stride: float) -> Tensor:
        remaining, away = _velocities(geometry, pull, at)
        distances.append(remaining)
        return retracted(
            geometry, x - away * (remaining * stride * step / (1 - time * step))[:, None]
        )

    for k in range(steps):
        x = track[-1]
        track.append(moved(x, moved(x, x, k, 0.5), k + 0.5, 1))
    return torch.stack(track, 1), distances[0]


def trace(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, segments: int = 32
) -> tuple[Tensor, Tensor]:
    """Paths `(n, segments + 1, dim)` from p to q, found by descending from q, and d(p, q)."""
    track, distance = _descent(geometry, guide.pull_from(p), q, 1 - 1 / segments, segments - 1)
    return geometry.domain.unwrap(torch.cat([p[:, None], track.flip(1)], 1)), distance


def along_flow(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, shares: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The points and velocities `(n, 2, dim)` at `shares` `(n,)` of the way, from the nearer end.

    Also by what share of the distance `(n,)` the field finds each point off its place.
    """
    is_back = (shares > 0.5) | (not guide.any_source)
    start, source = (torch.where(is_back[:, None], *ends) for ends in ((q, p), (p, q)))
    shares, pull = torch.where(is_back, 1 - shares, shares), guide.pull_from(source)
    track, distance = _descent(geometry, pull, start, shares, steps)
    x = track[:, -1]
    remaining, away = _velocities(geometry, pull, x)
    miss = (remaining - (1 - shares) * distance).abs()
    if guide.any_source or geometry.directed:
        miss = miss.maximum((guide.from_source(x)(start) - shares * distance).abs())
    # Beside the source, the gradient has any direction.
    miss = (miss / distance).masked_fill(shares > _NEAREST, torch.inf).masked_fill(distance == 0, 0)
    velocity = away * torch.where(is_back, distance, -distance)[:, None]
    return torch.stack([x, velocity], 1), miss.nan_to_num(torch.inf)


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
    segments = _GENTLE_SEGMENTS if suits_first_order(geometry) else _ROUTE_SEGMENTS
    routes = [trace(geometry, guide, p, q, segments)[0]]
    if guide.any_source and both_ends:
        back = trace(geometry, guide, q, p, segments)[0].flip(1)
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

    def traced(start: Tensor, stop: Tensor, steps: int = segments // 2) -> tuple[Tensor, Tensor]:
        """A smooth curve through the nodes is as good as a trace in twice the steps."""
        paths, distance = tracer(geometry, guide, start, stop, steps)
        while paths.shape[1] <= segments:
            paths = doubled(geometry, paths)
        return paths, distance

    for steps in (_FEW_STEPS // 2, _FEW_STEPS):
        paths, distance = traced(p, q, steps)
        lengths.append(arc_lengths(geometry, paths).sum(1))
        if ((lengths[-1] - distance).abs() > _SUSPICIOUS * distance).sum() > len(p) / 3:
            # The space is rough, and a second short trace would settle too few to pay.
            return traced(p, q)
    rough, length = lengths
    is_settled = (rough - length).abs() <= _SETTLED * length
    is_settled &= (length - distance).abs() <= _SUSPICIOUS * distance
    if not is_settled.all():
        paths[~is_settled] = traced(p[~is_settled], q[~is_settled])[0]
    return paths, distance


def flow_paths(
    geometry: SmoothGeometry, guide: Guide, p: Tensor, q: Tensor, segments: int
) -> Geodesics:
    """The flow's own paths. One has converged if its length agrees with the field's distance."""
    paths, distance = _resolved(
        geometry, guide, p, q, segments * max(2, _FLOW_SEGMENTS // segments)
    )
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
