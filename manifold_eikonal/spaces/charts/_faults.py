"""Searches for the faults of a user's space that would give wrong lengths with no other sign."""

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, InputError, warn
from manifold_eikonal.geodesics import fine_lengths, forgotten_period
from manifold_eikonal.geometry import (
    PointFunction,
    SmoothGeometry,
    Space,
    dot,
    pseudo_inverse,
    show_point,
    solve_small,
    value_and_jacobian,
)
from manifold_eikonal.spaces.charts.implicit import ConstrainedGeometry, tangent_dimensions

_CLIMBERS, _TRIALS, _ROUNDS = 6, 24, 26
# Each round searches within this share of the last one's radius.
_ZOOM = 0.45
# Over the last so many rounds the radius shrinks 70,000 times. A size that grows as 1 / r² makes
# the way there infinitely long, and one that grows as 1 / r does not.
_JUDGED_ROUNDS, _BLOW_UP = 14, 1e7
_TWIN_SAMPLES, _TWIN_STARTS, _TWIN_STEPS, _MOST_TWIN_DIMENSIONS = 1024, 48, 10, 8
# In widths of the box.
_APART = 0.05


def _singularity(
    size: PointFunction, move: PointFunction, x: Tensor, width: Tensor
) -> Tensor | None:
    """A point towards which `size` grows without limit, if a climb from the largest at `x` finds
    one. `move` keeps points in the space, or makes them NaN."""

    def measured(at: Tensor) -> Tensor:
        real = at.isfinite().all(-1)
        return torch.zeros_like(at[..., 0]).index_put((real,), size(at[real]).nan_to_num(0))

    best, rows = measured(x := move(x)).topk(_CLIMBERS)
    x, history, generator = x[rows], [best], torch.Generator().manual_seed(0)
    for turn in range(_ROUNDS):
        noise = torch.randn(_CLIMBERS, _TRIALS, x.shape[1], generator=generator, dtype=x.dtype)
        trials = move(x[:, None] + 0.1 * _ZOOM**turn * width * noise)
        found, which = measured(trials).max(1)
        x = torch.where((found > best)[:, None], trials[torch.arange(_CLIMBERS), which], x)
        history.append(best := best.maximum(found))
        if turn >= 5 and (best <= 1.5 * history[-6]).all() and (best < _BLOW_UP * history[0]).all():
            return None
    growing = ~(best / _BLOW_UP < history[-1 - _JUDGED_ROUNDS]) | ~(best / _BLOW_UP**2 < history[0])
    return x[growing & (best > 0)][0] if (growing & (best > 0)).any() else None


