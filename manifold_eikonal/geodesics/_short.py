"""The distance between close points, from the geometry alone."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import beside, is_tracked
from manifold_eikonal.geodesics._polylines import laid, squared_lengths_at_once
from manifold_eikonal.geodesics._shortening import Effort, shorten
from manifold_eikonal.geometry import (
    Geometry,
    PointFunction,
    SmoothGeometry,
    dot,
    safe_sqrt,
    solve_by_elimination,
    solve_small,
    value_and_differences,
    value_and_jacobian,
)

_HALVINGS = 2
# A laid chord is resolved if halving changes its length by at most this share.
_RESOLVED, _ROUNDING = 0.01, 1e-12
_SHRUNK = 0.85
_LADDER = 12
_CALIBRATION_PAIRS = 256
_TINY = 1e-36
# In widths of the box: float32 does not resolve a shorter chord.
_SHORTEST_IN_FLOAT32 = 1e-3
Moves = Callable[[Geometry, Tensor, Tensor], Tensor]
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def _normal_equations(geometry: Geometry, middles: Tensor, aims: Tensor) -> Tensor:
    """The Gauss-Newton move of `middles` towards the `aims` in the surrounding space."""
    position, frame = value_and_jacobian(geometry.immerse, middles)
    metric = (frame[..., :, None] * frame[..., None, :]).sum(-3)
    metric = metric + torch.diag_embed(1e-12 * metric.diagonal(dim1=-2, dim2=-1).flip(-1))
    return solve_small(metric, (frame * (aims - position)[..., None]).sum(-2))


def _differenced_equations(geometry: Geometry, middles: Tensor, aims: Tensor) -> Tensor:
    """The same with no backward pass and no gradient. A length hardly depends on it."""
    middles, dim = middles.detach(), geometry.dim
    steps = geometry.domain.difference_steps(middles)
    position, frame = value_and_differences(geometry.immerse, middles, steps)
    if dim == 2:
        # Written out, as products of many tiny matrices are slow.
        (u, v), miss = frame.unbind(-1), aims.detach() - position
        a, b, c, x, y = dot(torch.stack([u, u, v, u, v]), torch.stack([u, v, v, miss, miss]))
        floor = (a + c) * torch.finfo(aims.dtype).eps
        metric = torch.stack([a + floor, b, b, c + floor], -1).unflatten(-1, (2, 2))
        return solve_small(metric, torch.stack([x, y], -1))
    metric, pull = frame.mT @ frame, frame.mT @ (aims.detach() - position)[..., None]
    itself = torch.eye(dim, dtype=aims.dtype, device=aims.device)
    floor = (metric * itself).sum((-1, -2), keepdim=True) * torch.finfo(aims.dtype).eps * itself
    return solve_by_elimination(metric + floor, pull)[..., 0]


def _nearer_middles(geometry: Geometry, nodes: Tensor, positions: Tensor, moves: Moves) -> Tensor:
    """About the point of the surface that is nearest to the middle of each chord."""
    middles, steps = (nodes[:, 1:] + nodes[:, :-1]) / 2, nodes.diff(dim=1)
    move = moves(geometry, middles, (positions[:, 1:] + positions[:, :-1]) / 2)
    # No further than half a step, as the chart may degenerate.
    unit = geometry.domain.width.to(nodes)
    both = torch.stack([steps, move]) / unit
    room, reach = dot(both, both)
    damping = room / room.add(reach, alpha=4).clamp_min(_TINY)
    return geometry.domain.clamp(middles + move * safe_sqrt(damping)[..., None], for_paths=True)


def _interleaved(ends: Tensor, middles: Tensor) -> Tensor:
    return torch.cat([torch.stack([ends[:, :-1], middles], 2).flatten(1, 2), ends[:, -1:]], 1)


def chart_line_length(geometry: Geometry, p: Tensor, q: Tensor, order: int) -> Tensor:
    """`(...)` lengths of straight chart lines, by Gauss's rule at `order` points."""
    ticks, weights = (beside(tuple(part.tolist()), p) for part in _gauss_rule(order))
    step = geometry.domain.difference(p, q)[..., None, :]
    x = p[..., None, :] + step * (ticks[:, None] + 1) / 2
    return safe_sqrt(geometry.squared_cost(x, step.expand_as(x))) @ weights / 2


def _halved_once(geometry: Geometry, line: Tensor) -> tuple[Tensor, Tensor]:
    """For chords and their laid middles `(n, 3, dim)`: the lengths, or inf where they are too
    coarse to extrapolate; and whether halving helps."""
    assert geometry.constraints is not None
    fine, coarse = (
        safe_sqrt(squared_lengths_at_once(geometry, x)).sum(1) for x in (line, line[:, ::2])
    )
    resolved = (fine - coarse).abs() <= _RESOLVED * fine + _ROUNDING * geometry.constraints.unit
    halves, whole = line.diff(dim=1), line[:, 2] - line[:, 0]
    # The halves of a chord across a gap do not shrink.
    shrinks = dot(halves, halves).amax(1) < _SHRUNK**2 * dot(whole, whole)
    return torch.where(resolved, fine + (fine - coarse) / 3, torch.inf), shrinks


