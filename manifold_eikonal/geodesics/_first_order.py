"""Shortening with first derivatives alone, for immersions whose Jacobians are expensive."""

import torch
from torch import Tensor

from manifold_eikonal.geodesics._polylines import doubled, evenly_spaced, interpolate
from manifold_eikonal.geodesics._walls import wall_by_force
from manifold_eikonal.geodesics.relaxing import Descent
from manifold_eikonal.geometry import Geodesics, Geometry, solve_small, value_and_differences

FIRST_SEGMENTS, _MOST_SEGMENTS = 16, 64
# With fewer entries in a Jacobian, or in few dimensions, Newton's method is as quick.
_LEAST_ENTRIES = 256
# In nominal microseconds a point.
_EXPENSIVE = 1.0
# A tighter tolerance is left to Newton's method, which then starts from these paths.
TIGHTEST = 2e-4
# The share of the tolerance for the descent. The rest is for the number of segments.
_DESCENT_SHARE = 0.7
# A path is resolved if halving its segments lengthens it by at most this share.
_RESOLVED = 0.02
_NUMBERS_AT_ONCE, _NUMBERS_IN_CACHE = 2**22, 2**17
# It outweighs the rounding of a float32 metric, which so stays positive definite.
_RIDGE = 2e-6
# So many passes over a node, and one more for each microsecond of the function's price, take about
# as long as one of Newton's updates.
_PASSES_PER_UPDATE = 8


def suits_first_order(geometry: Geometry) -> bool:
    """Data never does: a wide cloud's immersion drops directions, so it pulls back no metric."""
    return (
        geometry.has_immersion
        and not geometry.resolution
        and geometry.dim > 3
        and geometry.dim * geometry.output_size >= _LEAST_ENTRIES
        and (geometry.output_size >= 2 * geometry.dim or geometry.point_cost > _EXPENSIVE)
        and geometry.constraints is None
        and geometry.regular_chart is None
    )


def paths_at_once(geometry: Geometry) -> int:
    """The first-order solver's steps are cheap, so it needs more paths to hide their overhead."""
    return geometry.pairs_per_chunk * (8 if suits_first_order(geometry) else 1)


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
        .split(max(16, _NUMBERS_IN_CACHE // (geometry.dim * geometry.output_size)))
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


def _measured(geometry: Geometry, descent: Descent) -> tuple[Geodesics, Tensor]:
    """The smooth curves through the nodes, and the part of their error that is the segments'."""
    paths = descent.paths
    with torch.enable_grad():
        curves = doubled(geometry, paths).requires_grad_()
        tracked = geometry.immerse(curves)
    places = tracked.detach()
    fine, usual, coarse = (places[:, ::step].diff(dim=1).norm(dim=2) for step in (1, 2, 4))
    arcs = _extrapolated(fine, usual)
    length = arcs.sum(1)
    coarseness = (_extrapolated(usual, coarse).sum(1) / length - 1).abs()
    # A chord may jump through a ridge that only the finer measure sees.
    is_resolved = (length <= (1 + _RESOLVED) * usual.sum(1)) & (arcs.amax(1) <= 1.5 * arcs.mean(1))
    rounding = torch.finfo(paths.dtype).eps * places[:, 0].norm(dim=1) / fine.mean(1)
    coarseness = (coarseness + rounding).nan_to_num(torch.inf).masked_fill(~is_resolved, torch.inf)

    tangents = torch.nn.functional.normalize(torch.gradient(places, dim=1)[0], dim=2, eps=1e-30)
    covectors = torch.autograd.grad(tracked, curves, tangents)[0][:, ::2]
    sizes = descent.preconditioner.metrics.mean(1, keepdim=True).diagonal(dim1=2, dim2=3).sqrt()
    solved = Geodesics(
        points=paths,
        covectors=covectors,
        along=torch.nn.functional.pad(arcs.cumsum(1), (1, 0)),
        error=(descent.remaining + coarseness).nan_to_num(torch.inf),
        converged=is_resolved,
        work=int(descent.work / (_PASSES_PER_UPDATE + geometry.point_cost)),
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


def _descended(geometry: Geometry, starts: Tensor, tolerance: float, segments: int) -> Geodesics:
    """From `starts` `(paths, 2^k + 1, dim)`, with twice the segments where they are too few."""
    size = max(
        8, _NUMBERS_AT_ONCE // (starts.shape[1] * max(geometry.output_size, geometry.dim**2))
    )
    if len(starts) > size:
        first = _descended(geometry, starts[: len(starts) // 2], tolerance, segments)
        return first.followed_by(
            _descended(geometry, starts[len(starts) // 2 :], tolerance, segments)
        )
    descent = Descent(geometry, starts.clone())
    descent.run(_DESCENT_SHARE * tolerance)
    paths, coarseness = _measured(geometry, descent)
    # What was not resolved may have left its route, so it starts from that again.
    again = torch.where(paths.converged[:, None, None], descent.paths, starts)
    paths.converged = paths.error <= tolerance
    rows = (~paths.converged & (coarseness > (1 - _DESCENT_SHARE) * tolerance)).nonzero()[:, 0]
    paths = resampled(geometry, paths, segments)
    if len(rows) and starts.shape[1] - 1 < _MOST_SEGMENTS:
        finer = _descended(geometry, doubled(geometry, again[rows]), tolerance, segments)
        paths.put(rows, finer)
        paths.work += finer.work
    return paths


def descend(geometry: Geometry, routes: Tensor, tolerance: float, segments: int) -> Geodesics:
    """As `shorten`. A path whose `error` is inf was not resolved, and is of no use."""
    starts = in_working_precision(geometry, evenly_spaced(geometry, routes, FIRST_SEGMENTS))
    paths = _descended(geometry, starts, tolerance, segments)
    for name in ("points", "covectors", "along", "error"):
        setattr(paths, name, getattr(paths, name).double())
    paths.points = geometry.domain.clamp(paths.points, for_paths=True)
    paths.points[:, 0], paths.points[:, -1] = routes[:, 0], routes[:, -1]
    return paths
