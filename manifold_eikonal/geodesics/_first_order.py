"""Shortening with first derivatives alone: for expensive Jacobians, and for paths in bulk."""

from collections.abc import Sequence

import torch
from torch import Tensor

from manifold_eikonal._core import is_accelerator, room_on
from manifold_eikonal.geodesics._polylines import (
    RESOLVED,
    are_resolved,
    doubled,
    evenly_spaced,
    interpolate,
    segment_lengths,
)
from manifold_eikonal.geodesics._routes import Candidates, shortest_of
from manifold_eikonal.geodesics._walls import wall_by_force
from manifold_eikonal.geodesics.relaxing import Descended, descended
from manifold_eikonal.geometry import Geodesics, Geometry, dot, solve_small, value_and_differences

# Those of a decoder's path, and of any other, which may wind. Either may get four times as many.
FIRST_SEGMENTS, _WINDING_SEGMENTS = 16, 64
# With fewer entries in a Jacobian, or in few dimensions, Newton's method is as quick.
_LEAST_ENTRIES = 256
# In nominal microseconds a point.
_EXPENSIVE = 1.0
# A tighter tolerance is left to Newton's method, which then starts from these paths.
TIGHTEST = 2e-4
# The share of the tolerance for the descent. The rest is for the number of segments.
_DESCENT_SHARE = 0.7
_NUMBERS_AT_ONCE, _NUMBERS_IN_CACHE = 2**22, 2**17
# It outweighs the rounding of a float32 metric, which so stays positive definite.
_RIDGE = 2e-6
# So many passes over a node, and one more for each microsecond of the function's price, take about
# as long as one of Newton's updates.
_PASSES_PER_UPDATE = 8


def can_descend(geometry: Geometry) -> bool:
    """Data never can: a wide cloud's immersion drops directions, so it pulls back no metric."""
    return (
        geometry.dim > 3
        and not geometry.resolution
        and geometry.constraints is None
        and geometry.regular_chart is None
    )


def suits_first_order(geometry: Geometry) -> bool:
    """Whether it is a decoder, or as expensive, so that even a few paths are best shortened so."""
    return (
        geometry.has_immersion
        and geometry.dim * geometry.output_size >= _LEAST_ENTRIES
        and can_descend(geometry)
        and (geometry.output_size >= 2 * geometry.dim or geometry.point_cost > _EXPENSIVE)
    )


def is_quicker_than_newton(geometry: Geometry, device: torch.device, tolerance: float) -> bool:
    """Newton's method takes `dim` passes over an expensive metric for each step, and on an
    accelerator it is slowed by its many looks at the values."""
    if suits_first_order(geometry):
        return True
    if not can_descend(geometry) or tolerance < TIGHTEST:
        return False
    is_expensive = not geometry.has_immersion and geometry.point_cost > _EXPENSIVE
    return is_expensive or is_accelerator(device)


def paths_at_once(geometry: Geometry, device: torch.device) -> int:
    """The first-order solver's steps are cheap, so it needs more paths to hide their overhead."""
    room = room_on(device) if can_descend(geometry) else 1
    return geometry.pairs_per_chunk * room * (8 if suits_first_order(geometry) else 1)


def truth_tolerance(geometry: Geometry, usual: float) -> float:
    """For lengths that score a field. An expensive function's is far coarser than `TIGHTEST`."""
    return max(usual, TIGHTEST) if suits_first_order(geometry) else usual


def in_working_precision(geometry: Geometry, x: Tensor) -> Tensor:
    """Points as float32, if the function is expensive and its box allows."""
    return x.float() if geometry.domain.suits_float32 and suits_first_order(geometry) else x


