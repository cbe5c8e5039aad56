"""The dual norm F*(w), the most of w · v over the steps v that cost 1, by a search with no
derivatives: a cost may have kinks and flat sides."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal.geometry import dot

# Gives the costs `(..., m)` of m steps `(..., m, dim)` at each point.
Costs = Callable[[Tensor], Tensor]

# Each round tries so many angles, and the next searches between the best one's neighbours.
_ANGLES, _ROUNDS = 9, 6
_SWEEPS_PER_DIMENSION = 2


def _best_in_plane(costs: Costs, covectors: Tensor, ahead: Tensor, aside: Tensor) -> Tensor:
    """The best of the steps `ahead` cos t + `aside` sin t `(..., dim)`, scaled to cost 1.

    w · `ahead` is positive and w · `aside` is 0, so the gain has one summit for |t| < π / 2.
    """
    ticks = torch.linspace(-1, 1, _ANGLES + 2).to(ahead)[1:-1]
    middle, half = torch.zeros_like(ahead[..., :1]), math.pi / 2
    for _ in range(_ROUNDS):
        angles = middle + half * ticks
        steps = (
            angles.cos()[..., None] * ahead[..., None, :]
            + angles.sin()[..., None] * aside[..., None, :]
        )
        steps = steps / costs(steps)[..., None]
        best = dot(steps, covectors[..., None, :]).nan_to_num(0).argmax(-1, keepdim=True)
        middle, half = angles.gather(-1, best), 2 * half / (_ANGLES + 1)
    return steps.take_along_dim(best[..., None], -2)[..., 0, :]


def steepest_direction(costs: Costs, metric: Tensor, covectors: Tensor) -> Tensor:
    """`(..., dim)`: the step of cost 1 on which each covector is greatest. The `metric`
    `(..., dim, dim)`, which is roughly the cost's, gives the first guess and the ways to turn
    it."""
    dim = covectors.shape[-1]
    covectors = torch.where((covectors == 0).all(-1, keepdim=True), 1, covectors)
    sizes, axes = torch.linalg.eigh(metric.nan_to_num(0, 0, 0))
    frame = axes * sizes.maximum(1e-12 * sizes[..., -1:]).rsqrt()[..., None, :]
    # In this frame, the first axis is along the covector and it is 0 on the others.
    along = frame.mT @ covectors[..., None]
    frame = frame @ torch.linalg.qr(along, mode="complete")[0]
    ahead = frame[..., 0] * dot(frame[..., 0], covectors).sign()[..., None]
    best = ahead / costs(ahead[..., None, :])
    for _ in range(1 if dim <= 2 else _SWEEPS_PER_DIMENSION * dim):
        for aside in frame.unbind(-1)[1:]:
            best = _best_in_plane(costs, covectors, best, aside)
    return best
