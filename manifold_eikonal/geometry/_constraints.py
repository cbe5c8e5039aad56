"""The part of a box where equations c(x) = 0 hold and functions f(x) are positive."""

from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import beside, is_tracked
from manifold_eikonal.geometry._algebra import dot
from manifold_eikonal.geometry._derivatives import PointFunction, second_order, value_and_gradients
from manifold_eikonal.geometry._domain import Domain

_MOST_ITERATIONS = 24
# In widths of the box: the longest step, the gap that one more step closes to rounding, and how far
# inside its boundary a point lands.
_LONGEST_STEP, _SETTLED, _MARGIN = 0.25, 1e-7, 1e-9
# A level set may touch its box, as the unit sphere does [-1, 1]³, and must not feel that wall.
_WALL_SLACK = 4e-7
# Tikhonov's term, which lets equations repeat each other.
_RIDGE = 1e-12
# The cosine of two inward normals below which a thin wall, or a corner, may lie between them.
_OPPOSED, CORNER = -0.3, 0.9
_WALL_SAMPLES, _ZOOMS = 25, 3
# The share of a step that may lead across the set: of a path's segment, and of a graph's edge.
_LEAN, _LEAN_OF_EDGES = 0.3, 0.02


class Linearised(NamedTuple):
    """Functions divided by their `slopes` `(..., k)`: `gaps` `(..., k)` are about the signed
    distances to their zeros, and `normals` `(..., k, dim)` their unit gradients."""

    gaps: Tensor
    normals: Tensor
    slopes: Tensor


class Restriction(NamedTuple):
    """What the constraints make of Newton's method at points: the `projector` `(..., dim, dim)` on
    the free directions, their `bend` of the Lagrangian, and which boundaries `(..., m)` `hold`."""

    projector: Tensor
    bend: Tensor
    hold: Tensor


def pseudo_inverse(normals: Tensor) -> Tensor:
    """`(..., dim, k)`, of rows `(..., k, dim)` that are at most of unit length."""
    if normals.shape[-2] <= 1:
        return (normals / (dot(normals, normals)[..., None] + _RIDGE)).mT
    gram = normals @ normals.mT + _RIDGE * torch.eye(normals.shape[-2]).to(normals)
    inverse: Tensor = torch.linalg.solve_ex(gram, normals)[0].mT
    return inverse


