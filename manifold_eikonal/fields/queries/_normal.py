"""The Riemannian normal law: a density of exp(-d² / 2σ²) by the manifold's volume."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal.geometry import Space, by_rejection, log_volume, volume_draws

_PILOT = 8192
# Where fewer of the draws from the whole space would be kept, walks from the mean are quicker.
_LEAST_KEPT = 4e-3
_FIRST_STEPS, _STEPS_A_DIMENSION = 40, 20


def _walked(
    space: Space,
    log_normal: Callable[[Tensor], Tensor],
    mean: Tensor,
    sigma: float,
    generator: torch.Generator,
) -> Tensor:
    """Metropolis's walk from each row of `mean`, in steps that have the shape of the law there."""
    geometry, points, dimension = space.geometry, space.points, space.geometry.intrinsic_dim
    sizes, axes = torch.linalg.eigh(geometry.regular_metric(mean[:1])[0])
    shape = axes * sizes.rsqrt() @ axes.T * (2.4 * sigma / dimension**0.5)
    x, density = mean.clone(), log_normal(mean) + log_volume(space, mean)
    for _ in range(_FIRST_STEPS + _STEPS_A_DIMENSION * dimension):
        step = geometry.tangent(x, torch.randn(x.shape, generator=generator, dtype=x.dtype) @ shape)
        trial = space.domain.wrap(points.project(x + step))
        # A step that a wall has cut short is refused, or points would pile up there.
        cut = geometry.tangent(trial, space.domain.difference(trial, x + step))
        is_whole = cut.norm(dim=1) <= 1e-6 * step.norm(dim=1)
        is_whole = (
            is_whole if dimension == geometry.dim or geometry.constraints else cut.isfinite().all(1)
        )
        tried = log_normal(trial) + log_volume(space, trial)
        odds = torch.rand(len(x), generator=generator, dtype=x.dtype).log()
        taken = is_whole & (odds < tried - density)
        x, density = torch.where(taken[:, None], trial, x), torch.where(taken, tried, density)
    return x


def normal_samples(
    space: Space,
    distance: Callable[[Tensor], Tensor],
    mean: Tensor,
    sigma: float,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """`(count, dim)`, given the `distance` `(n,)` from the `mean` `(dim,)` of points `(n, dim)`."""

    def log_normal(x: Tensor) -> Tensor:
        return -(distance(x) / sigma).square() / 2

    def draw(count: int) -> tuple[Tensor, Tensor]:
        x, logs = volume_draws(space, count, generator)
        return x, logs + log_normal(x)

    logs = draw(_PILOT)[1]
    if (logs - logs.max()).exp().mean() >= _LEAST_KEPT:
        return by_rejection(draw, count, generator)
    return _walked(space, log_normal, mean.expand(count, -1), sigma, generator)
