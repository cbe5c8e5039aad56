"""A level set or a subdomain with no branch on values. Normals come from finite differences."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from manifold_eikonal._core import built_once
from manifold_eikonal.geodesics import laid_length_without_branching
from manifold_eikonal.geometry import (
    CORNER,
    Branchless,
    PointFunction,
    Stencil,
    dot,
    exports_in_float64,
    solve_by_elimination,
)
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._graph import ScatteredGraph
from manifold_eikonal.spaces.charts.implicit._points import LevelSetPoints, SubdomainPoints
from manifold_eikonal.spaces.charts.implicit._sites import Sites

# Gauss-Newton steps, which converge quadratically from a point that is near.
_STEPS = 3
_RIDGE = 1e-9
# In widths of the box: the differences' steps in each precision, and a point's leeway outside.
_DIFFERENCE, _SINGLE_DIFFERENCE, _ROUNDING = 1e-5, 1e-3, 2e-6
_WALL_SAMPLES = 17


class BranchlessSet(Branchless):
    def __init__(
        self,
        geometry: ConstrainedGeometry,
        points: LevelSetPoints | SubdomainPoints,
        graph: ScatteredGraph,
    ) -> None:
        self._geometry, self._constraints = geometry, geometry.constraints
        self._points, self._graph = points, graph

    @built_once
    def _exports_in_float64(self) -> bool:
        return exports_in_float64(self._constraints.values, self._geometry.samples(2))

    def _linearised(self, function: PointFunction, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gaps `(n, k)` to the function's zeros, and its unit normals `(n, k, dim)`."""
        is_single = not self._exports_in_float64 and torch.compiler.is_exporting()
        domain = self._geometry.domain
        step = (_SINGLE_DIFFERENCE if is_single else _DIFFERENCE) * self._constraints.unit
        axes = step * torch.eye(domain.dim, dtype=x.dtype, device=x.device)
        around = x.detach()[:, None] + torch.cat([axes, -axes])
        at = domain.wrap(torch.cat([x[:, None], around], 1))
        values = function(at.float() if is_single else at).double()
        gradients = (values[:, 1 : 1 + domain.dim] - values[:, 1 + domain.dim :]).mT / (2 * step)
        slopes = dot(gradients, gradients).sqrt()
        slopes = slopes.maximum(1e-6 * slopes.amax(1, keepdim=True)) + 1e-30
        return values[:, 0] / slopes, gradients / slopes[..., None]

    def _laid(self, x: Tensor) -> Tensor:
        """As `Constraints.project`, for float64 points `(n, dim)` that are near."""
        equations, inside = self._constraints.equations, self._constraints.inside
        for _ in range(_STEPS):
            rows = [] if equations is None else [self._linearised(equations, x)]
            if inside is not None:
                gaps, normals = self._linearised(inside, x)
                is_out = gaps <= 0
                rows.append(
                    (torch.where(is_out, gaps, 0), torch.where(is_out[..., None], normals, 0))
                )
            gaps, normals = (torch.cat(parts, 1) for parts in zip(*rows, strict=True))
            ridge = _RIDGE * torch.eye(gaps.shape[1], dtype=x.dtype, device=x.device)
            x = (
                x
                - (
                    normals.mT @ solve_by_elimination(normals @ normals.mT + ridge, gaps[..., None])
                )[..., 0]
            )
        return x

    def located(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        placed, unit = self._laid(x.double()), self._constraints.unit
        is_level_set = isinstance(self._points, LevelSetPoints)
        move = (placed - x).detach()
        if isinstance(self._points, LevelSetPoints):
            # Where the gradient vanishes, as at a sphere's centre, no step leads to the set.
            assert self._constraints.equations is not None
            gaps = self._linearised(self._constraints.equations, placed.detach())[0]
            admitted = self._points.is_short(move) & (gaps.abs() <= 1e-3 * unit).all(1)
        else:
            admitted = dot(move, move) <= (_ROUNDING * unit) ** 2
        admitted = admitted & ~self._geometry.domain.outside(placed.to(x.dtype))
        x, region = placed.to(x.dtype) if is_level_set else x, None
        if self._points.regions is not None:
            region = self._points.regions.take(self._graph.sites.homes_without_branching(x))
        return x, admitted, region

    def _breaks(self, start: Tensor, stop: Tensor) -> Tensor:
        """`(n,)`, as `Constraints.breaks` with `corners`."""
        equations, inside = self._constraints.equations, self._constraints.inside
        broken = torch.zeros_like(start[:, 0], dtype=torch.bool)

        def turns(function: PointFunction) -> Tensor:
            return dot(self._linearised(function, start)[1], self._linearised(function, stop)[1])

        if equations is not None:
            broken = broken | (turns(equations) < -1e-6).any(1)
        if inside is not None:
            ticks = torch.linspace(0, 1, _WALL_SAMPLES).to(start)[1:-1, None]
            line = start[:, None] + ticks * (stop - start)[:, None]
            leaves = ~self._constraints.is_inside(line).all(1)
            broken = broken | ((turns(inside) < CORNER).any(1) & leaves)
        return broken

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        return laid_length_without_branching(
            self._geometry, p.double(), q.double(), self._laid, self._breaks
        )

    def interpolation(self, stencil: Stencil) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        assert isinstance(stencil, Sites)
        return partial(_interpolated, stencil)


def _interpolated(sites: Sites, x: Tensor) -> tuple[Tensor, Tensor]:
    return sites.weighted(x, sites.homes_without_branching(x), solve=solve_by_elimination)
