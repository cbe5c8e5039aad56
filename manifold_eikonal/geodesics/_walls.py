"""Paths on the walls of the box: those that a wall holds back, and those that have no length."""

import torch
from torch import Tensor

from manifold_eikonal.geodesics._polylines import (
    evenly_spaced,
    fine_lengths,
    segment_lengths,
    squared_lengths,
)
from manifold_eikonal.geometry import Geometry, dot, pull_back

# In widths of the box.
_TOUCHING = 1e-6
# In radians. A geodesic may run along a wall; one that a wall turns by more than this is none.
_NOTABLE_TURN = 2e-3
_SEGMENTS = 128
# As a share of the same step's length in the middle of the box.
_NO_LENGTH = 1e-7


def _touching(geometry: Geometry, x: Tensor) -> Tensor:
    """`(..., dim, 2)`: the lower and the upper walls on which points lie."""
    domain = geometry.domain
    (low, high), margin = domain.walls(x, for_paths=True), _TOUCHING * domain.width.to(x)
    return torch.stack([x <= low + margin, x >= high - margin], -1)


def wall_by_force(geometry: Geometry, paths: Tensor, turn: Tensor) -> Tensor:
    """`(paths,)`, as `Geodesics.wall`, from the angles `(paths, inner nodes, dim)` by which the
    nodes would turn along each axis if they were free."""
    outward = torch.stack([-turn, turn], -1).nan_to_num(0, 0, 0).clamp_min(0)
    most, which = (outward * _touching(geometry, paths[:, 1:-1])).sum(1).flatten(1).max(1)
    return which.masked_fill(most <= _NOTABLE_TURN, -1)


def holding_wall(geometry: Geometry, paths: Tensor) -> Tensor:
    """`(paths,)`, as `Geodesics.wall`, for relaxed paths with equal steps."""
    wall = torch.full((len(paths),), -1, device=paths.device)
    rows = _touching(geometry, paths[:, 1:-1]).flatten(1).any(1)
    if not rows.any():
        return wall
    paths, inner = paths[rows], paths[rows, 1:-1]
    force = -pull_back(lambda x: squared_lengths(geometry, x).sum(1), paths)[1][:, 1:-1] / 2
    unit = geometry.regular_metric(inner).diagonal(dim1=-2, dim2=-1).sqrt()
    step = segment_lengths(geometry, paths).mean(1)[:, None, None]
    wall[rows] = wall_by_force(geometry, paths, geometry.tangent(inner, force) / unit / step)
    return wall


def wall_holding_routes(geometry: Geometry, routes: Tensor) -> Tensor:
    """The same for taut polylines `(paths, vertices, dim)` with any steps."""
    wall = torch.full((len(routes),), -1, device=routes.device)
    rows = _touching(geometry, routes).flatten(1).any(1)
    if rows.any():
        wall[rows] = holding_wall(geometry, evenly_spaced(geometry, routes[rows], _SEGMENTS))
    return wall


def are_one_point(geometry: Geometry, p: Tensor, q: Tensor) -> Tensor:
    """`(n,)`: which pairs lie on a wall along which the chart degenerates, as in a gimbal lock, so
    that the straight line between them has no length."""
    rows = (_touching(geometry, p) & _touching(geometry, q)).flatten(1).any(1)
    if geometry.constraints is not None or not rows.any():
        return torch.zeros_like(rows)
    step = geometry.domain.difference(p[rows], q[rows])
    length = fine_lengths(geometry, torch.stack([p[rows], p[rows] + step], 1), pieces=8)[:, 0]
    centre = geometry.domain.centre.to(step).expand_as(step)
    usual = dot(geometry.lower(centre, step), step).sqrt()
    return rows.index_put((rows,), length <= _NO_LENGTH * usual)
