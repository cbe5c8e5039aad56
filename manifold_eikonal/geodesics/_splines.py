"""The paper's baseline: cubic splines whose energy Adam minimises."""

import numpy as np
import scipy
import torch

from manifold_eikonal._core import exact_derivatives
from manifold_eikonal.geodesics._paths import Paths
from manifold_eikonal.geodesics._polylines import fine_lengths, retracted, squared_lengths
from manifold_eikonal.geodesics._walls import wall_holding_routes
from manifold_eikonal.geodesics._warnings import warn_unconverged
from manifold_eikonal.geometry import (
    ArrayLike,
    Manifold,
    flat_batch,
    pull_back,
    space_of,
    whole_number,
)


@exact_derivatives
def spline_path(
    manifold: Manifold,
    p: ArrayLike,
    q: ArrayLike,
    n_points: int = 65,
    *,
    knots: int = 8,
    learning_rate: float = 1e-3,
    max_steps: int = 50_000,
    tolerance: float = 1e-4,
) -> Paths:
    """The paper's baseline for paths: cubic splines whose energy Adam minimises.

    Each is a locally shortest curve near the straight line, which need not be the shortest of all.

    Parameters
    ----------
    manifold : Manifold
        The space.
    p, q : array_like (..., dim)
        The ends of each pair. They broadcast.
    n_points : int
        How many points each path is given as, ends included.
    knots : int
        The number of inner knots of each spline.
    learning_rate : float
        Adam's.
    max_steps : int
        The most updates.
    tolerance : float
        A path has converged once no update of a knot exceeds this.

    Returns
    -------
    Paths
        Their `points` `(..., n_points, dim)`, `length` `(...)` and `converged` `(...)`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> round(float(me.baselines.spline_path(me.Euclidean(2), [0, 0], [0, 2]).length), 3)
    2.0
    """
    space = space_of(manifold)
    domain = space.domain
    n_points, knots = whole_number(n_points, "n_points", least=3), whole_number(knots, "knots")
    shape, (p, q) = flat_batch(
        space.points.checked(p, "p").detach(), space.points.checked(q, "q").detach()
    )
    ticks = np.linspace(0, 1, n_points)
    basis = p.new_tensor(
        scipy.interpolate.CubicSpline(np.linspace(0, 1, knots + 2), np.eye(knots + 2))(ticks)
    )[:, 1:-1]
    lines = p[:, None] + p.new_tensor(ticks)[:, None] * domain.difference(p, q)[:, None]
    offsets = p.new_zeros(len(p), knots, manifold.dim)
    optimizer = torch.optim.Adam([offsets], lr=learning_rate)
    converged = p.new_zeros(len(p), dtype=torch.bool)
    for _ in range(max_steps):
        if converged.all():
            break
        active, before = ~converged, offsets.clone()

        def energy(moved: torch.Tensor, straight: torch.Tensor = lines[active]) -> torch.Tensor:
            curves = retracted(space.geometry, straight + basis @ moved)
            return squared_lengths(space.geometry, curves).sum(1) * (n_points - 1)

        offsets.grad = torch.zeros_like(offsets)
        offsets.grad[active] = pull_back(energy, offsets[active])[1].detach()
        optimizer.step()
        offsets[converged] = before[converged]
        converged |= (offsets - before).abs().amax((1, 2)) <= tolerance
    curves = retracted(space.geometry, lines + basis @ offsets)
    length = fine_lengths(space.geometry, curves, pieces=8).sum(1)
    # The spline knows nothing of obstacles.
    converged &= (space.points.admits(curves) | domain.outside(curves)).all(1)
    points = domain.wrap(curves)
    points[:, 0], points[:, -1] = p, q
    warn_unconverged(converged, "See .converged, or raise max_steps.")
    return Paths(
        points.reshape(*shape, *points.shape[1:]),
        length.reshape(shape),
        converged.reshape(shape),
        at_wall=(wall_holding_routes(space.geometry, curves) >= 0).reshape(shape),
    )
