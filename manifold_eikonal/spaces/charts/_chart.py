"""A space that is one smooth function on a box."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from manifold_eikonal.geometry import Domain, PointFunction, SmoothGeometry, Space, Tags
from manifold_eikonal.spaces.charts._branchless import BranchlessChart
from manifold_eikonal.spaces.charts._close_pairs import ChartClosePairs
from manifold_eikonal.spaces.charts._points import BoxPoints, LatticeNodes
from manifold_eikonal.spaces.charts._regular import PolarGraph, attach_poles
from manifold_eikonal.spaces.charts.lattice import ChartGraph
from manifold_eikonal.spaces.charts.solvers import (
    LatticeProposer,
    NewtonSolver,
    Proposer,
    RoadmapProposer,
)

_GRAPH_DIMENSIONS = 3


def chart_space(
    domain: Domain,
    *,
    immersion: PointFunction | None = None,
    metric: PointFunction | None = None,
    exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None,
    spec: dict[str, Any] | None = None,
    is_cropped: bool = False,
    is_steep: bool = False,
    has_one_route: bool = False,
    geometry: SmoothGeometry | None = None,
) -> Space:
    """Of the `immersion`, the `metric`, or else a `geometry` of another kind.

    One that `is_steep` had its axes evened. Those with an `exact_distance` have one route for each
    pair too.
    """
    geometry = geometry or SmoothGeometry(domain, immersion, metric)
    points, nodes = BoxPoints(domain, attach_poles(geometry)), LatticeNodes(domain)
    proposer: Proposer
    if domain.dim <= _GRAPH_DIMENSIONS:
        graph = (PolarGraph if domain.periodic else ChartGraph)(geometry, points, nodes, is_steep)
        proposer = LatticeProposer(geometry, points, graph, points.poles)
    else:
        one_route = has_one_route or exact_distance is not None
        graph, proposer = None, RoadmapProposer(geometry, points, one_route)
    return Space(
        geometry=geometry,
        points=points,
        solver=NewtonSolver(proposer),
        close_pairs=ChartClosePairs(geometry, points),
        nodes=nodes,
        branchless=BranchlessChart(geometry, points),
        graph=graph,
        tags=Tags(is_surface=domain.dim == 2, is_cropped=is_cropped),
        spec=spec,
        exact_distance=exact_distance,
    )
