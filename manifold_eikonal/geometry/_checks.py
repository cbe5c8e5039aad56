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
            "Correct the manifold's function, or leave this point out by bounds or by inside=."
        )
    return values


def box_samples(domain: Domain) -> tuple[Tensor, Tensor]:
    """Points `(n, dim)` strictly within the box, and others that include its walls."""
    dim = domain.dim
    inner = torch.cat([domain.centre[None], domain.spread(max(64, 16384 // dim**2))])
    if dim > 3:
        return inner, domain.bounds.T
    lattice = domain.lattice((257, 49, 13)[dim - 1])
    within = lattice[(slice(1, -1),) * dim].reshape(-1, dim)
    return torch.cat([inner, within]), lattice.reshape(-1, dim)


def check_metric(metric: PointFunction, x: Tensor) -> None:
    """Require a finite, symmetric and positive definite metric at points `(n, dim)`."""
    g = require_finite(metric(x), x, "metric")
    size = g.diagonal(dim1=-2, dim2=-1).abs().sqrt().clamp_min(1e-150)
    g = g / size[..., None] / size[..., None, :]
    skew = (g - g.mT).abs().amax((-1, -2)) > 1e-5
    if skew.any():
        raise InputError(
            f"The metric is not symmetric at {show_point(x[skew][0])}: g[i][j] must equal g[j][i]."
        )
    singular = torch.linalg.eigvalsh(g)[:, 0] < 1e-12
    if singular.any():
        raise InputError(
            f"The metric is singular or not positive definite at "
            f"{show_point(x[singular][0])}. "
            "Every direction needs a positive length: correct the function, or leave such points "
            "out by bounds or by inside=."
        )


def seam_mismatch(
    function: PointFunction, domain: Domain, x: Tensor, axis: int, least: Tensor | float = 0
) -> float:
    """By what share of its variation `function` differs between the two walls of an axis, beside
    the points `x` `(n, dim)`. The variation counts as at `least` so much."""
    near, far = x.clone(), x.clone()
    near[:, axis], far[:, axis] = domain.bounds[axis]
    within, at_near = function(x), function(near)
    # Along this axis alone, as the others may be far longer.
    variation = (within - at_near).abs().max() / 3 + 1e-6 * within.abs().max()
    return float((at_near - function(far)).abs().max() / variation.clamp_min(least))


def check_seams(function: PointFunction, domain: Domain, x: Tensor, what: str) -> None:
    """Require `function` to agree on the two sides of each periodic axis."""
    for axis in domain.periodic:
        if seam_mismatch(function, domain, x, axis, function(x).std(0).max()) > 1e-2:
            raise InputError(
                f"Axis {axis} is marked periodic, but the {what} differs at its two ends. "
                "Make its bounds span exactly one period. If the ends meet with a twist, as a "
                "Möbius strip's do, no box holds the space once: give it as a mesh."
            )


def find_kink(function: PointFunction, start: Tensor, stop: Tensor) -> Tensor | None:
    """A point where the derivative of `function` jumps, if one of a few lines `(n, dim)` meets one.

    Each round zooms in on the largest change. A smooth function's shrinks; a jump stays.
    """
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