def laid_length(geometry: Geometry, p: Tensor, q: Tensor, halvings: int) -> Tensor:
    """`(n,)` differentiable lengths of chords that are laid on the space, or inf if one cannot be.

    A chord is halved while it is too coarse to extrapolate, up to so many times.
    """
    assert geometry.constraints is not None
    q = p + geometry.domain.difference(p, q)
    line = torch.stack([p, laid(geometry, (p + q) / 2), q], 1)
    length, shrinks = _halved_once(geometry, line)
    broken = geometry.constraints.breaks(line.detach()[:, ::2], corners=True)[:, 0]
    # Between two parts the middle falls on an end, and the chord would pass as resolved.
    is_short = (q - p).abs().amax(1) <= 1e-6 * geometry.constraints.unit
    length = length.masked_fill(broken | ~(shrinks | is_short), torch.inf)
    rows = (length.isinf() & shrinks).nonzero()[:, 0]
    if halvings == 0 or len(rows) == 0:
        return length
    starts, stops = line[rows, :2].flatten(0, 1), line[rows, 1:].flatten(0, 1)
    halves = laid_length(geometry, starts, stops, halvings - 1)
    return length.index_put((rows,), halves.view(-1, 2).sum(1))


def laid_length_without_branching(
    geometry: Geometry,
    p: Tensor,
    q: Tensor,
    lay: PointFunction,
    breaks: Callable[[Tensor, Tensor], Tensor],
    halvings: int = _HALVINGS,
) -> Tensor:
    """The same, by halving every chord. `lay` and `breaks` stand for those of the constraints."""
    q = p + geometry.domain.difference(p, q)
    line = torch.stack([p, lay((p + q) / 2), q], 1)
    length, shrinks = _halved_once(geometry, line)
    length = length.masked_fill(breaks(p, q), torch.inf)
    if halvings == 0:
        return length
    starts, stops = line[:, :2].flatten(0, 1), line[:, 1:].flatten(0, 1)
    halves = laid_length_without_branching(geometry, starts, stops, lay, breaks, halvings - 1)
    return torch.where((length == torch.inf) & shrinks, halves.view(-1, 2).sum(1), length)


def short_length(geometry: Geometry, p: Tensor, q: Tensor, moves: Moves | None = None) -> Tensor:
    """`(n,)` differentiable lengths between close float64 points `(n, dim)`.

    On an immersion it is a few chords through projected midpoints; else, the straight chart line.
    Both are exact in the limit of small steps.
    """
    if geometry.constraints is not None:
        return laid_length(geometry, p, q, _HALVINGS)
    if not geometry.has_immersion:
        return chart_line_length(geometry, p, q, order=4)
    moves = moves or (_normal_equations if is_tracked(p, q) else _differenced_equations)
    nodes = torch.stack([p, p + geometry.domain.difference(p, q)], 1)
    positions = geometry.immerse(nodes)
    for _ in range(_HALVINGS):
        middles = _nearer_middles(geometry, nodes, positions, moves)
        nodes = _interleaved(nodes, middles)
        positions = _interleaved(positions, geometry.immerse(middles))
    chords = torch.cat([positions.diff(dim=1), positions[:, ::2].diff(dim=1)], 1)
    # Sliced, as older ONNX exporters turn a `split` into equal parts.
    lengths, pieces = safe_sqrt(dot(chords, chords)), 2**_HALVINGS
    fine, coarse = lengths[:, :pieces].sum(1), lengths[:, pieces:].sum(1)
    return fine + (fine - coarse) / 3


def short_length_by_differences(geometry: Geometry, p: Tensor, q: Tensor) -> Tensor:
    """As `short_length` on a whole chart, with no backward pass, and also in float32."""
    if p.dtype == torch.float64 or not geometry.has_immersion:
        return short_length(geometry, p, q, _differenced_equations)
    # A pair that is too close is drawn apart about its middle, and its length scaled back.
    domain = geometry.domain
    step, width = domain.difference(p, q), beside(domain.width, p)
    share = ((step / width).detach().abs().amax(1, keepdim=True) / _SHORTEST_IN_FLOAT32).clamp(
        1e-9, 1.0
    )
    half = step / (2 * share)
    low, high = domain.walls(p, for_paths=True)
    middle = (p + step / 2).maximum(low + half.abs()).minimum(high - half.abs())
    return (
        short_length(geometry, middle - half, middle + half, _differenced_equations) * share[:, 0]
    )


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
            short_length(geometry, pairs[:, 0], pairs[:, 1])
            / shorten(geometry, pairs, effort).length
            - 1
        )
        if error[error.isfinite()].abs().mean() <= tolerance:
            break
    return radius
