"""A quick look at a manifold's geodesics, from which the settings are chosen."""

from dataclasses import dataclass
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode

from manifold_eikonal.fields._lift import Lift
from manifold_eikonal.geodesics._polylines import fine_lengths
from manifold_eikonal.geodesics._shortening import Effort, shorten
from manifold_eikonal.geodesics._solver import bent_routes, shortest_of
from manifold_eikonal.geometry._manifold import Manifold


@dataclass(frozen=True)
class Survey:
    """What a few solved pairs show.

    `scale` is a typical distance and `ratio` its usual excess over the chord. On a `smooth`
    manifold no pair had two geodesics, touched a wall or needed fine steps; on a `flat` one the
    chord is the distance. `point_cost` is the nominal price of one call of the manifold's
    function, in microseconds a point: counted, not timed, so that a run can be repeated.
    """

    scale: float
    ratio: float
    smooth: bool
    flat: bool
    point_cost: float


class _CountEntries(TorchFunctionMode):
    entries = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if (
            isinstance(result, torch.Tensor)
            and not result._is_view()
            and not any(result is a for a in args)
        ):
            self.entries += result.numel()
        return result


def _point_cost(manifold: Manifold) -> float:
    x = manifold._domain.spread(2048 if manifold.dim < 16 else 256)
    with FlopCounterMode(display=False) as flops:
        manifold._function(x)
    with _CountEntries() as counter:
        manifold._function(x)
    return (1e-3 * counter.entries + 2.5e-5 * flops.get_total_flops()) / len(x)


def node_cost(manifold: Manifold, survey: Survey) -> float:
    """The nominal microseconds of one Newton update of one node."""
    passes = manifold.dim * (4 if survey.point_cost > 0.3 else 10)
    return 0.12 * manifold.dim**2 + passes * survey.point_cost


def survey_manifold(manifold: Manifold) -> Survey:
    domain, starts = manifold._domain, 3
    count = max(12, min(256, 2048 // manifold.dim**2))
    points = domain.uniform(2 * count, torch.Generator().manual_seed(0))
    p, q = points.chunk(2)
    routes, owner = bent_routes(manifold, p, q, starts)
    solved = shorten(manifold, routes, Effort(1e-4, 32 if manifold.dim <= 3 else 16, 12), 8)
    best = shortest_of(solved, owner, count)
    length = best.length if best.converged.all() else fine_lengths(manifold, best.points, 8).sum(1)
    scale = float(length.nanmedian())
    lift = Lift.fitted(manifold, scale)
    chord = scale * lift.chord(lift(p, p.dtype), lift(q, q.dtype), p.new_tensor(1e3))
    low, high = domain.walls(p, for_paths=True)
    inner = best.points[:, 1:-1]
    touches = ((inner <= low) | (inner >= high)).flatten(1).any(1)
    tied = (
        (solved.converged & (solved.length > best.length[owner] * (1 + 2e-3)))
        .view(starts, -1)
        .any(0)
    )
    awkward = touches.double().mean() > 0.02 or tied.any() or not (best.error < 1e-3).all()
    smooth = not (
        awkward or manifold.periodic or ((manifold._cells or 0) > 32 and not best.converged.all())
    )
    flat = smooth and bool((length / chord - 1).abs().max() < 1e-8)
    return Survey(scale, float((length / chord).nanmedian()), smooth, flat, _point_cost(manifold))
