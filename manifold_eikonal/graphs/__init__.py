"""Dense graphs over a space, and the search for their shortest routes."""

from manifold_eikonal.graphs._alternatives import alternative_routes
from manifold_eikonal.graphs._directions import directions, priority, unit_volume
from manifold_eikonal.graphs._graph import Graph, Routes, both_ways
from manifold_eikonal.graphs._lattice import Lattice, in_three_axes
from manifold_eikonal.graphs._layout import LatticeStencil, Layout, fine_blocks
from manifold_eikonal.graphs._nearest import Nearest, Sources, nearest_to_nodes, nearest_to_points
from manifold_eikonal.graphs._ragged import Links, Polylines, grown, ranks_within, starts_of
from manifold_eikonal.graphs._scattered import (
    TREE_AXES,
    moving_least_squares,
    nearest_among,
    thinned,
)
from manifold_eikonal.graphs._search import Front, improve, new_front, pop
from manifold_eikonal.graphs._spline import SplineStencil, spline_coefficients
from manifold_eikonal.graphs._tables import table_rows
