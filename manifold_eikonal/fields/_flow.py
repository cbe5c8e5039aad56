"""Paths along a field's geodesic flow, and their refinement by the solver."""

import torch
from torch import Tensor
from torchdiffeq import odeint

from manifold_eikonal.fields._model import DistanceModel
from manifold_eikonal.geodesics._paths import CAREFUL_STARTS, careful_effort
from manifold_eikonal.geodesics._polylines import (
    arc_lengths,
    dot,
    interpolate,
    raise_index,
    segment_lengths,
    unit_covectors,
)
from manifold_eikonal.geodesics._shortening import Effort, Geodesics, shorten
from manifold_eikonal.geodesics._solver import solve
from manifold_eikonal.geometry._derivatives import pull_back

# A path longer or shorter than the field's distance by more than this has lost its way.
_ASTRAY = 0.03
# A refined path this much longer than the field's distance may be on the wrong side of a hill.
_DOUBTFUL = 2e-3


def trace(model: DistanceModel, p: Tensor, q: Tensor, segments: int = 32) -> tuple[Tensor, Tensor]:
    """Paths `(n, segments + 1, dim)` from p to q, found by descending from q, and d(p, q).

    The speed is the remaining distance over the remaining time, so errors do not pile up.
    """
    manifold = model.lift.manifold
    domain, source = manifold._domain, model.encode(p)

    def velocity(time: Tensor, x: Tensor) -> Tensor:
        x = domain.clamp(x, for_paths=True)
        remaining, covector = pull_back(lambda at: model.between(source, model.encode(at)), x)
        vector = raise_index(manifold, x, covector)
        speed = remaining / (1 - time) / dot(vector, covector).sqrt()
        return (-vector * speed[:, None]).nan_to_num(0, 0, 0)

    times = torch.arange(segments, dtype=q.dtype, device=q.device) / segments
    trail = domain.clamp(odeint(velocity, q, times, method="midpoint"), for_paths=True)
    paths = domain.unwrap(torch.cat([p[None], trail.flip(0)]).transpose(0, 1))
    return paths, model.between(source, model.encode(q))


def flow_paths(model: DistanceModel, p: Tensor, q: Tensor, segments: int) -> Geodesics:
    """The flow's own paths. One has converged if its length agrees with the field's distance."""
    manifold = model.lift.manifold
    paths, distance = trace(model, p, q, max(128, 2 * segments))
    arcs = arc_lengths(manifold, paths)
    length = arcs.sum(1)
    error = ((length - distance) / distance).abs().masked_fill(distance == 0, 0)
    arrived = arcs[:, 0] <= 4 * arcs.mean(1)
    points = interpolate(paths, segment_lengths(manifold, paths), segments)
    along = length[:, None] * torch.linspace(0, 1, segments + 1, dtype=p.dtype, device=p.device)
    covectors = unit_covectors(manifold, paths, (paths.shape[1] - 1) // segments)
    return Geodesics(points, covectors, along, error, arrived & (error <= _ASTRAY), 0)


def _keep_shorter(best: Geodesics, rows: Tensor, rival: Geodesics) -> None:
    shorter = ~(best.length[rows] * (1 + 1e-5 * ~best.converged[rows]) <= rival.length)
    for name in ("points", "covectors", "along", "error", "converged"):
        getattr(best, name)[rows[shorter]] = getattr(rival, name)[shorter]


def refined_paths(model: DistanceModel, p: Tensor, q: Tensor, segments: int) -> Geodesics:
    """Flow paths shortened to geodesics. Doubtful ones are tried again by other routes."""
    manifold = model.lift.manifold
    effort = Effort(max(1e-5, careful_effort(manifold).tolerance))
    # The flow only has to choose the route, so a coarse trace serves if a finer one can follow.
    fine = manifold._cells or model.architecture.single_point
    routes, distance = trace(model, p, q, 32 if fine else 16)
    best = shorten(manifold, routes, effort, segments)
    rows = (~(best.length <= distance * (1 + _DOUBTFUL))).nonzero()[:, 0]
    if len(rows) and not model.architecture.single_point:
        back = trace(model, q[rows], p[rows])[0].flip(1)
        _keep_shorter(best, rows, shorten(manifold, back, effort, segments))
    plausible = best.length <= distance + _ASTRAY * distance.clamp_min(float(model.lift.scale))
    rows = (~(best.converged & plausible)).nonzero()[:, 0]
    if len(rows):
        _keep_shorter(
            best, rows, solve(manifold, p[rows], q[rows], effort, CAREFUL_STARTS, segments)
        )
    return best
