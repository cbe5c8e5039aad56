"""Points and pairs that are chosen in the same way from any set of points."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, without_tracking
from manifold_eikonal.geometry._algebra import dot
from manifold_eikonal.geometry._arguments import ArrayLike
from manifold_eikonal.geometry._parts import PathSolver, PointSet, Probe, Request, Sampler


def one_point(points: PointSet, values: ArrayLike, name: str) -> Tensor:
    """`(dim,)`: a checked point, where several make no sense."""
    point = points.checked(values, name)
    if point.ndim != 1:
        raise InputError(f"{name} must be one point, not shape {tuple(point.shape)}.")
    return point


def are_joined(points: PointSet, p: Tensor, q: Tensor) -> Tensor:
    """`(n,)`: which pairs a path joins."""
    first, second = points.region(p), points.region(q)
    if first is None or second is None:
        return p.new_ones(len(p), dtype=torch.bool)
    return first == second


def middle_point(points: PointSet) -> Tensor:
    """`(dim,)`: the point nearest to the centre of the box, in the largest region."""
    middle, x = points.project(points.domain.centre), points.spread(256)
    if (region := points.region(x)) is None:
        return middle
    x = x[region == region.mode()[0]]
    if are_joined(points, middle[None], x[:1]):
        return middle
    nearest: Tensor = x[(x - middle).norm(dim=1).argmin()]
    return nearest


def draw_joined_pairs(
    points: PointSet, draw: Sampler, count: int, generator: torch.Generator, p: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Pairs of drawn points that a path joins, from the given `p` if any.

    Where no partner is found, as in a tiny region, q is p.
    """
    first, q = draw(2 * count, generator).chunk(2)
    p = first if p is None else p.expand_as(q)
    for _ in range(16):
        apart = ~are_joined(points, p, q)
        if not apart.any():
            return p, q
        q[apart] = draw(int(apart.sum()), generator)
    return p, torch.where(are_joined(points, p, q)[:, None], q, p)


def rough_probe(solver: PathSolver, points: PointSet, draw: Sampler) -> Probe:
    """The probe of a space that is known not to be smooth."""
    p, q = draw_joined_pairs(points, draw, count=128, generator=torch.Generator().manual_seed(0))
    length = solver.solve(p, q, Request(1, 1e-2, starts=1, care="cheap")).length
    real = (length > 0) & length.isfinite()
    if not real.any():
        raise InputError("Hardly any two points are joined by a path. Check the obstacles.")
    return Probe(p[real], q[real], length[real], smooth=False)


def solved_lengths(solver: PathSolver, points: PointSet, p: Tensor, q: Tensor) -> Tensor:
    """`(n,)` rough lengths of float64 pairs `(n, dim)`, with their first derivatives."""

    def solved(start: Tensor, stop: Tensor) -> Tensor:
        ends = points.project(start), points.project(stop)
        paths = solver.solve(*ends, Request(1, 2e-3, starts=1, care="cheap"))
        return torch.cat([paths.length[:, None], paths.covectors.flatten(1).nan_to_num(0)], 1)

    length, first, last = without_tracking(solved, p, q).split([1, p.shape[1], p.shape[1]], 1)
    return length[:, 0] + dot(last, q - q.detach()) - dot(first, p - p.detach())
