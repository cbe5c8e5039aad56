"""The Riemannian normal law: a density of exp(-d² / 2σ²) by the manifold's volume."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import Sampler, Space, by_rejection, log_volume, volume_draws

_PILOT = 8192
# Where fewer of the draws from the whole space would be kept, walks from the mean are quicker.
_LEAST_KEPT = 4e-3
_FIRST_STEPS, _STEPS_A_DIMENSION = 40, 20
_SLIP = 0.05
# In sigmas. A surface's law has under a millionth of its mass beyond.
_REACH = 5.5


def walked_samples(
    space: Space,
    distance: Callable[[Tensor], Tensor],
    mean: Tensor,
    sigma: float,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """As `normal_samples`, by Metropolis's walks from the mean, which ask for no far point. Their
    steps have the shape of the law there."""

    def log_density(x: Tensor) -> Tensor:
        return log_volume(space, x) - (distance(x) / sigma).square() / 2

    mean = mean.expand(count, -1)
    geometry, points, dimension = space.geometry, space.points, space.geometry.intrinsic_dim
    sizes, axes = torch.linalg.eigh(geometry.regular_metric(mean[:1])[0])
    shape = axes * sizes.rsqrt() @ axes.T * (2.4 * sigma / dimension**0.5)
    x, density = mean.clone(), log_density(mean)
    for _ in range(_FIRST_STEPS + _STEPS_A_DIMENSION * dimension):
        step = geometry.tangent(x, torch.randn(x.shape, generator=generator, dtype=x.dtype) @ shape)
        trial = space.domain.wrap(points.project(x + step))
        # A step that a wall has cut short is refused, or points would pile up there. One that only
        # left a surface has the same foot as its mirror image.
        cut = space.domain.difference(trial, x + step)
        slip = space.domain.difference(trial, points.project(trial - cut)).norm(dim=1)
        is_whole = slip <= _SLIP * cut.norm(dim=1) + 1e-6 * step.norm(dim=1)
        tried = log_density(trial)
        odds = torch.rand(len(x), generator=generator, dtype=x.dtype).log()
        taken = is_whole & (odds < tried - density)
        x, density = torch.where(taken[:, None], trial, x), torch.where(taken, tried, density)
    if (x == mean).all(1).double().mean() > 0.2:
        raise InputError(
            f"The space has no volume around the mean at a scale of sigma={sigma:g}, as among the "
            "chords of a cloud that fits no surface. Use a larger sigma."
        )
    return x


def _around(
    space: Space,
    distance: Callable[[Tensor], Tensor],
    mean: Tensor,
    reach: float,
    generator: torch.Generator,
) -> Sampler | None:
    """A sampler of little more than the points within `reach`, if the space has such ones."""
    radius = float(space.domain.width.norm())
    while (draw := space.points.near(mean, radius)) is not None and radius > 1e-12 * reach:
        x = draw(_PILOT // 4, generator)
        if ((distance(x) < reach) & ((x - mean).norm(dim=1) > radius / 2)).any():
            break
        radius /= 2
    return draw


def normal_samples(
    space: Space,
    distance: Callable[[Tensor], Tensor],
    mean: Tensor,
    sigma: float,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """`(count, dim)`, given the `distance` `(n,)` from the `mean` `(dim,)` of points `(n, dim)`."""
    around = _around(space, distance, mean, _REACH * sigma, generator)

    def draw(count: int) -> tuple[Tensor, Tensor]:
        if around is None:
            x, logs = volume_draws(space, count, generator)
        else:
            logs = log_volume(space, x := around(count, generator))
        return x, logs - (distance(x) / sigma).square() / 2

    if around is None:
        logs = draw(_PILOT)[1]
        if not (logs - logs.max()).exp().mean() >= _LEAST_KEPT:
            return walked_samples(space, distance, mean, sigma, count, generator)
    return by_rejection(draw, count, generator)
