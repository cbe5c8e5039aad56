"""A space from its constrained geometry."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from manifold_eikonal.geometry import Space, Tags
from manifold_eikonal.spaces.charts._close_pairs import ChartClosePairs
from manifold_eikonal.spaces.charts._points import LatticeNodes
from manifold_eikonal.spaces.charts.implicit._body import level_set_body
from manifold_eikonal.spaces.charts.implicit._branchless import BranchlessSet
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._graph import ScatteredGraph, ScatteredNodes
from manifold_eikonal.spaces.charts.implicit._points import LevelSetPoints, SubdomainPoints
from manifold_eikonal.spaces.charts.implicit._proposer import ScatteredProposer
from manifold_eikonal.spaces.charts.solvers import NewtonSolver


def implicit_space(
    geometry: ConstrainedGeometry,
    *,
    is_connected: bool = False,
    is_cropped: bool = False,
    exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None,
    spec: dict[str, Any] | None = None,
    points: type[LevelSetPoints] = LevelSetPoints,
) -> Space:
    """One that `is_connected` is not searched for separate regions."""
    is_subdomain, dimension = geometry.is_subdomain, geometry.intrinsic_dim
    lattice = LatticeNodes(geometry.domain) if is_subdomain else None
    graph = ScatteredGraph(geometry, lattice)
    own = (SubdomainPoints if is_subdomain else points)(geometry, graph, is_connected)
    return Space(
        geometry=geometry,
        points=own,
        solver=NewtonSolver(ScatteredProposer(geometry, own, graph)),
        close_pairs=ChartClosePairs(geometry, own),
        nodes=lattice or ScatteredNodes(graph),
        branchless=BranchlessSet(geometry, own, graph),
        graph=graph if dimension <= 3 else None,
        tags=Tags(is_surface=dimension == 2, has_obstacles=is_subdomain, is_cropped=is_cropped),
        body=None if is_subdomain else partial(level_set_body, geometry, own),
        spec=spec,
        facts={} if is_subdomain else {"dimension": dimension},
        exact_distance=exact_distance,
    )