def _check_bounded(geometry: SmoothGeometry) -> None:
    """A metric may be infinite on a wall or a boundary, but nowhere within."""
    domain, constraints = geometry.domain, geometry.constraints
    (low, high), margin = domain.walls(domain.width), 1e-3 * domain.width

    def move(x: Tensor) -> Tensor:
        x = x.clamp(low + margin, high - margin)
        if constraints is None:
            return x
        x = constraints.project(x, for_paths=False)
        clear = (constraints.boundary(x).gaps > margin.min()).all(-1, keepdim=True)
        return x.masked_fill(~clear, torch.nan)

    def size(x: Tensor) -> Tensor:
        return geometry.metric(x).diagonal(dim1=1, dim2=2).abs() @ domain.width.square()

    x = geometry.samples(max(64, 2048 // geometry.dim))
    if (place := _singularity(size, move, x, domain.width)) is not None:
        raise InputError(
            f"The metric blows up near {show_point(place)}, within the bounds. If the space ends "
            "there, as the Poincaré disc does at its rim, say where it is with inside=, such as "
            'inside="1 - x^2 - y^2" or a function that is positive in it. Or shrink the bounds.'
        )


def _singular(place: Tensor) -> InputError:
    return InputError(
        f"The level set is singular near {show_point(place)}: the constraint's gradients vanish "
        "or are dependent there, as at a cone's tip, at a crossing, or for a squared constraint. "
        "Write it so that it changes sign across the set, and leave out such points by bounds or "
        "by inside=."
    )


def check_regular(geometry: ConstrainedGeometry) -> None:
    """Require a level set to be a smooth manifold of one positive dimension."""
    constraints, x = geometry.constraints, geometry.samples(1024)
    # Gauss-Newton steps converge quadratically to a regular zero, and only linearly to any other.
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    y, steps = x + 1e-5 * constraints.unit * noise, list[Tensor]()
    for _ in range(3):
        gaps, normals, _ = constraints.level(y)
        step = dot(pseudo_inverse(normals), gaps[:, None])
        y, steps = y - step, [*steps, step.norm(dim=1).nanmedian()]
    if not steps[2] <= 0.02 * steps[0] or steps[0] == 0:
        raise _singular(x[0])
    if geometry.intrinsic_dim == 0:
        raise InputError(
            "The level set is only isolated points, as there are as many equations as "
            "coordinates. Give fewer equations."
        )
    if (odd := tangent_dimensions(constraints, x) != geometry.intrinsic_dim).any():
        raise _singular(x[odd][0])
    rank, usual = geometry.dim - geometry.intrinsic_dim, constraints.level(x).slopes.median(0)[0]

    def size(at: Tensor) -> Tensor:
        gradients = (constraints.gradients(at) / usual[:, None]).nan_to_num(0, 0, 0)
        return torch.linalg.svdvals(gradients)[:, rank - 1] ** -2

    def move(at: Tensor) -> Tensor:
        return constraints.project(at, for_paths=False)

    if (place := _singularity(size, move, x, geometry.domain.width)) is not None:
        raise _singular(place)


def _twins(space: Space, geometry: SmoothGeometry, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """Two distant points of the box that the immersion takes to one, if those of `x` have any."""
    domain, others = geometry.domain, geometry.samples(_TWIN_SAMPLES, seed=2)
    places, wanted = geometry.immerse(others), geometry.immerse(x)

    def separation(p: Tensor, q: Tensor) -> Tensor:
        return (domain.difference(p, q) / domain.width).abs().amax(-1)

    gaps = torch.cdist(wanted, places).masked_fill(separation(x[:, None], others) < 0.2, torch.inf)
    nearest, partner = gaps.min(1)
    rows = nearest.argsort()[:_TWIN_STARTS]
    x, y, wanted = x[rows], others[partner[rows]], wanted[rows]
    for _ in range(_TWIN_STEPS):
        place, frame = value_and_jacobian(geometry.immerse, y)
        force = ((wanted - place)[:, None] @ frame)[:, 0]
        step = solve_small(frame.mT @ frame, force).nan_to_num(0, 0, 0)
        y = domain.clamp(y + step.clamp(-domain.width / 4, domain.width / 4))
    is_same = (geometry.immerse(y) - wanted).norm(dim=1) <= 1e-5 * places.std(0).norm()
    # On a pole, or in a gimbal lock, a whole line is one point, and paths do follow it.
    line = fine_lengths(geometry, domain.unwrap(torch.stack([x, y], 1)), pieces=8)[:, 0]
    found = is_same & (line > 1e-2 * places.std(0).norm()) & (separation(x, y) > _APART)
    found &= space.points.admits(x) & space.points.admits(y)
    return (x[found][0], domain.wrap(y[found][0])) if found.sum() >= 3 else None


def _warn_of_overlap(space: Space, geometry: SmoothGeometry, names: list[str]) -> None:
    domain, x = geometry.domain, geometry.samples(_TWIN_SAMPLES // 4, seed=1)
    within = _twins(space, geometry, x)
    axes = torch.arange(len(x)) % geometry.dim
    on_walls = x.scatter(1, axes[:, None], domain.low[axes, None])[~domain.wraps[axes]]
    if within is None and (axis := forgotten_period(geometry)) is not None:
        warn(
            f"The two ends of {names[axis]} are the same points, but no path can cross there, so "
            f"some distances are too long. Add periodic=[{axis}], unless that cut is meant.",
            AccuracyWarning,
        )
    elif twins := within or (_twins(space, geometry, on_walls) if len(on_walls) else None):
        warn(
            f"The chart overlaps itself: {show_point(twins[0])} and {show_point(twins[1])} are the "
            "same point of the immersion. No path steps from one to the other, so some distances "
            "are too long. Shrink the bounds to one period and give periodic, or give the space "
            "whole: by Rotations, Sphere, from_constraint or from_mesh.",
            AccuracyWarning,
        )


def search_for_faults(space: Space, names: list[str]) -> None:
    geometry = space.geometry
    assert isinstance(geometry, SmoothGeometry)
    _check_bounded(geometry)
    is_chart = geometry.intrinsic_dim == geometry.dim
    if geometry.has_immersion and is_chart and geometry.dim <= _MOST_TWIN_DIMENSIONS:
        _warn_of_overlap(space, geometry, names)
