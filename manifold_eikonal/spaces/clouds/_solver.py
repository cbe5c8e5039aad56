"""A cloud's paths: its graph's routes, with equal steps."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from manifold_eikonal.geometry import (
    CAREFULLY,
    Geodesics,
    PathSolver,
    PointSet,
    Probe,
    Request,
    Sampler,
    rough_probe,
)
from manifold_eikonal.graphs import Polylines, Routes
from manifold_eikonal.spaces.clouds._cloud import Cloud
from manifold_eikonal.spaces.clouds.fitting import Subspace
from manifold_eikonal.spaces.clouds.supports import Support


def _corners(routes: Routes) -> tuple[Tensor, Tensor]:
    """The corners `(n, k, rank)` and the shares of the length up to them, padded with the last."""
    starts, counts = routes.lines.starts, np.diff(routes.lines.starts)
    shares = routes.steps / routes.lengths.repeat(counts).clip(1e-300)
    shares[starts[1:][counts == 2] - 1] = 1
    # An end that is a node leaves a step of mere rounding, which has no direction.
    so_far = Polylines(starts, np.where(shares < 1e-7, 0, shares).cumsum()).padded()
    so_far = so_far - so_far[:, :1]
    return torch.from_numpy(routes.lines.padded()), torch.from_numpy(
        so_far / so_far[:, -1:].clip(1e-300)
    )


def _paths_along(
    routes: Routes, support: Support, subspace: Subspace, segments: int, off_bridges: bool
) -> Geodesics:
    """If `off_bridges`, a point on a bridge moves to its nearer end, as no field knows it."""
    corners, so_far = _corners(routes)
    ticks = torch.linspace(0, 1, segments + 1, dtype=torch.float64).repeat(len(corners), 1)
    before = torch.searchsorted(so_far, ticks.clamp_max(1 - 1e-9), right=True) - 1
    before, row = before.clamp_max(corners.shape[1] - 2), torch.arange(len(corners))[:, None]
    start, steps = corners[row, before], corners[row, before + 1] - corners[row, before]
    first, span = so_far[row, before], so_far[row, before + 1] - so_far[row, before]

    def laid(shares: Tensor) -> list[Tensor]:
        flat = (part.flatten(0, 1).numpy() for part in (start + shares[..., None] * steps, steps))
        return [torch.from_numpy(part).unflatten(0, ticks.shape) for part in support.laid(*flat)]

    shares = ((ticks - first) / span).nan_to_num(0, 0, 0).clamp(0, 1)
    points, directions, on_bridge = laid(shares)
    if off_bridges and on_bridge.any():
        shares = torch.where(on_bridge, shares.round(), shares)
        (points, directions, _), ticks = laid(shares), first + shares * span
    lengths = torch.from_numpy(routes.lengths)
    reached = lengths.isfinite()
    # A pair that no path joins stays at its start, until its end.
    points[~reached] = corners[~reached, :1]
    points[:, 0], points[:, -1] = corners[:, 0], corners[:, -1]
    along = (ticks * lengths[:, None]).nan_to_num(0, torch.inf)
    covectors = normalize(directions, dim=-1, eps=1e-300) * (reached & (lengths > 0))[:, None, None]
    return Geodesics(
        points=torch.from_numpy(subspace.restored(points.numpy())),
        covectors=covectors @ torch.from_numpy(subspace.inward).T,
        along=along,
        error=torch.zeros_like(lengths),
        converged=torch.ones_like(reached),
        work=0,
    )


class CloudSolver(PathSolver):
    def __init__(self, cloud: Cloud, points: PointSet) -> None:
        self._cloud, self._points = cloud, points

    def _paths(self, p: Tensor, q: Tensor, segments: int, off_bridges: bool) -> Geodesics:
        cloud, routes = self._cloud, self._cloud.routes(p, q)
        return _paths_along(routes, cloud.support, cloud.subspace, segments, off_bridges).to(
            p.device
        )

    def probe(self, draw: Sampler) -> Probe:
        return rough_probe(self, self._points, draw)

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        return self._paths(p, q, request.segments, off_bridges=request.care == "cheap")
