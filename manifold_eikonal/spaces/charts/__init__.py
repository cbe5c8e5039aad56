"""Smooth charts, as a kind of space: the built-in ones, formulas and Python code."""

from manifold_eikonal.spaces.charts._branchless import BranchlessChart
from manifold_eikonal.spaces.charts._builtin import (
    Euclidean,
    GaussianMixture,
    Hyperbolic,
    Hypersphere,
    Peaks,
    Torus,
)
from manifold_eikonal.spaces.charts._changed import ChangedClosePairs, through_change
from manifold_eikonal.spaces.charts._chart import chart_space
from manifold_eikonal.spaces.charts._close_pairs import ChartClosePairs
from manifold_eikonal.spaces.charts._constructors import (
    from_constraint,
    from_finsler,
    from_fisher,
    from_formula,
    from_immersion,
    from_metric,
)
from manifold_eikonal.spaces.charts._density import density
from manifold_eikonal.spaces.charts._making import own_manifold
from manifold_eikonal.spaces.charts._points import BoxPoints, LatticeNodes
from manifold_eikonal.spaces.charts._poles import Poles
from manifold_eikonal.spaces.charts._regular import attach_poles
from manifold_eikonal.spaces.charts._whole import Rotations, Sphere
from manifold_eikonal.spaces.charts.directed import DirectedGeometry
from manifold_eikonal.spaces.charts.implicit import (
    ConstrainedGeometry,
    LevelSetPoints,
    implicit_space,
)
from manifold_eikonal.spaces.charts.lattice import LatticeGraph
from manifold_eikonal.spaces.charts.solvers import (
    LatticeProposer,
    NewtonSolver,
    accept_good_enough,
    careful_effort,
    with_closed_forms,
)
