"""Spaces above three dimensions whose true distances owe nothing to the search on them.

On a product, d² is the sum of the factors' d². The code under test gets only the plain function.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import manifold_eikonal as me
from scripts.problems.measuring import REFERENCE, Truth, read_truth

Function = Callable[[Tensor], Tensor]
# Each wall's place on the first axis, and its two ends on the second.
TWO_WALLS = ((-0.35, -2.0, 0.6), (0.35, -0.6, 2.0))
THREE_WALLS = ((-0.5, -2.0, 0.45), (0.05, -0.5, 2.0), (0.55, -2.0, 0.3))


class Known(NamedTuple):
    """A manifold, and a function that gives so many pairs with their true distances."""

    manifold: Callable[[], me.Manifold]
    truth: Callable[[int], Truth]


def _slowness(x: Tensor, y: Tensor, walls: Sequence[tuple[float, float, float]]) -> Tensor:
    total = torch.ones_like(x)
    for place, low, high in walls:
        across = torch.exp(-(((x - place) / 0.08) ** 2))
        total = total + 40 * across * (30 * (y - low)).sigmoid() * (30 * (high - y)).sigmoid()
    return total


def slalom(
    dim: int, walls: Sequence[tuple[float, float, float]] = TWO_WALLS, axes: Sequence[int] = (0, 1)
) -> Known:
    """Slow walls in the plane of two axes of [-1, 1]^dim. The other axes are flat."""

    def on(size: int, plane: Sequence[int]) -> me.Manifold:
        def metric(x: Tensor) -> Tensor:
            slow = _slowness(x[..., plane[0]], x[..., plane[1]], walls).square()
            sides = [slow if k in plane else torch.ones_like(slow) for k in range(size)]
            return torch.diag_embed(torch.stack(sides, -1))

        return me.from_metric(metric, [[-1, 1]] * size)

    def truth(count: int) -> Truth:
        p, q = on(dim, axes).sample(2 * count, seed=99).chunk(2)
        flat = [k for k in range(dim) if k not in axes]
        planar = me.shortest_path(on(2, (0, 1)), p[:, list(axes)], q[:, list(axes)], 2).length
        return Truth(p, q, planar.hypot((p - q)[:, flat].norm(dim=1)))

    return Known(lambda: on(dim, axes), truth)


def bent_slalom(dim: int, walls: Sequence[tuple[float, float, float]]) -> Known:
    """A slalom in the first two axes, whose others are curved so that the metric varies along all.

    Each is stretched by its own monotone map, and the distance follows from the mapped points.
    """
    plain = slalom(dim, walls)

    def metric(x: Tensor) -> Tensor:
        slow = _slowness(x[..., 0], x[..., 1], walls)[..., None].expand(*x.shape[:-1], 2)
        return torch.cat([slow, 1 + 0.5 * (3 * x[..., 2:]).cos()], -1).square()

    def truth(count: int) -> Truth:
        p, q, distance = plain.truth(count)
        step = (p - q)[:, 2:]
        mapped = step + ((3 * p).sin() - (3 * q).sin())[:, 2:] / 6
        return Truth(p, q, (distance.square() + (mapped.square() - step.square()).sum(1)).sqrt())

    return Known(lambda: me.from_metric(metric, [[-1, 1]] * dim), truth)


def _peaks(x: Tensor, y: Tensor) -> Tensor:
    hills = 3 * (1 - x) ** 2 * torch.exp(-(x**2) - (y + 1) ** 2)
    hills = hills - 10 * (x / 5 - x**3 - y**5) * torch.exp(-(x**2) - y**2)
    return hills - torch.exp(-((x + 1) ** 2) - y**2) / 3


def _egg_crate(x: Tensor, y: Tensor) -> Tensor:
    return 2 * (2 * x).sin() * (1.5 * y).cos()


def _ripples(x: Tensor, y: Tensor) -> Tensor:
    square = x**2 + y**2
    return square.cos() * torch.exp(-0.1 * square) + 0.5 * (x * y).sin()


def _graph_of(heights: Sequence[Callable[[Tensor, Tensor], Tensor]]) -> me.Manifold:
    def immersion(x: Tensor) -> Tensor:
        above = [height(x[..., 2 * k], x[..., 2 * k + 1]) for k, height in enumerate(heights)]
        return torch.cat([x, torch.stack(above, -1)], -1)

    return me.from_immersion(immersion, [[-3, 3]] * (2 * len(heights)))


def product(*heights: Callable[[Tensor, Tensor], Tensor]) -> Known:
    """Of surfaces over [-3, 3]². Peaks' distances are the table's, the others' the 2-D solver's."""

    def factor(k: int, count: int) -> Truth:
        if heights[k] is _peaks:
            table = read_truth(REFERENCE / "peaks.csv")
            return Truth(*(column.roll(1000 * k, 0)[:count] for column in table))
        surface = _graph_of(heights[k : k + 1])
        p, q = surface.sample(2 * count, seed=99 + k).chunk(2)
        return Truth(p, q, me.shortest_path(surface, p, q, 2).length)

    def truth(count: int) -> Truth:
        p, q, distances = zip(*(factor(k, count) for k in range(len(heights))), strict=True)
        return Truth(torch.cat(p, 1), torch.cat(q, 1), torch.stack(distances).norm(dim=0))

    return Known(functools.partial(_graph_of, heights), truth)


KNOWN = {
    "slalom-4": slalom(4),
    "slalom-5": slalom(5),
    "slalom-6": slalom(6, THREE_WALLS, (4, 1)),
    "slalom-8": slalom(8, THREE_WALLS, (2, 7)),
    "slalom-16": slalom(16, THREE_WALLS, (9, 3)),
    "slalom-32": slalom(32, THREE_WALLS, (9, 3)),
    "bent-slalom-10": bent_slalom(10, THREE_WALLS),
    "peaks-peaks": product(_peaks, _peaks),
    "three-surfaces": product(_peaks, _egg_crate, _ripples),
}
