"""Searches for the faults of a user's space that would give wrong lengths with no other sign."""

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, InputError, warn
from manifold_eikonal.geodesics import NEARLY_A_SEAM, fine_lengths, forgotten_period
from manifold_eikonal.geometry import (
    Domain,
    PointFunction,
    SmoothGeometry,
    Space,
    dot,
    pseudo_inverse,
    seam_mismatch,
    show_point,
    solve_small,
    value_and_jacobian,
)
from manifold_eikonal.spaces.charts.implicit import ConstrainedGeometry

_CLIMBERS, _TRIALS, _ROUNDS = 6, 24, 26
# Each round searches within this share of the last one's radius.
_ZOOM = 0.45
# Over the last so many rounds the radius shrinks 70,000 times. A size that grows as 1 / r² makes
# the way there infinitely long, and one that grows as 1 / r does not.
_JUDGED_ROUNDS, _BLOW_UP = 14, 1e7
_TWIN_SAMPLES, _TWIN_STARTS, _TWIN_STEPS, _MOST_TWIN_DIMENSIONS = 1024, 48, 10, 8
# In widths of the box.
_APART = 0.05
_PERIOD_TICKS = 64


def _singularity(
    size: PointFunction, move: PointFunction, x: Tensor, width: Tensor, count: int = _TRIALS
) -> Tensor | None:
    """A point towards which `size` grows without limit, if a climb from the largest at `x` finds
    one. `move` keeps points in the space, or makes them NaN."""

    def measured(at: Tensor) -> Tensor:
        real = at.isfinite().all(-1)
        return torch.zeros_like(at[..., 0]).index_put((real,), size(at[real]).nan_to_num(0))

    best, rows = measured(x := move(x)).topk(_CLIMBERS)
    x, history, generator = x[rows], [best], torch.Generator().manual_seed(0)
    for turn in range(_ROUNDS):
        noise = torch.randn(_CLIMBERS, count, x.shape[1], generator=generator, dtype=x.dtype)
        trials = move(x[:, None] + 0.1 * _ZOOM**turn * width * noise)
        found, which = measured(trials).max(1)
        x = torch.where((found > best)[:, None], trials[torch.arange(_CLIMBERS), which], x)
        history.append(best := best.maximum(found))
        if turn >= 5 and (best <= 1.5 * history[-6]).all() and (best < _BLOW_UP * history[0]).all():
            return None
    # A size that has long stopped growing is a pole only if nothing beside it comes near it.
    beside = measured(move(x[:, None] + 1e-3 * width * noise)).median(1)[0]
    growing = ~(best / _BLOW_UP < history[-1 - _JUDGED_ROUNDS].minimum(beside))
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

    x = geometry.samples(geometry.affordable(max(64, 2048 // geometry.dim)))
    trials = geometry.affordable(_TRIALS)
    if (place := _singularity(size, move, x, domain.width, trials)) is not None:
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
    rank, usual = geometry.dim - geometry.intrinsic_dim, constraints.level(x).slopes.median(0)[0]

    def spectrum(at: Tensor) -> Tensor:
        """In the usual slopes, as an equation that repeats others may vanish here and there."""
        gradients = (constraints.gradients(at) / usual[:, None]).nan_to_num(0, 0, 0)
        values: Tensor = torch.linalg.svdvals(gradients)
        return values

    def size(at: Tensor) -> Tensor:
        return spectrum(at)[:, rank - 1] ** -2

    sizes = spectrum(x)
    if (odd := (sizes > 1e-5 * sizes[:, :1]).sum(1) != rank).any():
        raise _singular(x[odd][0])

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


def _period(immersion: PointFunction, domain: Domain, axis: int) -> float | None:
    """The least shift along an axis that changes no point of the immersion, if the box has one."""
    x, (low, high) = domain.spread(4), domain.bounds[axis].tolist()

    def misses(ticks: Tensor) -> Tensor:
        moved = x.repeat(1 + len(ticks), 1, 1)
        moved[..., axis] = torch.cat([x.new_tensor([low]), ticks])[:, None]
        places = immersion(moved).flatten(1)
        return (places[1:] - places[0]).norm(dim=1)

    ticks = torch.linspace(low, high, _PERIOD_TICKS + 1, dtype=x.dtype)[1:]
    gaps, step = misses(ticks), (high - low) / _PERIOD_TICKS
    returns = (gaps < 0.3 * gaps.cummax(0)[0]) & (gaps <= gaps.roll(1)) & (gaps <= gaps.roll(-1))
    for tick in ticks[returns][:3].tolist():
        for reach in (step, step / 8, step / 64, step / 512, step / 4096):
            near = torch.linspace(tick - reach, min(tick + reach, high), 17, dtype=x.dtype)
            tick = float(near[misses(near).argmin()])
        shifted = torch.stack([x, x], 1)
        shifted[..., axis] = low + torch.arange(4.0)[:, None] * (high - tick) / 3
        shifted[:, 1, axis] += tick - low
        if immersion(shifted).diff(dim=1).norm() < NEARLY_A_SEAM * gaps.max():
            return float(tick - low)
    return None


def found_seams(
    immersion: PointFunction, inside: PointFunction | None, domain: Domain, names: list[str]
) -> list[int]:
    """The axes whose two ends are the same points. One that goes round further is refused."""
    seams, x = [], domain.spread(16)
    for axis, width in enumerate(domain.width.tolist()):
        if (period := _period(immersion, domain, axis)) is not None and period < 0.998 * width:
            raise InputError(
                f"The immersion repeats itself along {names[axis]} with a period of {period:.6g}, "
                f"so its bounds of width {width:.6g} hold some points twice. Make them span one "
                "period; or give periodic=[] if each turn is to be a sheet of its own."
            )
        functions = filter(None, (immersion, inside))
        if all(seam_mismatch(own, domain, x, axis) < NEARLY_A_SEAM for own in functions):
            seams.append(axis)
    return seams


def _warn_of_overlap(space: Space, geometry: SmoothGeometry) -> None:
    domain, x = geometry.domain, geometry.samples(_TWIN_SAMPLES // 4, seed=1)
    within = _twins(space, geometry, x)
    axes = torch.arange(len(x)) % geometry.dim
    on_walls = x.scatter(1, axes[:, None], domain.low[axes, None])[~domain.wraps[axes]]
    # Two ends that meet were left apart on purpose, or they would be periodic by now.
    if within is None and forgotten_period(geometry) is not None:
        return
    if twins := within or (_twins(space, geometry, on_walls) if len(on_walls) else None):
        warn(
            f"The chart overlaps itself: {show_point(twins[0])} and {show_point(twins[1])} are the "
            "same point of the immersion. No path steps from one to the other, so some distances "
            "are too long. Shrink the bounds to one period and give periodic, or give the space "
            "whole: by Rotations, Sphere, from_constraint or from_mesh.",
            AccuracyWarning,
        )


def search_for_faults(space: Space) -> None:
    geometry = space.geometry
    assert isinstance(geometry, SmoothGeometry)
    _check_bounded(geometry)
    is_chart = geometry.intrinsic_dim == geometry.dim
    if geometry.has_immersion and is_chart and geometry.dim <= _MOST_TWIN_DIMENSIONS:
        _warn_of_overlap(space, geometry)
