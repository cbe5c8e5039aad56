"""Which coordinates are points of a subdomain or of a level set."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, OnDevices, beside, built_once, without_tracking
from manifold_eikonal.geometry import ArrayLike, PointSet, dot, first_point, show_box
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._graph import ScatteredGraph
from manifold_eikonal.spaces.charts.implicit._sites import even_points

# As a share of the set's diagonal: a point that is further off is a mistake.
_NEAR = 0.03
# And so is one that is further off than this, in widths of the box.
_MOST_SHARE = 0.25
# A boundary at which the metric is so many times its usual size is infinitely far away.
_AT_INFINITY = 1e6
_MOST_THINNED = 4096
# Of the nodes. A region with fewer gets too few hubs and anchors.
_SMALL_SHARE = 0.04


class _SetPoints(PointSet):
    def __init__(
        self, geometry: ConstrainedGeometry, graph: ScatteredGraph, is_connected: bool
    ) -> None:
        self._geometry, self._graph, self._is_connected = geometry, graph, is_connected
        self._constraints, self.domain = geometry.constraints, geometry.domain

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._geometry.draw(count, generator)

    def spread(self, count: int, seed: int = 0) -> Tensor:
        if count > _MOST_THINNED:
            return self._geometry.samples(count, seed)
        return even_points(self._geometry, count, seed, for_paths=False)

    @built_once
    def _spare(self) -> OnDevices:
        return OnDevices(self._geometry.samples(2048))

    def project(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, self.domain.dim)
        y = self._constraints.project(flat, for_paths=False)
        lost = y.isnan().any(1) & flat.isfinite().all(1)
        if not lost.any():
            return y.view(x.shape)
        # Gauss-Newton steps fail where a gradient vanishes, as at the centre of a sphere.
        spare = self._spare.on(x.device)
        nearest = spare[torch.cdist(flat[lost].detach().double(), spare).argmin(1)].to(x.dtype)
        return self._constraints.project(flat.index_put((lost,), nearest), for_paths=False).view(
            x.shape
        )

    def settled(self, x: Tensor) -> Tensor:
        return self._constraints.project(x) if self.domain.has_extent else self.project(x)

    def canonical(self, x: Tensor) -> Tensor:
        return x

    @built_once
    def regions(self) -> OnDevices | None:
        if self._is_connected or self._graph.for_routes.regions.max() == 0:
            return None
        return OnDevices(self._graph.for_routes.regions)

    def region(self, x: Tensor) -> Tensor | None:
        if self.regions is None:
            return None
        homes = self._graph.sites.homes(x.reshape(-1, self.domain.dim))
        return self.regions.on(x.device)[homes].view(x.shape[:-1])

    @built_once
    def _are_small(self) -> OnDevices | None:
        if self.regions is None:
            return None
        are_small = self.regions.cpu.bincount() < _SMALL_SHARE * len(self.regions.cpu)
        return OnDevices(are_small) if are_small.any() else None

    def rare(self, x: Tensor) -> Tensor | None:
        if self._are_small is None or (region := self.region(x)) is None:
            return None
        return self._are_small.take(region)

    def _require(self, x: Tensor, admitted: Tensor, name: str) -> None:
        if not admitted.all():
            raise InputError(
                f"{first_point(x, ~admitted, name)} {self.fault(x[~admitted][0])}. Correct it, or "
                "move it onto the manifold with manifold.project."
            )


class SubdomainPoints(_SetPoints):
    """The points where `inside` is positive, and those of its boundary if that can be reached."""

    def _on_boundary(self, x: Tensor) -> Tensor:
        """`(n,)`, for points `(n, dim)` that are not inside."""
        geometry, within = self._geometry, self._constraints.project(x.double())
        is_near = ((within - x).abs() <= self.domain.rounding(x.dtype).to(within)).all(1)
        sizes = geometry.metric(within[is_near]).diagonal(dim1=1, dim2=2)
        usual = geometry.stretch.square().to(sizes)
        return is_near.index_put((is_near,), (sizes < _AT_INFINITY * usual).all(1))

    def _holds(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, self.domain.dim)
        inside = self._constraints.is_inside(flat.double())
        if not inside.all():
            inside = inside.index_put((~inside,), self._on_boundary(flat[~inside]))
        return inside.view(x.shape[:-1])

    def admits(self, x: Tensor) -> Tensor:
        return ~self.domain.outside(x) & without_tracking(self._holds, x)

    def fault(self, point: Tensor) -> str:
        if self.domain.outside(point) and without_tracking(self._holds, point):
            return f"is outside the model's bounds {show_box(self.domain.bounds)}"
        return "is not in the manifold: inside is not positive there"

    def evaluable(self, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.coordinates(values, name)
        self._require(x, without_tracking(self._holds, x), name)
        return x

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        return self.evaluable(self.domain.points(values, name), name)

    def reachable(self, values: ArrayLike, name: str) -> Tensor:
        return self.evaluable(self.domain.points(values, name, for_paths=True), name)


class LevelSetPoints(_SetPoints):
    """A point that is a little off the set stands for its projection."""

    @built_once
    def tolerance(self) -> float:
        low, high = self._spare.cpu.aminmax(dim=0)
        return _NEAR * float((high - low).norm())

    def is_short(self, move: Tensor) -> Tensor:
        """`(...)`. Also beside each axis's own width, as some may be far wider than others."""
        shares = move / beside(self.domain.width, move)
        return (dot(move, move) <= self.tolerance**2) & (dot(shares, shares) <= _MOST_SHARE**2)

    def _is_near(self, x: Tensor, projected: Tensor) -> Tensor:
        move = (projected - x).detach()
        # What lies beyond a wall or a boundary is not brought back unasked.
        along = self._constraints.tangent(projected.detach(), move).norm(dim=-1)
        slack = float(self.domain.rounding(x.dtype).norm()) + 0.1 * move.norm(dim=-1)
        return self.is_short(move) & (along <= slack)

    def admits(self, x: Tensor) -> Tensor:
        return self._is_near(x, self._constraints.project(x.detach(), for_paths=False))

    def fault(self, point: Tensor) -> str:
        gap = without_tracking(lambda x: float((self.project(x) - x).norm()), point)
        if without_tracking(lambda x: bool(self.is_short(self.project(x) - x)), point):
            return "lies beyond the bounds, or where inside is not positive"
        return f"is {gap:.3g} away from the manifold, which is too far to pass as near"

    def _projected(self, values: ArrayLike, name: str, for_paths: bool) -> Tensor:
        x = self.domain.coordinates(values, name)
        self.domain.warn_if_unresolved(x, name)
        projected = self._constraints.project(x, for_paths)
        rounding = self.domain.rounding(x.dtype).to(x)
        if not ((projected - x).abs() <= rounding).all():
            self._require(x, self._is_near(x, projected), name)
        return projected

    def evaluable(self, values: ArrayLike, name: str) -> Tensor:
        return self._projected(values, name, for_paths=True)

    reachable = evaluable

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        return self._projected(values, name, for_paths=False)
