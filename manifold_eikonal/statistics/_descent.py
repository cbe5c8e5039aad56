"""Moving many centres at once to minimise sums of distances or of their squares."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, warn
from manifold_eikonal.geometry import dot, show_point, solve_small
from manifold_eikonal.statistics._dataset import Dataset

# As a share of the points' spread.
_NOTABLE_PUSH = 0.005
# A shorter step gains less than solved lengths can show.
_LEAST_SOLVED_STEP = 3e-4


class Cost(NamedTuple):
    """For each centre: Σ w dᵖ / p, its differential `(k, dim)`, and its flat Hessian Σ w dᵖ⁻²."""

    value: Tensor
    differential: Tensor
    curvature: Tensor


class Descent(NamedTuple):
    centres: Tensor
    cost: Tensor
    converged: Tensor
    trajectory: list[Tensor]


def cost_of(
    data: Dataset,
    centres: Tensor,
    weights: Tensor,
    power: int,
    labels: Tensor | None,
    active: Tensor,
) -> Cost:
    """The cost of the `active` centres: over their labelled points, or else each over all.

    The `weights` are `(n,)`, or each centre's own `(k, n)`.
    """
    moving = centres.detach().requires_grad_()
    total = Cost(*(torch.zeros_like(part) for part in (centres[:, 0], centres, centres[:, 0])))

    weights = weights.expand(len(centres), -1)

    def add(owner: Tensor, chunk: int, chosen: Tensor) -> None:
        weight = weights[:, data.rows(chunk)][owner, chosen]
        with torch.enable_grad():
            distance = data.to_own(moving, owner, chunk, chosen)
            apart = distance.detach() > 0
            if not apart.all() and data.space is None:
                # A user's function may have a NaN derivative where the points coincide.
                apart = distance.detach() != 0
                total.curvature.index_add_(0, owner[~apart], weight[~apart] * (power == 2))
                owner, weight = owner[apart], weight[apart]
                distance = data.to_own(moving, owner, chunk, chosen[apart])
            terms = weight * distance**power / power
            total.differential.add_(torch.autograd.grad(terms.sum(), moving)[0])
        total.value.index_add_(0, owner, terms.detach())
        total.curvature.index_add_(
            0, owner, (weight * distance.detach() ** (power - 2)).nan_to_num(0, 0)
        )

    for chunk in data.chunks:
        if labels is None:
            size = len(data.points[data.rows(chunk)])
            everyone = torch.arange(size, device=centres.device)
            for group in active.nonzero()[:, 0].split(max(1, 4096 // size)):
                owner, chosen = group.repeat_interleave(size), everyone.repeat(len(group))
                counts = weights[:, data.rows(chunk)][owner, chosen] != 0
                if counts.any():
                    add(owner[counts], chunk, chosen[counts])
        else:
            owner = labels[data.rows(chunk)]
            chosen = active[owner].nonzero()[:, 0]
            if len(chosen):
                add(owner[chosen], chunk, chosen)
    if data.space is not None:
        # Off a level set, a field's values mean nothing.
        return total._replace(differential=data.space.geometry.tangent(centres, total.differential))
    return total


def _pinned(data: Dataset, centres: Tensor, cost: Cost) -> Tensor:
    """`(k, dim)`: the coordinates that press on a wall of the box."""
    low, high = data.domain.walls(centres, data.uses_extent)
    return ((centres <= low) & (cost.differential > 0)) | (
        (centres >= high) & (cost.differential < 0)
    )


def warn_if_stopped(
    data: Dataset, centres: Tensor, evaluate: Callable[[Tensor, Tensor], Cost], name: str
) -> None:
    """Warn if a wall holds a centre back by more than a learned gradient's noise explains."""
    low, high = data.domain.walls(centres, data.uses_extent)
    if not (on_wall := ((centres <= low) | (centres >= high)).any(1)).any():
        return
    cost = evaluate(centres, on_wall)
    outward = cost.differential * _pinned(data, centres, cost)
    push = dot(outward, solve_small(data.metric(centres), outward)).sqrt() / cost.curvature
    if (held := push > _NOTABLE_PUSH * (2 * cost.value / cost.curvature).sqrt()).any():
        warn(
            f"{name}: the bounds stopped the centre at {show_point(centres[held][0])}, and a "
            "better one lies outside the box. Use a manifold with wider bounds.",
            AccuracyWarning,
        )


