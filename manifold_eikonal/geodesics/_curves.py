"""Solved paths as curves: their points and velocities at any share, and transport along them."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, without_tracking
from manifold_eikonal.geodesics._expansion import closed_form_states, following_their_ends
from manifold_eikonal.geodesics._hessians import HESSIAN_SEGMENTS
from manifold_eikonal.geodesics._polylines import between_nodes, places_along
from manifold_eikonal.geometry import (
    ArrayLike,
    Connection,
    Geodesics,
    Space,
    as_tensor,
    connection_of,
    dot,
    jacobian,
    safe_sqrt,
    without_gradient,
)

_FINE_SEGMENTS = 256
_NUMBERS_AT_ONCE = 2**21


def checked_shares(t: ArrayLike) -> Tensor:
    shares = as_tensor(t, "t")
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError("t is a share of a path, from 0 to 1. To go beyond an end, use exp.")
    return shares


def _points(space: Space, nodes: Tensor, places: tuple[Tensor, Tensor]) -> Tensor:
    if space.factors:
        return torch.cat([_points(own, nodes[..., k], places) for own, k, _ in space.factors], -1)
    x, chart = between_nodes(nodes, *places), space.geometry.regular_chart
    if chart is not None:
        regular = chart.backward(between_nodes(chart.forward(nodes), *places))
        x = torch.where(chart.is_near(x)[..., None], regular, x)
    return space.points.settled(x.flatten(0, 1)).view(x.shape)


def _states_on(space: Space, paths: Geodesics, shares: Tensor) -> Tensor:
    """`(n, k, 2, dim)`: the plain points, unwrapped, and velocities at the `shares` `(n, k)`."""
    geometry, length = space.geometry, paths.length.nan_to_num(0, 0)
    before, share = places_along(paths.along.nan_to_num(0, 0), length[:, None] * shares)
    x = _points(space, paths.points, (before, share))
    # At a corner, a node has the direction in which the path goes on.
    covectors = between_nodes(paths.covectors, before, share * (not space.tags.has_straight_paths))
    vectors = geometry.raise_index(x, covectors)
    speeds = length[:, None] / safe_sqrt(dot(vectors, covectors))
    return torch.stack([x, (vectors * speeds[..., None]).nan_to_num(0, 0, 0)], 2)


def _stepped(connection: Connection, nodes: Tensor, w: Tensor) -> Tensor:
    """Vectors `(n, dim, k)` along nodes `(n, m, dim)`, by the implicit midpoint rule."""
    steps, identity = nodes.diff(dim=1), torch.eye(w.shape[1], dtype=w.dtype, device=w.device)
    size = max(1, _NUMBERS_AT_ONCE // max(1, len(nodes) * w.shape[1] ** 3))
    for x, step in zip(nodes[:, :-1].split(size, 1), steps.split(size, 1), strict=True):
        half = connection.turning(x + step / 2, step) / 2
        for turn in torch.linalg.solve_ex(identity + half, identity - half)[0].unbind(1):
            w = turn @ w
    return w


def _carried(space: Space, nodes: Tensor, w: Tensor) -> Tensor:
    if space.factors:
        return torch.cat([_carried(own, nodes[..., k], w[:, k]) for own, k, _ in space.factors], 1)
    geometry, chart, forms = space.geometry, space.geometry.regular_chart, space.closed_forms
    if forms.transport is not None and forms.log is not None:
        p, v = nodes[:, 0], forms.log(nodes[:, 0], nodes[:, -1])
        return torch.stack([forms.transport(p, v, own) for own in w.unbind(2)], 2)
    if chart is not None:
        w = jacobian(chart.forward, nodes[:, 0]) @ w
        geometry, nodes = chart.geometry, chart.forward(nodes)
    connection = connection_of(geometry, "parallel transport")
    fine, coarse = (_stepped(connection, nodes[:, ::step], w) for step in (1, 2))
    w = fine + (fine - coarse) / 3
    return w if chart is None else jacobian(chart.backward, nodes[:, -1]) @ w


class Curves:
    """The paths of pairs `(n, dim)`, which `solve` gives again with any number of segments, and
    if asked with exact points.
    """

    def __init__(
        self, space: Space, p: Tensor, q: Tensor, solve: Callable[[int, bool], Geodesics]
    ) -> None:
        self.space, self._p, self._q, self._solve = space, p, q, functools.cache(solve)

    def __reduce__(self) -> tuple[Any, ...]:
        """A space that is written in Python might not pickle, and the paths themselves must."""
        return type(None), ()

    def __deepcopy__(self, memo: object) -> "Curves":
        return self

    def coarse(self) -> Geodesics:
        return self._solve(HESSIAN_SEGMENTS, False)

    def following(self, states: Tensor, shares: Tensor) -> Tensor:
        """Plain points `(n, k, 1, dim)`, or points and velocities, with their derivatives."""
        space = self.space
        moving = following_their_ends(space, states, shares.detach(), self._p, self._q, self.coarse)
        return without_gradient(space.parameters, moving, "a path's points")

    def plain_states(self, shares: Tensor) -> Tensor:
        def found(p: Tensor, q: Tensor, shares: Tensor) -> Tensor:
            if self.space.closed_forms.log is not None:
                return closed_form_states(self.space, p.double(), q.double(), shares.double())
            return _states_on(self.space, self._solve(_FINE_SEGMENTS, True), shares.double())

        return without_tracking(found, self._p, self._q, shares)

    def points(self, shares: Tensor) -> Tensor:
        """`(n, k, dim)`, differentiable in the ends and in the `shares` `(n, k)`."""
        x, v = self.plain_states(shares).to(self._p).unbind(2)
        x = self.following(self.space.domain.wrap(x)[:, :, None], shares)[:, :, 0]
        return x + v * (shares - shares.detach())[..., None]

    def transport(self, w: Tensor) -> Tensor:
        """Vectors `(n, k, dim)` at the starts, as they arrive at the ends."""
        geometry, ticks = (
            self.space.geometry,
            torch.linspace(0, 1, _FINE_SEGMENTS + 1).to(w).double(),
        )
        connection_of(geometry, "parallel transport")
        shares = ticks.expand(len(w), -1)
        nodes = self.following(self.plain_states(shares)[:, :, :1], shares)[:, :, 0]
        nodes = self.space.domain.unwrap(nodes)
        carried = _carried(self.space, nodes, geometry.tangent(nodes[:, :1], w.double()).mT).mT
        return geometry.tangent(nodes[:, -1:], carried).to(w)
