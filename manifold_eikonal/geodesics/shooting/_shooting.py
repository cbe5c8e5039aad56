"""The geodesic equation as an initial value problem: the exponential map and transport."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, exact_derivatives, warn
from manifold_eikonal.geodesics.shooting._extrapolation import integrate
from manifold_eikonal.geometry import (
    ArrayLike,
    Geometry,
    Manifold,
    Space,
    connection_of,
    evaluated,
    flat_batch,
    jacobian,
    space_of,
)

# The tolerance of a step, and the number of rules. A grid's splines are too rough for a high order.
_ON_FORMULAS, _ON_GRIDS = (1e-12, 10), (1e-7, 3)
Watch = Callable[[Tensor, Tensor], None]


def _unwatched(rows: Tensor, passed: Tensor) -> None:
    return


def shoot(geometry: Geometry, p: Tensor, vectors: Tensor, watch: Watch = _unwatched) -> Tensor:
    """Follow `vectors[:, 0]` from `p` `(n, dim)` for unit time, carrying all `(n, k, dim)` along.

    Returns `(n, 1 + k, dim)`: the unwrapped point, then the vectors. A geodesic that runs into a
    singularity is NaN. `watch` is given some rows `(m,)` at a time, and points `(count, m, dim)`
    that they have passed, of which the last is exact.
    """
    domain, connection = geometry.domain, connection_of(geometry, "the geodesic equation")
    centre, width = domain.centre.to(p), domain.width.to(p)
    start = torch.cat([(p - centre)[:, None], vectors], 1) / width

    def rate(flat: Tensor) -> Tensor:
        state = flat.view(-1, *start.shape[1:]) * width
        # A trial step may overflow, and a grid cannot locate such a point.
        x, carried = centre + state[:, 0].nan_to_num(0, 0, 0), state[:, 1:]
        turning = connection.turning(domain.clamp(x) if geometry.resolution else x, carried[:, 0])
        return (torch.cat([carried[:, :1], -carried @ turning.mT], 1) / width).flatten(1)

    def watch_states(rows: Tensor, states: Tensor) -> None:
        watch(rows, centre + states[..., : domain.dim] * width)

    effort = _ON_GRIDS if geometry.resolution else _ON_FORMULAS
    end = integrate(rate, start.flatten(1), *effort, watch_states).view_as(start) * width
    return torch.cat([end[:, :1] + centre, end[:, 1:]], 1)


def _shoot_past_poles(
    geometry: Geometry, p: Tensor, vectors: Tensor, watch: Watch = _unwatched
) -> Tensor:
    """As `shoot`. A chart that has poles is left for its regular one."""
    chart = geometry.regular_chart
    if chart is None or len(p) == 0:
        return shoot(geometry, p, vectors, watch)
    end = shoot(
        chart.geometry,
        chart.forward(p),
        vectors @ jacobian(chart.forward, p).mT,
        lambda rows, y: watch(rows, chart.backward(y)),
    )
    carried = end[:, 1:] @ jacobian(chart.backward, end[:, 0]).mT
    return torch.cat([chart.backward(end[:, 0])[:, None], carried], 1)


def _followed(space: Space, start: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
    """The end `(n, dim)` of each geodesic, or the second of the `tangents` `(n, 1 or 2, dim)` as it
    arrives there; and which stayed in the space."""
    domain, forms, velocities = space.domain, space.closed_forms, tangents[:, 0]
    if space.factors:
        parts = [_followed(own, start[:, k], tangents[..., k]) for own, k, _ in space.factors]
        found, stayed = zip(*parts, strict=True)
        return torch.cat(found, 1), torch.stack(stayed).all(0)
    if forms.exp is not None and (tangents.shape[1] == 1 or forms.transport is not None):
        end = result = forms.exp(start.double(), velocities.double())
        if tangents.shape[1] > 1 and forms.transport is not None:
            result = forms.transport(start.double(), *tangents.double().unbind(1))
        return result, end.isfinite().all(1) & ~domain.outside(end.to(start), for_paths=True)
    strayed: list[Tensor] = []

    def watch(rows: Tensor, passed: Tensor) -> None:
        # Only the last point is exact enough for a level set, or for a wall that is just touched.
        # An obstacle may be thin, so it is looked for at every one.
        exact = passed[-1:].to(start.dtype)
        x = exact if space.geometry.constraints is not None else passed.to(start.dtype)
        is_barred = (~space.points.admits(x) & ~domain.outside(x)).any(0)
        beyond = domain.outside(passed, for_paths=True).sum(0) > len(passed) // 4
        strayed.append(rows[is_barred | beyond | domain.outside(exact[0], for_paths=True)])

    ends = _shoot_past_poles(space.geometry, start.double(), tangents.double(), watch)
    valid = ends.isfinite().flatten(1).all(1)
    for rows in strayed:
        valid = valid.index_fill(0, rows, False)
    return ends[:, 0 if tangents.shape[1] == 1 else 2], valid


def _at_unit_time(space: Space, p: ArrayLike, **vectors: ArrayLike) -> Tensor:
    """As `_followed`, with a warning if a geodesic left the box."""
    domain = space.domain
    # A space that has no such equation says so before any point is checked.
    connection_of(space.geometry, "the geodesic equation")
    given = [domain.vectors(vector, name) for name, vector in vectors.items()]
    shape, (start, *flat) = flat_batch(
        domain.points(space.points.evaluable(p, "p"), "p", for_paths=True), *given
    )
    tangents = torch.stack([space.geometry.tangent(start, vector) for vector in flat], 1)
    ends, valid = _followed(space, start, tangents)
    if not valid.all():
        warn(
            f"{int((~valid).sum())} of {len(valid)} geodesics leave the manifold's bounds or enter "
            f"an obstacle (flat indices {(~valid).nonzero()[:8, 0].tolist()}), so their results "
            "are extrapolated, or NaN if they meet a singularity.",
            AccuracyWarning,
        )
    return ends.to(start.dtype).reshape(*shape, domain.dim)


@exact_derivatives
def exp(manifold: Manifold, p: ArrayLike, v: ArrayLike) -> Tensor:
    """The exponential map: follow geodesics for unit time.

    A batch takes little longer than one, so pass many in one call. A geodesic that leaves the
    manifold's `extent`, or enters an obstacle, raises an `AccuracyWarning`.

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
    return space.domain.wrap(evaluated(space, lambda: _at_unit_time(space, p, v=v), "exp"))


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
    return evaluated(space, lambda: _at_unit_time(space, p, v=v, w=w), "a transport")