def downhill(data: Dataset, centres: Tensor, cost: Cost) -> tuple[Tensor, Tensor]:
    """The step that is exact in flat space (Karcher's, or Weiszfeld's), and its length."""
    if data.space is not None and data.space.tags.has_unit_metric:
        step = (-cost.differential / cost.curvature[:, None]).nan_to_num(0, 0, 0)
        return step, step.norm(dim=1)
    if (
        data.space is not None
        and data.space.closed_forms.log
        and not _pinned(data, centres, cost).any()
    ):
        # With no matrix of the metric, which would be large.
        gradient = data.space.geometry.raise_index(centres, cost.differential)
        size = dot(gradient, cost.differential).sqrt() / cost.curvature
        return (-gradient / cost.curvature[:, None]).nan_to_num(0, 0, 0), size.nan_to_num(0, 0)
    metric = data.metric(centres)
    free = (~_pinned(data, centres, cost)).to(centres.dtype)
    reduced = metric * free[:, None] * free[:, :, None] + torch.diag_embed(1 - free)
    gradient = torch.linalg.solve_ex(reduced, (cost.differential * free)[..., None])[0][..., 0]
    step = (-gradient / cost.curvature[:, None]).nan_to_num(0, 0, 0)
    return step, dot((metric @ step[..., None])[..., 0], step).sqrt()


def _best_of(better: Tensor, tried: Cost, cost: Cost) -> Cost:
    pairs = zip(tried, cost, strict=True)
    return Cost(*(torch.where(better.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


def _jumped(
    data: Dataset,
    centres: Tensor,
    evaluate: Callable[[Tensor, Tensor], Cost],
    steps: int,
    active: Tensor,
) -> tuple[Tensor, Cost]:
    """The centres and their cost, after trying every way on from the forks that they come to."""
    cost = evaluate(centres, active)
    for _ in range(steps):
        if (
            data.space is None
            or not active.any()
            or (stops := data.space.points.forks(centres)) is None
        ):
            break
        before = cost.value
        for trial in stops.unbind(1):
            tried = evaluate(trial, active)
            better = active & (tried.value < cost.value)
            centres = torch.where(better[:, None], trial, centres)
            cost = _best_of(better, tried, cost)
        active = cost.value < before
    return centres, cost


def descend(
    data: Dataset,
    centres: Tensor,
    evaluate: Callable[[Tensor, Tensor], Cost],
    steps: int,
    tolerance: float,
    active: Tensor | None = None,
) -> Descent:
    """Riemannian gradient descent on `(k, dim)` centres; no step ever raises a centre's cost.

    A centre has converged when its step is shorter than `tolerance` times its points' spread.
    """
    active = torch.ones_like(centres[:, 0], dtype=torch.bool) if active is None else active.clone()
    if data.solved is not None:
        tolerance = max(tolerance, _LEAST_SOLVED_STEP)
    trajectory, stride = [centres], torch.ones_like(centres[:, 0])
    centres, cost = _jumped(data, centres, evaluate, steps, active)
    for step in range(steps + 1):
        direction, length = downhill(data, centres, cost)
        move, length = direction * stride[:, None], length * stride
        active &= length > tolerance * (2 * cost.value / cost.curvature).abs().sqrt()
        if step == steps or not active.any():
            break
        ends, shares = data.moved_within_cover(centres, move)
        trial, stride = torch.where(active[:, None], ends, centres), stride * shares
        tried = evaluate(trial, active)
        better = active & (tried.value < cost.value)
        # The next stride is at the bottom of the parabola through what this one found.
        slope = dot(cost.differential, trial - centres)
        bend = (tried.value - cost.value - slope).clamp_min(1e-300)
        factor = (-slope / (2 * bend)).nan_to_num(0.25)
        stride = stride * torch.where(better, factor.clamp(0.5, 3), factor.clamp(0.1, 0.5))
        centres = torch.where(better[:, None], trial, centres)
        cost = _best_of(better, tried, cost)
        trajectory.append(centres)
    return Descent(data.domain.wrap(centres), cost.value, ~active, trajectory)


def best_descent(
    data: Dataset,
    starts: Tensor,
    evaluate: Callable[[Tensor, Tensor], Cost],
    steps: int,
    tolerance: float,
) -> Descent:
    """As `descend`, for rival starts. Beyond a field's cover each step solves a path to every
    point, so only the best of them goes on there."""
    is_inside = ~data.lacks(starts)
    was_held = torch.zeros_like(is_inside)

    def within_cover(centres: Tensor, active: Tensor) -> Cost:
        is_out = data.lacks(centres) & is_inside
        was_held.logical_or_(is_out)
        cost = evaluate(torch.where(is_out[:, None], starts, centres), active & ~is_out)
        return cost._replace(value=cost.value.masked_fill(is_out, torch.inf))

    found = descend(data, starts, within_cover, steps, tolerance)
    is_best = (
        torch.arange(len(starts), device=starts.device) == found.cost.nan_to_num(torch.inf).argmin()
    )
    if not (is_best & was_held).any():
        return found
    further = descend(data, found.centres, evaluate, steps, tolerance, is_best)
    return Descent(
        further.centres,
        torch.where(is_best, further.cost, found.cost),
        torch.where(is_best, further.converged, found.converged),
        found.trajectory + further.trajectory[1:],
    )
