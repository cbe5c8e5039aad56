"""A grid whose axes are not those of its points, as a scanner's volumes often are.

Each part here takes points into the grid's own coordinates, asks the grid's part, and takes the
answer back. So nothing is resampled.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError, beside
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Branchless,
    ClosePairs,
    DenseGraph,
    Domain,
    Geodesics,
    HubSites,
    Nodes,
    PathSolver,
    PointSet,
    Probe,
    Sampler,
    SmoothGeometry,
    Space,
    Stencil,
    first_point,
    graph_of,
)
from manifold_eikonal.graphs import Nearest, Sources


class _Placement:
    """A point is `matrix @ y + corner`, for the coordinates y of the `grid`."""

    def __init__(self, grid: Space, affine: list[list[float]]) -> None:
        given = torch.tensor(affine, dtype=torch.float64, device="cpu")
        self.grid, self.matrix, self._corner = grid, given[:, :-1], given[:, -1]
        self.inverse = torch.linalg.inv(self.matrix)
        corners = self.outward(grid.domain.lattice(2)).reshape(-1, grid.dim)
        self.domain = Domain(torch.stack(corners.aminmax(dim=0), -1))

    def inward(self, x: Tensor) -> Tensor:
        return (x - beside(self._corner, x)) @ beside(self.inverse, x).T

    def outward(self, y: Tensor) -> Tensor:
        return y @ beside(self.matrix, y).T + beside(self._corner, y)

    def within(self, x: Tensor) -> Tensor:
        """As `inward` for checked points, which rounding may have left just outside."""
        return self.grid.domain.clamp(self.inward(x))

    def inward_draw(self, draw: Sampler) -> Sampler:
        return lambda count, generator: self.within(draw(count, generator))


class _Geometry(SmoothGeometry):
    def __init__(self, placed: _Placement) -> None:
        self._placed, own = placed, placed.grid.geometry
        function = {"immersion": self._immersion} if own.has_immersion else {"metric": self._metric}
        super().__init__(placed.domain, **function, resolution=own.resolution)

    def _at(self, x: Tensor) -> Tensor:
        """The box's corners lie beyond the grid, where a spline would run wild."""
        y = self._placed.inward(x)
        return y + (self._placed.grid.domain.clamp(y) - y).detach()

    def _immersion(self, x: Tensor) -> Tensor:
        return self._placed.grid.geometry.immerse(self._at(x))

    def _metric(self, x: Tensor) -> Tensor:
        inverse = beside(self._placed.inverse, x)
        return inverse.T @ self._placed.grid.geometry.metric(self._at(x)) @ inverse


