"""The distance between close points, from the geometry alone."""

import functools

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal.geodesics._polylines import laid, squared_lengths
from manifold_eikonal.geodesics._shortening import Effort, shorten
from manifold_eikonal.geometry import (
    Geometry,
    PointFunction,
    SmoothGeometry,
    dot,
    safe_sqrt,
    solve_small,
    value_and_jacobian,
)

_HALVINGS = 2
# A laid chord is resolved if halving changes its length by at most this share.
_RESOLVED, _ROUNDING = 0.01, 1e-12
_SHRUNK = 0.85
_LADDER = 12
_CALIBRATION_PAIRS = 256
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def _nearer_middles(geometry: SmoothGeometry, nodes: Tensor, positions: Tensor) -> Tensor:
    """About the point of the surface that is nearest to the middle of each chord."""
    middles, steps = (nodes[:, 1:] + nodes[:, :-1]) / 2, nodes.diff(dim=1)
    position, frame = value_and_jacobian(geometry.immerse, middles)
    miss = (positions[:, 1:] + positions[:, :-1]) / 2 - position
    metric = (frame[..., :, None] * frame[..., None, :]).sum(-3)
    metric = metric + torch.diag_embed(1e-12 * metric.diagonal(dim1=-2, dim2=-1).flip(-1))
    move = solve_small(metric, (frame * miss[..., None]).sum(-2))
    # No further than half a step, as the chart may degenerate.
    unit = geometry.domain.width.to(nodes)
    room = dot(steps / unit, steps / unit)
    damping = room / (room + 4 * dot(move / unit, move / unit)).clamp_min(1e-300)
    return geometry.domain.clamp(middles + move * safe_sqrt(damping)[..., None], for_paths=True)


def _interleaved(ends: Tensor, middles: Tensor) -> Tensor:
    return torch.cat([torch.stack([ends[:, :-1], middles], 2).flatten(1, 2), ends[:, -1:]], 1)


def chart_line_length(geometry: Geometry, p: Tensor, q: Tensor, order: int) -> Tensor:
    """`(...)` lengths of straight chart lines, by Gauss's rule at `order` points."""
    ticks, weights = (p.new_tensor(part) for part in _gauss_rule(order))
    step = geometry.domain.difference(p, q)[..., None, :]
    x = p[..., None, :] + step * (ticks[:, None] + 1) / 2
    return safe_sqrt(dot(geometry.lower(x, step.expand_as(x)), step)) @ weights / 2


def laid_length(geometry: Geometry, p: Tensor, q: Tensor, halvings: int) -> Tensor:
    """`(n,)` differentiable lengths of chords that are laid on the space, or inf if one cannot be.

    A chord is halved while it is too coarse to extrapolate, up to so many times.
    """
    assert geometry.constraints is not None
    q = p + geometry.domain.difference(p, q)
    line = torch.stack([p, laid(geometry, (p + q) / 2), q], 1)
    fine, coarse = (safe_sqrt(squared_lengths(geometry, x)).sum(1) for x in (line, line[:, ::2]))
    resolved = (fine - coarse).abs() <= _RESOLVED * fine + _ROUNDING * geometry.constraints.unit
    resolved &= ~geometry.constraints.breaks(line.detach()[:, ::2], corners=True)[:, 0]
    length = torch.where(resolved, fine + (fine - coarse) / 3, torch.inf)
    # The halves of a chord across a gap do not shrink.
    shrinks = line.diff(dim=1).norm(dim=2).amax(1) < _SHRUNK * (q - p).norm(dim=1)
    rows = (~resolved & shrinks).nonzero()[:, 0]
    if halvings == 0 or len(rows) == 0:
        return length
    starts, stops = line[rows, :2].flatten(0, 1), line[rows, 1:].flatten(0, 1)
    halves = laid_length(geometry, starts, stops, halvings - 1)
    return length.index_put((rows,), halves.view(-1, 2).sum(1))


def short_length(geometry: SmoothGeometry, p: Tensor, q: Tensor) -> Tensor:
    """`(n,)` differentiable lengths between close float64 points `(n, dim)`.

    On an immersion it is a few chords through projected midpoints; else, the straight chart line.
    Both are exact in the limit of small steps.
    """
    if geometry.constraints is not None:
        return laid_length(geometry, p, q, _HALVINGS)
    if not geometry.has_immersion:
        return chart_line_length(geometry, p, q, order=4)
    nodes = torch.stack([p, p + geometry.domain.difference(p, q)], 1)
    positions = geometry.immerse(nodes)
    for _ in range(_HALVINGS):
        middles = _nearer_middles(geometry, nodes, positions)
        nodes = _interleaved(nodes, middles)
        positions = _interleaved(positions, geometry.immerse(middles))
    fine, coarse = (
        safe_sqrt(dot(c, c)).sum(1) for c in (positions.diff(dim=1), positions[:, ::2].diff(dim=1))
    )
    return fine + (fine - coarse) / 3


def trusted_radius(
    geometry: SmoothGeometry, project: PointFunction, x: Tensor, most: float, tolerance: float
) -> float:
    """The largest step up to `most`, in widths of the box, at which `short_length` is on average
    within `tolerance` of the solver around the points `x`."""
    p, generator = x[: max(32, min(_CALIBRATION_PAIRS, 2048 // geometry.dim**2))], torch.Generator()
    direction = torch.empty_like(p).normal_(generator=generator.manual_seed(0))
    direction = (
        torch.nn.functional.normalize(geometry.tangent(p, direction)) * geometry.domain.width
    )
    effort = Effort(tolerance / 10, max_segments=64, iterations=8)
    for rung in range(_LADDER):
        radius = most * (0.85**rung if rung < 4 else 0.85**3 * 0.6 ** (rung - 3))
        q = project(p + 0.85 * radius * direction)
        pairs = torch.stack([p, q], 1)
        if geometry.constraints is not None:
            # The metric may be infinite on the boundary.
            pairs = pairs[geometry.constraints.is_inside(p + radius * direction)]
        error = (
            short_length(geometry, *pairs.unbind(1)) / shorten(geometry, pairs, effort).length - 1
        )
        if error[error.isfinite()].abs().mean() <= tolerance:
            break
    return radius
