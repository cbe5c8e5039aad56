"""Dense graphs over a space, and the search for their shortest routes."""

from manifold_eikonal.graphs._graph import Graph, Routes
from manifold_eikonal.graphs._lattice import (
    Lattice,
    Layout,
    directions,
    fine_blocks,
    in_three_axes,
    neighbours_of,
)
from manifold_eikonal.graphs._ragged import Links, Polylines, grown, starts_of

__all__ = [
    "Graph",
    "Lattice",
    "Layout",
    "Links",
    "Polylines",
    "Routes",
    "directions",
    "fine_blocks",
    "grown",
    "in_three_axes",
    "neighbours_of",
    "starts_of",
]