def roughly_raised(geometry: Geometry, x: Tensor, covectors: Tensor) -> Tensor:
    """As `raise_index` with no gradient. An expensive metric is taken by finite differences, which
    is right to about 1e-3."""
    if not suits_first_order(geometry):
        return geometry.raise_index(x, covectors)
    metrics = []
    for some in (
        x.detach()
        .flatten(0, -2)
        .split(
            max(16, _NUMBERS_IN_CACHE // (geometry.dim * geometry.output_size))
            * room_on(x.device) ** 2
        )
    ):
        frame = value_and_differences(
            geometry.immerse, some, geometry.domain.difference_steps(some)
        )[1]
        metrics.append((frame.mT @ frame).double())
    metric = torch.cat(metrics).view(*x.shape, -1)
    metric.diagonal(dim1=-2, dim2=-1).mul_(1 + _RIDGE)
    return solve_small(metric, covectors.double()).to(covectors.dtype)


def _extrapolated(fine: Tensor, coarse: Tensor) -> Tensor:
    """Richardson's arcs `(paths, n)`, from chords `(paths, 2 n)` and `(paths, n)`."""
    both = fine[:, ::2] + fine[:, 1::2]
    return both + (both - coarse) / 3


def _chords_and_covectors(
    geometry: Geometry, curves: Tensor
) -> tuple[list[Tensor], Tensor, Tensor]:
    """The lengths between each node of `curves`, each second and each fourth; the unit covectors at
    each second; and the size `(paths,)` of the numbers whose differences those lengths are."""
    if not geometry.has_immersion:
        chords = [segment_lengths(geometry, curves[:, ::step]) for step in (1, 2, 4)]
        tangents = torch.gradient(curves, dim=1, edge_order=2)[0][:, ::2]
        lowered = geometry.lower(curves[:, ::2], tangents)
        size = chords[0].mean(1) * curves[:, 0].norm(dim=1) / tangents.norm(dim=2).mean(1)
        return chords, lowered / dot(lowered, tangents).sqrt()[..., None], size
    with torch.enable_grad():
        tracked = geometry.immerse(curves.requires_grad_())
    places = tracked.detach()
    chords = [places[:, ::step].diff(dim=1).norm(dim=2) for step in (1, 2, 4)]
    tangents = torch.nn.functional.normalize(torch.gradient(places, dim=1)[0], dim=2, eps=1e-30)
    return (
        chords,
        torch.autograd.grad(tracked, curves, tangents)[0][:, ::2],
        places[:, 0].norm(dim=1),
    )


def _measured(geometry: Geometry, descent: Descended, work: int) -> tuple[Geodesics, Tensor]:
    """The smooth curves through the nodes, and the part of their error that is the segments'."""
    paths, sizes = descent.paths, descent.sizes[:, None]
    (fine, usual, coarse), covectors, size = _chords_and_covectors(
        geometry, doubled(geometry, paths)
    )
    arcs = _extrapolated(fine, usual)
    length = arcs.sum(1)
    coarseness = (_extrapolated(usual, coarse).sum(1) / length - 1).abs()
    # A chord may jump through a ridge that only the finer measure sees.
    is_resolved = (length <= (1 + RESOLVED) * usual.sum(1)) & (arcs.amax(1) <= 1.5 * arcs.mean(1))
    rounding = torch.finfo(paths.dtype).eps * size / fine.mean(1)
    coarseness = (coarseness + rounding).nan_to_num(torch.inf).masked_fill(~is_resolved, torch.inf)
    solved = Geodesics(
        points=paths,
        covectors=covectors,
        along=torch.nn.functional.pad(arcs.cumsum(1), (1, 0)),
        error=(descent.remaining + coarseness).nan_to_num(torch.inf),
        converged=is_resolved,
        work=int(work / (_PASSES_PER_UPDATE + geometry.point_cost)),
        wall=wall_by_force(
            geometry, paths, -descent.gradient / sizes / usual.mean(1)[:, None, None]
        ),
    )
    return solved, coarseness


def resampled(geometry: Geometry, paths: Geodesics, segments: int) -> Geodesics:
    """The same paths with another power of two of segments. No function is called."""
    while paths.points.shape[1] - 1 < segments:
        steps = torch.ones_like(paths.along[:, 1:])
        paths.points = doubled(geometry, paths.points)
        paths.covectors = interpolate(paths.covectors, steps, 2 * steps.shape[1])
        paths.along = interpolate(paths.along[..., None], steps, 2 * steps.shape[1])[..., 0]
    step = (paths.points.shape[1] - 1) // segments
    paths.points, paths.covectors, paths.along = (
        part[:, ::step].clone() for part in (paths.points, paths.covectors, paths.along)
    )
    return paths


def _first_segments(geometry: Geometry) -> int:
    return FIRST_SEGMENTS if suits_first_order(geometry) else _WINDING_SEGMENTS


def first_nodes(geometry: Geometry, routes: Tensor) -> Tensor:
    """Routes of any number of nodes as the starts of a descent, in float32 if the box allows."""
    routes = routes.float() if geometry.domain.suits_float32 else routes
    segments = _first_segments(geometry)
    if suits_first_order(geometry):
        return evenly_spaced(geometry, routes, segments)
    # Equal steps of length put nodes into every wall that a route crosses.
    dense = evenly_spaced(geometry, routes, 2 * segments)
    return interpolate(dense, segment_lengths(geometry, dense).nan_to_num(0, 0), segments)


def in_chunks(geometry: Geometry, starts: Tensor) -> tuple[Tensor, ...]:
    """Paths `(n, nodes, dim)` in as many equal parts as bound the memory of a descent."""
    numbers = starts.shape[1] * max(geometry.output_size, geometry.dim**2)
    most = max(8, _NUMBERS_AT_ONCE // numbers) * room_on(starts.device)
    return starts.tensor_split(max(1, -(-len(starts) // most)))


def _descended(geometry: Geometry, starts: Tensor, tolerance: float, segments: int) -> Geodesics:
    """From `starts` `(paths, 2^k + 1, dim)`, with twice the segments where they are too few."""
    parts, unsettled, coarseness = [], [], []
    for some in in_chunks(geometry, starts):
        descent, work = descended(geometry, some, _DESCENT_SHARE * tolerance)
        paths, own = _measured(geometry, descent, work)
        # What was not resolved may have left its route, so it starts from that again.
        unsettled.append(torch.where(paths.converged[:, None, None], descent.paths, some))
        parts.append(resampled(geometry, paths, segments))
        coarseness.append(own)
    paths = parts[0].followed_by(*parts[1:])
    paths.converged = paths.error <= tolerance
    is_coarse = ~paths.converged & (torch.cat(coarseness) > (1 - _DESCENT_SHARE) * tolerance)
    if starts.shape[1] <= 4 * _first_segments(geometry) and len(rows := is_coarse.nonzero()[:, 0]):
        again = doubled(geometry, torch.cat(unsettled)[rows])
        paths.put(rows, finer := _descended(geometry, again, tolerance, segments))
        paths.work += finer.work
    return paths


def _coarse_where_resolved(
    geometry: Geometry, starts: Tensor, tolerance: float, segments: int
) -> Geodesics:
    """A route that crosses nothing narrow begins with as few segments as a decoder's."""
    coarse = starts[:, :: (starts.shape[1] - 1) // FIRST_SEGMENTS]
    if coarse.shape == starts.shape or not (is_gentle := are_resolved(geometry, coarse)).any():
        return _descended(geometry, starts, tolerance, segments)
    paths = _descended(geometry, coarse[is_gentle], tolerance, segments)
    if is_gentle.all():
        return paths
    return paths.merged(_descended(geometry, starts[~is_gentle], tolerance, segments), ~is_gentle)


def descend(geometry: Geometry, routes: Tensor, tolerance: float, segments: int) -> Geodesics:
    """As `shorten`. A path whose `error` is inf was not resolved, and is of no use."""
    paths = _coarse_where_resolved(geometry, first_nodes(geometry, routes), tolerance, segments)
    for name in ("points", "covectors", "along", "error"):
        setattr(paths, name, getattr(paths, name).double())
    paths.points = geometry.domain.clamp(paths.points, for_paths=True)
    paths.points[:, 0], paths.points[:, -1] = routes[:, 0], routes[:, -1]
    return paths


def best_descended(
    geometry: Geometry,
    pairs: int,
    candidates: Sequence[Candidates],
    tolerance: float,
    segments: int,
) -> Geodesics:
    """Each pair's shortest, with no help from Newton's method."""
    first, *others = (descend(geometry, some, tolerance, segments) for some, _ in candidates)
    paths = first.followed_by(*others)
    paths.along[:, -1].masked_fill_(paths.error.isinf(), torch.inf)
    return shortest_of(paths, torch.cat([owner for _, owner in candidates]), pairs)
