"""Shortest paths on a smooth chart: routes from a graph or a roadmap, then Newton's method."""

from manifold_eikonal.spaces.charts.solvers._effort import (
    accept_good_enough,
    careful_effort,
    cheap_effort,
    refining_tolerance,
)
from manifold_eikonal.spaces.charts.solvers._graph_solver import GraphSolver
from manifold_eikonal.spaces.charts.solvers._roadmap_solver import RoadmapSolver
from manifold_eikonal.spaces.charts.solvers._unsearched import shortened_again