class Constraints:
    """`equations` `(..., dim) -> (..., k)` and `inside` `(..., dim) -> (..., m)`, of which one may
    be missing. Points keep the box's coordinates."""

    def __init__(
        self,
        domain: Domain,
        equations: PointFunction | None = None,
        inside: PointFunction | None = None,
    ) -> None:
        self.domain, self.equations, self.inside = domain, equations, inside
        self.unit = float(domain.width.min())

    def values(self, x: Tensor) -> Tensor:
        """`(..., k + m)`: the equations, then the functions that are positive inside."""
        given = [function for function in (self.equations, self.inside) if function is not None]
        return torch.cat([function(self.domain.wrap(x)) for function in given], -1)

    def gradients(self, x: Tensor) -> Tensor:
        """`(..., k, dim)`, of the equations."""
        assert self.equations is not None
        return value_and_gradients(self.equations, self.domain.wrap(x))[1]

    def _linearised(self, function: PointFunction | None, x: Tensor) -> Linearised:
        if function is None:
            return Linearised(x[..., :0], x[..., None, :][..., :0, :], x[..., :0])
        value, gradients = value_and_gradients(function, self.domain.wrap(x))
        slopes = gradients.norm(dim=-1)
        # An equation whose gradient is mere rounding must not be scaled up to count.
        slopes = slopes.maximum(1e-6 * slopes.amax(-1, keepdim=True)) + torch.finfo(x.dtype).tiny
        return Linearised(value / slopes, gradients / slopes[..., None], slopes)

    def level(self, x: Tensor) -> Linearised:
        return self._linearised(self.equations, x)

    def boundary(self, x: Tensor) -> Linearised:
        """Its gaps are positive inside, and its normals point inward."""
        return self._linearised(self.inside, x)

    def is_inside(self, x: Tensor) -> Tensor:
        """`(...)`, whatever the equations say."""
        if self.inside is None:
            return x.isfinite().all(-1)
        return (self.inside(self.domain.wrap(x)) > 0).all(-1)

    def projector(self, x: Tensor) -> Tensor:
        """`(..., dim, dim)`: the orthogonal projection on the tangent space."""
        normals = self.level(x.double()).normals
        return (
            torch.eye(x.shape[-1], dtype=normals.dtype, device=x.device)
            - pseudo_inverse(normals) @ normals
        ).to(x.dtype)

    def tangent(self, x: Tensor, vectors: Tensor) -> Tensor:
        """`(..., dim)`: the parts of vectors or covectors along the set."""
        return vectors if self.equations is None else dot(self.projector(x), vectors[..., None, :])

    def _walls(self, like: Tensor, for_paths: bool) -> tuple[Tensor, Tensor]:
        low, high = self.domain.walls(like, for_paths)
        slack = (self.equations is not None) * _WALL_SLACK * beside(self.domain.width, like)
        return low - slack, high + slack

    def _gauss_newton(
        self, x: Tensor, hold: Tensor, margin: float, walls: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """One step from points `(n, dim)`, and how far off `(n,)` they were before it."""
        gaps, normals, _ = self.level(x)
        if self.inside is not None:
            clearance, inward, _ = self.boundary(x)
            active = hold | ~(clearance > 2 * margin)
            gaps = torch.cat([gaps, torch.where(active, clearance - margin, 0)], 1)
            normals = torch.cat([normals, inward * active[..., None]], 1)
        step = -dot(pseudo_inverse(normals), gaps[:, None])
        blocked = ((x == walls[0]) & (step < 0)) | ((x == walls[1]) & (step > 0))
        if blocked.any():
            step = -dot(pseudo_inverse(normals * ~blocked[:, None]), gaps[:, None])
        reach = (step.detach() / beside(self.domain.width, x)).abs().amax(1, keepdim=True)
        step = step * (_LONGEST_STEP / reach).clamp_max(1)
        beyond = (x - x.clamp(*walls)).detach().abs().amax(1)
        return (x + step).clamp(*walls), gaps.detach().abs().amax(1).maximum(beyond)

    def project(self, x: Tensor, for_paths: bool = True, hold: Tensor | None = None) -> Tensor:
        """Points of the set near `x` `(..., dim)`, by Gauss-Newton steps; NaN where none is found.

        They land on the boundaries that `hold` `(..., m)` them.
        """
        y = x.reshape(-1, x.shape[-1]).double()
        walls = self._walls(y, for_paths)
        rows = torch.arange(len(y), device=y.device)
        margin = self.unit * max(_MARGIN, 16 * torch.finfo(x.dtype).eps)
        hold = rows[:, None] < 0 if hold is None else hold.flatten(0, -2)
        if self.equations is None:
            y = y.clamp(*walls)
            rows = rows[~self.is_inside(y) | hold.any(1)]
        # Second derivatives are right only after two steps.
        least = 2 if is_tracked(x) else 1
        for iteration in range(_MOST_ITERATIONS):
            if len(rows) == 0:
                break
            moved, gap = self._gauss_newton(y[rows], hold[rows], margin, walls)
            y = y.index_put((rows,), torch.where(gap.isfinite()[:, None], moved, torch.nan))
            if iteration + 1 >= least:
                rows = rows[(gap > _SETTLED * self.unit) & gap.isfinite()]
        return y.index_fill(0, rows, torch.nan).to(x.dtype).reshape(x.shape)

    def restriction(self, x: Tensor, gradient: Tensor) -> Restriction:
        """For a cost with this `gradient` `(..., dim)`. Walls and boundaries that it presses on
        count as equations."""
        level, boundary, (low, high) = self.level(x), self.boundary(x), self._walls(x, True)
        rates = dot(level.normals, gradient[..., None, :])
        across = dot(pseudo_inverse(level.normals), rates[..., None, :])
        along, margin = gradient - across, _SETTLED * beside(self.domain.width, x)
        hold = (boundary.gaps <= margin.min()) & (dot(boundary.normals, along[..., None, :]) > 0)
        free = ~(((x <= low + margin) & (along > 0)) | ((x >= high - margin) & (along < 0)))
        normals = torch.cat([level.normals, boundary.normals * hold[..., None]], -2)
        inverse = pseudo_inverse(normals := normals * free[..., None, :])
        projector = torch.diag_embed(free.to(x.dtype)) - inverse @ normals
        if self.equations is None and not hold.any():
            return Restriction(projector, torch.zeros_like(projector), hold)
        slopes = torch.cat([level.slopes, boundary.slopes], -1)
        multipliers = -dot(inverse.mT, gradient[..., None, :]) / slopes
        return Restriction(projector, second_order(self.values, x, multipliers)[1], hold)

    def _leaves(self, start: Tensor, stop: Tensor) -> Tensor:
        """`(n,)`: which lines leave the space. Each round zooms in where one nearly does."""
        assert self.inside is not None
        ticks = torch.linspace(0, 1, _WALL_SAMPLES, dtype=start.dtype, device=start.device)[:, None]
        rows = torch.arange(len(start), device=start.device)
        leaves = torch.zeros_like(start[:, 0], dtype=torch.bool)
        for _ in range(_ZOOMS):
            x = torch.lerp(start[:, None], stop[:, None], ticks)
            least, place = self.inside(self.domain.wrap(x[:, 1:-1])).amin(-1).min(1)
            leaves |= ~(least > 0)
            start, stop = x[rows, place], x[rows, place + 2]
        return leaves

    def breaks(self, paths: Tensor, corners: bool = False) -> Tensor:
        """`(paths, segments)`: which jump to another sheet, or through a wall of `inside`.

        With `corners`, also those that cut a corner of it.
        """
        broken = ~paths.diff(dim=1).isfinite().all(-1)
        if self.equations is not None:
            # Neighbouring sheets have opposite orientations.
            normals = self.level(paths).normals
            turn = normals[:, :-1] @ normals[:, 1:].mT
            turn = turn + 1e-6 * torch.eye(turn.shape[-1]).to(turn)
            broken |= ~((turn[..., 0, 0] if turn.shape[-1] == 1 else turn.det()) > 0)
            # On one sheet, a chord leans off it by opposite amounts at its two ends.
            steps, across = paths.diff(dim=1), pseudo_inverse(normals) @ normals
            lean = dot(across[:, :-1] + across[:, 1:], steps[..., None, :]).norm(dim=-1) / 2
            most = (_LEAN_OF_EDGES if corners else _LEAN) * steps.norm(dim=-1)
            broken |= lean > most + 10 * _SETTLED * self.unit
        if self.inside is not None:
            inward = self.boundary(paths).normals
            facing = dot(inward[:, :-1], inward[:, 1:])
            if (suspect := (facing < (CORNER if corners else _OPPOSED)).any(-1)).any():
                broken[suspect] |= self._leaves(paths[:, :-1][suspect], paths[:, 1:][suspect])
        return broken
