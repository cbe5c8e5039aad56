"""Probing a manifold's function, so that a faulty one fails before any long work."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry._arguments import show_point
from manifold_eikonal.geometry._derivatives import PointFunction, jacobian
from manifold_eikonal.geometry._domain import Domain


def require_finite(values: Tensor, x: Tensor, what: str) -> Tensor:
    """Return `values` `(..., *out)`, computed at `x` `(..., dim)`, or name a point that failed."""
    if not values.isfinite().all():
        index = (~values.isfinite()).nonzero()[0, : x.ndim - 1]
        raise InputError(
            f"The {what} is NaN or infinite at {show_point(x[tuple(index)])}. "
            "Correct the manifold's function, or choose bounds that leave this point out."
        )
    return values


def check_metric(metric: PointFunction, domain: Domain) -> None:
    """Require a finite metric on the box, symmetric and positive definite inside it.

    It may degenerate on the boundary, as a sphere's does at the poles.
    """
    dim = domain.dim
    inside = torch.cat([domain.centre[None], domain.spread(max(64, 16384 // dim**2))])
    if dim <= 3:
        lattice = domain.lattice((257, 49, 13)[dim - 1])
        inside = torch.cat([inside, lattice[(slice(1, -1),) * dim].reshape(-1, dim)])
    g = require_finite(metric(inside), inside, "metric")
    size = g.diagonal(dim1=-2, dim2=-1).abs().sqrt().clamp_min(1e-150)
    g = g / size[..., None] / size[..., None, :]
    skew = (g - g.mT).abs().amax((-1, -2)) > 1e-5
    if skew.any():
        raise InputError(
            f"The metric is not symmetric at {show_point(inside[skew][0])}: "
            "g[i][j] must equal g[j][i]."
        )
    singular = torch.linalg.eigvalsh(g)[:, 0] < 1e-12
    if singular.any():
        raise InputError(
            f"The metric is singular or not positive definite at "
            f"{show_point(inside[singular][0])}. "
            "Every direction needs a positive length: correct the function or shrink the bounds."
        )
    edge = lattice.reshape(-1, dim) if dim <= 3 else domain.bounds.T
    require_finite(metric(edge), edge, "metric")


def check_seams(function: PointFunction, domain: Domain, what: str) -> None:
    """Require `function` to agree on the two sides of each periodic axis."""
    x = domain.spread(16)
    variation = function(x).std(0).max() + 1e-6 * function(x).abs().max()
    for axis in domain.periodic:
        near, far = x.clone(), x.clone()
        near[:, axis], far[:, axis] = domain.bounds[axis]
        if (function(near) - function(far)).abs().max() > 1e-2 * variation:
            raise InputError(
                f"Axis {axis} is marked periodic, but the {what} differs at its two ends. "
                "Make its bounds span exactly one period."
            )


def find_kink(function: PointFunction, domain: Domain) -> Tensor | None:
    """A point where the derivative of `function` jumps, if a search along a few lines meets one.

    Each round zooms in on the largest change. A smooth function's shrinks; a jump stays.
    """
    start, stop = domain.spread(16, seed=1).chunk(2)
    ticks = torch.linspace(0, 1, 17, dtype=start.dtype, device=start.device)[:, None]
    lines = torch.arange(len(start), device=start.device)
    jumps = []
    for _ in range(5):
        x = torch.lerp(start[:, None], stop[:, None], ticks)
        slope = jacobian(function, x).flatten(2)
        jump, where = slope.diff(n=2, dim=1).norm(dim=-1).max(1)
        start, stop = x[lines, where], x[lines, where + 2]
        jumps.append(jump)
    kinked = (jumps[-1] > 0.3 * jumps[-2]) & (jumps[-1] > 1e-4 * slope.norm(dim=-1).amax(1))
    return start[kinked][0] if kinked.any() else None
