"""Shortest paths on a smooth space: a proposer's routes, shortened by Newton's method."""

from manifold_eikonal.spaces.charts.solvers._closed_form import with_closed_forms
from manifold_eikonal.spaces.charts.solvers._effort import accept_good_enough, careful_effort
from manifold_eikonal.spaces.charts.solvers._lattice_proposer import LatticeProposer
from manifold_eikonal.spaces.charts.solvers._roadmap_proposer import RoadmapProposer
from manifold_eikonal.spaces.charts.solvers._solver import NewtonSolver, Proposal, Proposer
