"""A lattice as a space's dense graph."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

from torch import Tensor

from manifold_eikonal._core import Array, building, built_once
from manifold_eikonal.geometry import (
    DenseGraph,
    Geodesics,
    Geometry,
    HubSites,
    Nodes,
    PointSet,
    Stencil,
    are_joined,
)
from manifold_eikonal.graphs import (
    Lattice,
    LatticeStencil,
    Layout,
    Nearest,
    Routes,
    Sources,
    SplineStencil,
    spline_coefficients,
)
from manifold_eikonal.spaces.charts.lattice._lattice import (
    chart_lattice,
    chart_layout,
    lattice_shape,
    nodes_needed,
)

# The most nodes of a table along a curve.
_MOST_ON_CURVES = 4097


class LatticeGraph(DenseGraph):
    """One lattice finds routes, and one of another size may fill the hubs' table.

    Each is fixed by plain values, which a model file keeps for the table.
    """

    def __init__(self, geometry: Geometry, points: PointSet, is_smooth: bool = True) -> None:
        self._geometry, self._points, self._is_smooth = geometry, points, is_smooth

    @property
    @abstractmethod
    def _route_values(self) -> dict[str, Any]:
        """The values that fix the lattice for routes."""

    @abstractmethod
    def _table_values(self, nodes: int) -> dict[str, Any]:
        """Those for a table of about so many nodes."""

    @abstractmethod
    def _layout_of(self, values: dict[str, Any]) -> Layout: ...

    @abstractmethod
    def _lattice_of(self, layout: Layout) -> Lattice: ...

    @property
    def error(self) -> float:
        """By what share of its length a route can exceed the geodesic."""
        return 0.03 if self._geometry.dim < 3 else 0.1

    @built_once
    @building("the graph for routes")
    def _lattice(self) -> Lattice:
        return self._lattice_of(self._layout_of(self._route_values))

    @built_once
    def _step(self) -> Array:
        return self._layout_of(self._route_values).step

    def _routes_on(self, lattice: Lattice, p: Tensor, q: Tensor) -> Routes:
        connected = are_joined(self._points, p, q)
        return lattice.routes(p.cpu().numpy(), q.cpu().numpy(), connected.cpu().numpy())

    def routes(self, p: Tensor, q: Tensor) -> Routes:
        return self._routes_on(self._lattice, p, q)

    def vet(self, paths: Geodesics, routes: Routes, p: Tensor, q: Tensor) -> None:
        """Mark the paths whose lengths disagree with their routes' as not converged."""
        step, squared_cost = p.new_tensor(self._step), self._geometry.squared_cost
        at_p, at_q = (squared_cost(x, step.expand_as(x)).abs().sqrt() for x in (p, q))
        paths.compare(
            p.new_tensor(routes.lengths),
            longer=max(5e-3, self.error / 6),
            shorter=self.error,
            slack=at_p + at_q,
        )

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        values = self._table_values(nodes)
        layout = self._layout_of(values)
        # A spline would reach across an obstacle or a contrast, and has 27 nodes in a volume.
        whole = layout.free is None and layout.stride == 1 and min(layout.shape) > 2
        return {**values, "spline": whole and self._geometry.dim < 3 and self._is_smooth}

    def stencil(self, layout: dict[str, Any]) -> Stencil:
        return (SplineStencil if layout["spline"] else LatticeStencil)(self._layout_of(layout))

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        is_for_routes = all(layout[key] is value for key, value in self._route_values.items())
        nodes, smooth = self._layout_of(layout), bool(layout["spline"])
        lattice = self._lattice if is_for_routes else self._lattice_of(nodes)
        return HubSites(
            points=lattice.points,
            route_nodes=lambda p, q: self._routes_on(lattice, p, q).nodes,
            rows=lattice.rows,
            places=lattice.points[: lattice.numbers.max() + 1],
            coefficients=lambda rows: spline_coefficients(rows, nodes) if smooth else rows,
            smooth=smooth,
            rows_back=partial(lattice.rows, back=True) if lattice.directed else None,
        )


class ChartGraph(LatticeGraph):
    """As fine as the metric's fastest change needs."""

    def __init__(self, geometry: Geometry, points: PointSet, nodes: Nodes, is_steep: bool) -> None:
        super().__init__(geometry, points)
        self._nodes, self._is_steep = nodes, is_steep

    @built_once
    def _route_values(self) -> dict[str, Any]:
        return {
            "shape": list(
                lattice_shape(self._geometry, nodes_needed(self._geometry, self._is_steep))
            )
        }

    def _table_values(self, nodes: int) -> dict[str, Any]:
        nodes = min(nodes, _MOST_ON_CURVES) if self._geometry.dim == 1 else nodes
        if nodes / 1.5 < math.prod(self._route_values["shape"]) < 1.5 * nodes:
            return self._route_values
        return {"shape": list(lattice_shape(self._geometry, nodes))}

    def _layout_of(self, values: dict[str, Any]) -> Layout:
        return chart_layout(self._geometry, values["shape"])

    def _lattice_of(self, layout: Layout) -> Lattice:
        return chart_lattice(self._geometry, layout)

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        if targets is None:
            targets = self._nodes.points().reshape(-1, self._geometry.dim).numpy()
        return self._lattice.nearest(sources, targets)
