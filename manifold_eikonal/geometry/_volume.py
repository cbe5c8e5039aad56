"""Random points that are even in a space's own volume."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry._space import Space

_FIRST_DRAWS, _NUMBERS_AT_ONCE = 4096, 2**22
_LEAST_KEPT = 1e-3


def log_volume(space: Space, x: Tensor) -> Tensor:
    """`(n,)`: of a unit of the coordinates' volume at points `(n, dim)`, up to a constant."""
    geometry = space.geometry
    if space.tags.has_unit_metric:
        return torch.zeros_like(x[:, 0])
    chunks = x.split(max(1, _NUMBERS_AT_ONCE // (space.dim * max(space.dim, geometry.output_size))))
    return torch.cat([geometry.log_volume(some) for some in chunks])


def volume_draws(space: Space, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Points `(count, dim)`, and the logarithms of the volumes that they stand for."""
    if space.factors:
        parts = [volume_draws(own.space, count, generator) for own in space.factors]
        return torch.cat([x for x, _ in parts], 1), torch.stack([logs for _, logs in parts]).sum(0)
    if space.even is not None and space.geometry.constraints is None:
        y, logs = volume_draws(space.even.inner, count, generator)
        return space.even.outward(y), logs
    points = space.points.draw(count, generator)
    return points, log_volume(space, points) - space.points.log_density(points)


def by_rejection(
    draw: Callable[[int], tuple[Tensor, Tensor]], count: int, generator: torch.Generator
) -> Tensor:
    """`(count, dim)` of the points that `draw` gives with the logarithms of their weights.

    The ceiling is the greatest weight so far, and earlier points are thinned when it rises.
    """
    parts, tops, top, drawn, size = list[Tensor](), list[Tensor](), -torch.inf, 0, _FIRST_DRAWS
    while True:
        x, logs = draw(size)
        top, drawn = max(top, float(logs.nan_to_num(-torch.inf).max())), drawn + size
        # The highest ceiling under which each point is kept.
        own = logs - torch.rand(size, generator=generator, dtype=logs.dtype).log()
        parts, tops = [*parts, x[own >= top]], [*tops, own[own >= top]]
        if (kept := int((torch.cat(tops) >= top).sum())) >= count:
            return torch.cat(parts)[torch.cat(tops) >= top][:count]
        if drawn > 16 / _LEAST_KEPT and kept < _LEAST_KEPT * drawn:
            raise InputError(
                "Nearly all of the volume lies in under a thousandth of the space's usual samples. "
                "Use narrower bounds, or weigh the usual samples by volume_element."
            )
        size = min(
            _NUMBERS_AT_ONCE // x.shape[1], int(1.1 * (count - kept) * drawn / max(1, kept)) + 16
        )


def volume_samples(space: Space, count: int, generator: torch.Generator) -> Tensor:
    if space.factors:
        return torch.cat([volume_samples(own.space, count, generator) for own in space.factors], 1)
    return by_rejection(lambda size: volume_draws(space, size, generator), count, generator)
