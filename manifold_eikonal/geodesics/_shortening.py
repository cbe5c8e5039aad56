"""From rough routes to geodesics, coarse to fine."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from manifold_eikonal.geodesics._first_order import (
    FIRST_SEGMENTS,
    TIGHTEST,
    descend,
    is_quicker_than_newton,
    resampled,
)
from manifold_eikonal.geodesics._polylines import (
    arc_lengths,
    are_resolved,
    doubled,
    evenly_spaced,
    fine_lengths,
    interpolate,
    laid,
    retracted,
    segment_lengths,
    subdivide,
    unit_covectors,
)
from manifold_eikonal.geodesics._walls import are_one_point, holding_wall
from manifold_eikonal.geodesics.relaxing import relax
from manifold_eikonal.geometry import Geodesics, RegularChart, SmoothGeometry, dot, jacobian

# A length is aliased if the speeds along its path give one that differs by this share.
_ALIASED = 0.05
# In widths of the box: a route that is no longer is a straight line.
_TINY = 1e-5
_ROUTE_SEGMENTS = 128
# The error that is acceptable where chords cut across kinks. It falls only as their length does.
AT_KINKS = 2e-3


@dataclass(frozen=True)
class Effort:
    """How hard the solver works. `tolerance` bounds the estimated relative error of a length.

    A path that misses it at `max_segments` has still converged if its error is `acceptable`.
    """

    tolerance: float = 1e-6
    max_segments: int = 1024
    iterations: int = 12
    first_segments: int = 8
    acceptable: float = 0.0


def _nudged(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """Bend paths very slightly, so that none rests on a saddle such as the line over a summit."""
    ticks = torch.linspace(0, 1, paths.shape[1], dtype=paths.dtype, device=paths.device)
    width = geometry.domain.width.to(paths)
    direction = (
        torch.arange(1, geometry.dim + 1, device=paths.device).to(paths).mul(2.4).sin() * width
    )
    span = ((paths[:, -1] - paths[:, 0]) / width).abs().amax(-1)[:, None, None]
    bent = paths + 4e-3 * span * (ticks * (1 - ticks))[:, None] * direction
    bent[:, 1:-1] = retracted(geometry, bent[:, 1:-1])
    return bent


def _record(
    geometry: SmoothGeometry, result: Geodesics, rows: Tensor, paths: Tensor, arcs: Tensor
) -> None:
    """Store paths and the `arcs` between their even nodes at the result's number of nodes."""
    wanted = result.points.shape[1] - 1
    result.wall[rows] = holding_wall(geometry, paths)
    while paths.shape[1] - 1 < 2 * wanted:
        paths = doubled(geometry, paths)
        arcs = _with_total(arc_lengths(geometry, paths), arcs.sum(1))
    step = (paths.shape[1] - 1) // wanted
    result.points[rows] = paths[:, ::step]
    result.covectors[rows] = unit_covectors(geometry, paths, step)
    result.along[rows, 1:] = arcs.cumsum(1)[:, step // 2 - 1 :: step // 2]


def _record_lines(
    geometry: SmoothGeometry, result: Geodesics, rows: Tensor, p: Tensor, q: Tensor
) -> None:
    """Store straight lines, for points so close that rounding would swamp Newton's method."""
    ticks = torch.linspace(0, 1, result.along.shape[1], dtype=p.dtype, device=p.device)
    lowered = geometry.lower((p + q) / 2, q - p)
    length = dot(lowered, q - p).clamp_min(0).sqrt()[:, None]
    result.points[rows] = torch.lerp(p[:, None], q[:, None], ticks[:, None])
    result.covectors[rows] = (lowered / length.masked_fill(length == 0, 1))[:, None]
    result.along[rows] = length * ticks
    result.converged[rows] = True


def _with_total(arcs: Tensor, total: Tensor) -> Tensor:
    return arcs * (total / arcs.sum(1)).nan_to_num()[:, None]


def _polyline_arcs(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """The lengths between even nodes, in pieces that are short enough to see every cell."""
    pieces = max(2, math.ceil(3 * geometry.resolution / (paths.shape[1] - 1)))
    measured = fine_lengths(geometry, paths, pieces)
    return measured[:, ::2] + measured[:, 1::2]


def _uneven(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """A discrete geodesic has equal segments; a long one is a jump through something."""
    lengths = segment_lengths(geometry, paths)
    return ~(lengths.amax(1) <= 1.2 * lengths.mean(1))


def _relax_safely(
    geometry: SmoothGeometry, paths: Tensor, effort: Effort
) -> tuple[Tensor, Tensor, int]:
    """Relax, but undo it for paths that saved energy by tunnelling and so really grew longer."""
    relaxed, stationary, work = relax(geometry, paths, 10 * effort.tolerance, effort.iterations)
    suspect = _uneven(geometry, relaxed).nonzero()[:, 0]
    if len(suspect):
        before, after = (
            fine_lengths(geometry, x[suspect], pieces=4).sum(1) for x in (paths, relaxed)
        )
        worse = suspect[~(after <= before)]
        relaxed[worse], stationary[worse] = paths[worse], False
    return relaxed, stationary, work


def _at_equal_steps(
    geometry: SmoothGeometry, routes: Tensor, lengths: Tensor, segments: int
) -> Tensor:
    paths = interpolate(routes, lengths, segments)
    paths[:, 1:-1] = laid(geometry, paths[:, 1:-1])
    return paths


def _refined(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """Twice the segments, at equal steps."""
    finer = doubled(geometry, paths)
    uneven = _uneven(geometry, finer)
    if uneven.any():
        dense = laid(geometry, subdivide(paths[uneven], 6))
        finer[uneven] = _at_equal_steps(
            geometry, dense, segment_lengths(geometry, dense), finer.shape[1] - 1
        )
    return finer


def _length_by_speeds(geometry: SmoothGeometry, paths: Tensor) -> Tensor:
    """From the speed at an odd place in each segment, which sees a wave that even nodes alias."""
    steps = paths.diff(dim=1)
    places = 0.25 + 0.5 * (
        torch.arange(steps.shape[1], device=paths.device)[:, None] * 0.618034 % 1
    )
    starts = paths[:, :-1] + places * steps
    short = torch.stack([starts, starts + 1e-4 * steps], 2).flatten(0, 1)
    return 1e4 * segment_lengths(geometry, short).view(len(paths), -1).sum(1)


def _estimated_error(
    geometry: SmoothGeometry, paths: Tensor, length: Tensor, previous: Tensor, tolerance: float
) -> Tensor:
    """The relative error of `length`, given the length at half the resolution if there is one."""
    coarse = arc_lengths(geometry, paths[:, ::2]).sum(1)
    # The error is of fourth order, so it is a fifteenth of the change; an eighth is safer.
    error = (length - torch.where(previous.isfinite(), previous, coarse)).abs() / 8
    # Two coarse lengths can agree by chance, both passing through the same ridge.
    likely = error <= tolerance * length
    if likely.any():
        finer = arc_lengths(geometry, doubled(geometry, paths[likely])).sum(1)
        error[likely] = error[likely].maximum((finer - length[likely]).abs())
        if geometry.constraints is None and not geometry.resolution:
            gap = (_length_by_speeds(geometry, paths[likely]) - length[likely]).abs()
            error[likely] = torch.where(gap > _ALIASED * length[likely], gap, error[likely])
    # Across a wall that only the coarser measure sees, the extrapolation can even be negative.
    return (error / length).masked_fill(length <= 0, torch.inf)


def _densified(routes: Tensor) -> Tensor:
    return subdivide(routes, math.ceil(_ROUTE_SEGMENTS / (routes.shape[1] - 1)))


def _coarse_to_fine(
    geometry: SmoothGeometry, routes: Tensor, effort: Effort, segments: int
) -> Geodesics:
    count, dim = len(routes), geometry.dim
    routes = _densified(routes)
    routes[:, 1:-1] = laid(geometry, routes[:, 1:-1])
    route_lengths = segment_lengths(geometry, routes).nan_to_num()
    result = Geodesics(
        points=routes.new_zeros(count, segments + 1, dim),
        covectors=routes.new_zeros(count, segments + 1, dim),
        along=routes.new_zeros(count, segments + 1),
        error=routes.new_zeros(count),
        converged=routes.new_zeros(count, dtype=torch.bool),
        work=count * routes.shape[1] // 4,
    )
    tiny = (
        ((routes - routes[:, :1]).abs() <= _TINY * geometry.domain.width.to(routes)).all(2).all(1)
    )
    p, q = routes[:, 0], routes[:, -1]
    same = ~tiny & are_one_point(geometry, p, q)
    q, tiny = torch.where(same[:, None], p + geometry.domain.difference(p, q), q), tiny | same
    if tiny.any():
        _record_lines(geometry, result, tiny, p[tiny], q[tiny])
    # A route is `waiting` until a level resolves it, and is then among the `rows` being relaxed.
    waiting = (~tiny).nonzero()[:, 0]
    rows, level = waiting[:0], effort.first_segments
    paths = routes.new_zeros(0, level + 1, dim)
    previous = routes.new_full((count,), torch.inf)
    while len(rows) or len(waiting):
        last = level >= effort.max_segments
        if len(waiting):
            fresh = _at_equal_steps(geometry, routes[waiting], route_lengths[waiting], level)
            ready = are_resolved(geometry, fresh) | (2 * level >= effort.max_segments)
            paths = torch.cat([paths, _nudged(geometry, fresh[ready])])
            rows, waiting = torch.cat([rows, waiting[ready]]), waiting[~ready]
        if len(rows):
            paths, stationary, work = _relax_safely(geometry, paths, effort)
            arcs = arc_lengths(geometry, paths)
            length = arcs.sum(1)
            error = _estimated_error(geometry, paths, length, previous[rows], effort.tolerance)
            converged = stationary & (error <= effort.tolerance)
            previous[rows] = length
            if last and not converged.all():
                converged |= error < effort.acceptable
                # Extrapolation is unsound here: give the length of the polyline itself.
                rough = error > 100 * effort.tolerance
                arcs[rough] = _polyline_arcs(geometry, paths[rough])
            done = converged | last
            if done.any():
                _record(geometry, result, rows[done], paths[done], arcs[done])
            result.error[rows], result.converged[rows] = error, converged
            result.work += work
            rows, paths = rows[~done], paths[~done]
        paths, level = _refined(geometry, paths), 2 * level
    return result


def _in_regular_chart(
    geometry: SmoothGeometry, chart: RegularChart, routes: Tensor, effort: Effort, segments: int
) -> Geodesics:
    """Shorten there, and bring the results back."""
    assert isinstance(chart.geometry, SmoothGeometry)
    paths = _coarse_to_fine(chart.geometry, chart.forward(_densified(routes)), effort, segments)
    points = geometry.domain.clamp(chart.backward(paths.points), for_paths=True)
    points[:, 0], points[:, -1] = routes[:, 0], routes[:, -1]
    paths.points = geometry.domain.unwrap(points)
    paths.covectors = (paths.covectors[..., None] * jacobian(chart.forward, points)).sum(-2)
    held = (paths.wall >= 0).nonzero()[:, 0]
    paths.wall[held] = chart.walls.to(held)[paths.wall[held]]
    return paths


def _first_order_first(
    geometry: SmoothGeometry, routes: Tensor, effort: Effort, segments: int
) -> Geodesics:
    """Newton's method takes over the paths that the first-order solver leaves unconverged."""
    paths = descend(
        geometry, routes, max(effort.tolerance, TIGHTEST), max(segments, FIRST_SEGMENTS)
    )
    paths.converged |= paths.error < effort.acceptable
    rows = (~paths.converged | (effort.tolerance < TIGHTEST)).nonzero()[:, 0]
    found = evenly_spaced(geometry, paths.points[rows], _ROUTE_SEGMENTS)
    given = evenly_spaced(geometry, routes[rows], _ROUTE_SEGMENTS)
    starts = torch.where(paths.error[rows, None, None].isfinite(), found, given)
    paths = resampled(geometry, paths, segments)
    if len(rows):
        later = replace(effort, first_segments=FIRST_SEGMENTS)
        finished = _coarse_to_fine(geometry, starts, later, segments)
        paths.put(rows, finished)
        paths.work += finished.work
    return paths


def shorten(
    geometry: SmoothGeometry, routes: Tensor, effort: Effort, segments: int = 1
) -> Geodesics:
    """The geodesic nearest to each float64 route `(paths, nodes, dim)`.

    The number of segments doubles until the length stops changing. The result keeps `segments`
    of them, a power of two.
    """
    is_first_order = is_quicker_than_newton(geometry, routes.device, effort.tolerance)
    if len(routes) and effort.first_segments <= FIRST_SEGMENTS and is_first_order:
        return _first_order_first(geometry, routes, effort, segments)
    chart = geometry.regular_chart
    if chart is None or len(routes) == 0:
        return _coarse_to_fine(geometry, routes, effort, segments)
    # Near a pole the longitude changes too fast for Newton's method.
    near = chart.is_near(routes).any(1)
    paths = _coarse_to_fine(geometry, routes[~near], effort, segments)
    if near.any():
        paths = paths.merged(
            _in_regular_chart(geometry, chart, routes[near], effort, segments), near
        )
    rows = (~near & ~paths.converged & chart.is_near(paths.points).any(1)).nonzero()[:, 0]
    if len(rows):
        paths.keep_shorter(rows, _in_regular_chart(geometry, chart, routes[rows], effort, segments))
    return paths