class _Points(PointSet):
    def __init__(self, placed: _Placement) -> None:
        self._placed, self._own, self.domain = placed, placed.grid.points, placed.domain

    def _is_outside(self, x: Tensor) -> Tensor:
        y = self._placed.inward(x.detach().double())
        beyond = (y - self._own.domain.clamp(y)).abs().amax(-1)
        return beyond > 2 * float(self.domain.rounding(x.dtype).max())

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.points(values, name)
        if not (free := self.admits(x)).all():
            raise InputError(
                f"{first_point(x, ~free, name)} {self.fault(x[~free][0])} ({int((~free).sum()):,} "
                "in all). manifold.project(points) moves each to the nearest free place."
            )
        return x

    def admits(self, x: Tensor) -> Tensor:
        return ~self._is_outside(x) & self._own.admits(self._placed.within(x))

    def fault(self, point: Tensor) -> str:
        return "is outside the oblique grid" if self._is_outside(point) else "is inside an obstacle"

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._placed.outward(self._own.draw(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self._placed.outward(self._own.spread(count, seed))

    def project(self, x: Tensor) -> Tensor:
        y = self._placed.inward(x)
        return x + (self._own.project(y) - y) @ beside(self._placed.matrix, x).T

    def canonical(self, x: Tensor) -> Tensor:
        return x

    def region(self, x: Tensor) -> Tensor | None:
        return self._own.region(self._placed.within(x))


class _Solver(PathSolver):
    def __init__(self, placed: _Placement) -> None:
        self._placed, self._own, self._within = placed, placed.grid.solver, placed.within

    def _outward(self, paths: Geodesics) -> Geodesics:
        covectors = paths.covectors @ self._placed.inverse.to(paths.covectors)
        return replace(paths, points=self._placed.outward(paths.points), covectors=covectors)

    def probe(self, draw: Sampler) -> Probe:
        found = self._own.probe(self._placed.inward_draw(draw))
        return found._replace(p=self._placed.outward(found.p), q=self._placed.outward(found.q))

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        ends = self._within(p), self._within(q)
        return self._outward(self._own.solve(*ends, segments, tolerance, starts))

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        ends = self._within(p), self._within(q)
        return self._outward(self._own.solve_many(*ends, segments, tolerance, routes))


class _Stencil(Stencil):
    def __init__(self, placed: _Placement, own: Stencil) -> None:
        self._within, self.own, self.size = placed.within, own, own.size

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.own(self._within(x))


class _Graph(DenseGraph):
    def __init__(self, placed: _Placement) -> None:
        self._placed, self._own = placed, graph_of(placed.grid)

    def _within(self, x: Array) -> Array:
        return self._placed.within(torch.from_numpy(x)).numpy()

    def _outward(self, y: Array) -> Array:
        return self._placed.outward(torch.from_numpy(y)).numpy()

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        starts = sources._replace(points=self._within(sources.points))
        return self._own.nearest(starts, None if targets is None else self._within(targets))

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        return self._own.hub_layout(nodes)

    def stencil(self, layout: dict[str, Any]) -> Stencil:
        return _Stencil(self._placed, self._own.stencil(layout))

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        own, within = self._own.hub_sites(layout), self._placed.within
        return own._replace(
            points=self._outward(own.points),
            route_nodes=lambda p, q: own.route_nodes(within(p), within(q)),
            places=None if own.places is None else self._outward(own.places),
        )


class _ClosePairs(ClosePairs):
    def __init__(self, placed: _Placement) -> None:
        self._placed, self._own = placed, placed.grid.close_pairs
        # No separation here is less than the grid's own, within which its distance holds.
        stretch = torch.linalg.matrix_norm(placed.inverse / self._own.yardstick[:, None], 2)
        self.domain, self.yardstick = placed.domain, (1 / stretch).expand(placed.domain.dim)

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        return self._own.radius(self._placed.inward_draw(draw), generator, tolerance)

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return self._own.distance(self._placed.inward(p), self._placed.inward(q))


class _Branchless(Branchless):
    def __init__(self, placed: _Placement, own: Branchless) -> None:
        self._inward, self._own = placed.inward, own

    def located(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        return x, *self._own.located(self._inward(x))[1:]

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        return self._own.close_distance(self._inward(p), self._inward(q))

    def interpolation(self, stencil: Stencil) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        assert isinstance(stencil, _Stencil)
        own = self._own.interpolation(stencil.own)
        return lambda x: own(self._inward(x))


class _Nodes(Nodes):
    def __init__(self, placed: _Placement) -> None:
        self._placed, self.storage = placed, placed.grid.nodes.storage

    @property
    def shape(self) -> tuple[int, ...]:
        return self._placed.grid.nodes.shape

    def points(self) -> Tensor:
        return self._placed.outward(self._placed.grid.nodes.points())


def oblique(grid: Space, affine: list[list[float]]) -> Space:
    """The space whose points are `affine` `(dim, dim + 1)` of the grid's. Lengths stay the same."""
    assert grid.spec is not None and grid.branchless is not None
    placed = _Placement(grid, affine)
    return replace(
        grid,
        geometry=_Geometry(placed),
        points=_Points(placed),
        solver=_Solver(placed),
        close_pairs=_ClosePairs(placed),
        nodes=_Nodes(placed),
        graph=_Graph(placed),
        branchless=_Branchless(placed, grid.branchless),
        tags=replace(grid.tags, has_obstacles=True),
        spec={**grid.spec, "affine": affine},
    )
