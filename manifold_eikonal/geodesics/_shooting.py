"""The geodesic equation as an initial value problem: the exponential map and transport."""

import torch
from torch import Tensor
from torchdiffeq import odeint

from manifold_eikonal._core import AccuracyWarning, exact_derivatives, warn
from manifold_eikonal.geometry import (
    ArrayLike,
    Geometry,
    Manifold,
    Space,
    christoffel_of,
    evaluated,
    flat_batch,
    jacobian,
    space_of,
)

_CHECKPOINTS = 17
_STEPS_PER_CHECKPOINT = 400


def shoot(geometry: Geometry, p: Tensor, vectors: Tensor, n_points: int = _CHECKPOINTS) -> Tensor:
    """Follow `vectors[:, 0]` from `p` `(n, dim)` for unit time, carrying all `(n, k, dim)` along.

    Returns `(n, n_points, 1 + k, dim)`: the unwrapped point, then the vectors. A geodesic that
    runs into a singularity is NaN.
    """
    domain, christoffel = geometry.domain, christoffel_of(geometry, "the geodesic equation")
    centre, width = domain.centre.to(p), domain.width.to(p)
    start = torch.cat([(p - centre)[:, None], vectors], 1) / width
    if len(p) == 0:
        return start[:, None].expand(-1, n_points, -1, -1)

    def rate(_: Tensor, state: Tensor) -> Tensor:
        x, carried = centre + state[:, 0] * width, state[:, 1:] * width
        symbols = christoffel(domain.clamp(x) if geometry.resolution else x)
        turning = (symbols * carried[:, None, :1]).sum(-1)
        return torch.cat([carried[:, :1], -carried @ turning.mT], 1) / width

    tolerance = 1e-6 if geometry.resolution else 1e-9
    try:
        states: Tensor = odeint(
            rate,
            start,
            torch.linspace(0, 1, n_points, dtype=p.dtype, device=p.device),
            rtol=tolerance,
            atol=tolerance,
            options={
                "norm": lambda error: error.abs().max(),
                "max_num_steps": _STEPS_PER_CHECKPOINT,
            },
        ).transpose(0, 1)
    except AssertionError:
        # The batch shares its steps, so halve it until the geodesic at fault stands alone.
        if len(p) == 1:
            return torch.full_like(start, torch.nan)[:, None].expand(-1, n_points, -1, -1)
        halves = zip(p.chunk(2), vectors.chunk(2), strict=True)
        return torch.cat([shoot(geometry, *half, n_points) for half in halves])
    states = states * width
    return torch.cat([states[:, :, :1] + centre, states[:, :, 1:]], 2)


def _shoot_past_poles(geometry: Geometry, p: Tensor, vectors: Tensor) -> Tensor:
    """As `shoot`. A chart that has poles is left for its regular one."""
    chart = geometry.regular_chart
    if chart is None or len(p) == 0:
        return shoot(geometry, p, vectors)
    states = shoot(chart.geometry, chart.forward(p), vectors @ jacobian(chart.forward, p).mT)
    y = states[:, :, 0]
    carried = states[:, :, 1:] @ jacobian(chart.backward, y).mT
    return torch.cat([chart.backward(y)[:, :, None], carried], 2)


def _end_state(space: Space, p: ArrayLike, **vectors: ArrayLike) -> Tensor:
    """The state `(..., 1 + k, dim)` at unit time, with a warning if a geodesic left the box."""
    domain = space.domain
    # A space that has no such equation says so before any point is checked.
    christoffel_of(space.geometry, "the geodesic equation")
    given = [domain.coordinates(vector, name) for name, vector in vectors.items()]
    shape, (start, *flat) = flat_batch(
        domain.points(space.points.evaluable(p, "p"), "p", for_paths=True), *given
    )
    tangents = torch.stack([space.geometry.tangent(start, vector) for vector in flat], 1)
    states = _shoot_past_poles(space.geometry, start.double(), tangents.double()).to(start.dtype)
    valid = states.isfinite().flatten(1).all(1) & ~domain.outside(
        states[:, :, 0], for_paths=True
    ).any(1)
    track = states[:, :, 0].nan_to_num()
    valid &= (space.points.admits(track) | domain.outside(track)).all(1)
    if not valid.all():
        warn(
            f"{int((~valid).sum())} of {len(valid)} geodesics leave the manifold's bounds or enter "
            f"an obstacle (flat indices {(~valid).nonzero()[:8, 0].tolist()}), so their results "
            "are extrapolated, or NaN if they meet a singularity.",
            AccuracyWarning,
        )
    return states[:, -1].reshape(*shape, *states.shape[2:])


@exact_derivatives
def exp(manifold: Manifold, p: ArrayLike, v: ArrayLike) -> Tensor:
    """The exponential map: follow geodesics for unit time.

    A batch shares its steps, so pass many in one call. A geodesic that leaves the manifold's
    `extent`, or enters an obstacle, raises an `AccuracyWarning`.

    Parameters
    ----------
    manifold : Manifold
        A smooth space: no mesh or cloud.
    p : array_like (..., dim)
        Where each geodesic starts.
    v : array_like (..., dim)
        Its velocity there, whose length is the distance travelled. On a level set, only its part
        along the set counts.

    Returns
    -------
    Tensor (..., dim)
        Where each ends.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> me.exp(me.Hyperbolic(2), [0, 1], [0, 1]).round(decimals=4).tolist()
    [0.0, 2.7183]
    """
    space = space_of(manifold)
    return space.domain.wrap(evaluated(space, lambda: _end_state(space, p, v=v), "exp")[..., 0, :])


@exact_derivatives
def parallel_transport(manifold: Manifold, p: ArrayLike, v: ArrayLike, w: ArrayLike) -> Tensor:
    """Carry vectors along geodesics without turning them. It warns as `exp` does.

    Parameters
    ----------
    manifold : Manifold
        A smooth space: no mesh or cloud.
    p : array_like (..., dim)
        Where each geodesic starts.
    v : array_like (..., dim)
        Its velocity there, whose length is the distance travelled.
    w : array_like (..., dim)
        The vectors at `p` to carry.

    Returns
    -------
    Tensor (..., dim)
        The vectors at `exp(manifold, p, v)`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> me.parallel_transport(me.Hyperbolic(2), [0, 1], [0, 1], [1, 0]).round(decimals=4).tolist()
    [2.7183, 0.0]
    """
    space = space_of(manifold)
    return evaluated(space, lambda: _end_state(space, p, v=v, w=w), "a transport")[..., 2, :]
