"""Spaces that are a part of their box: level sets, and what lies `inside` a boundary."""

from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry
from manifold_eikonal.spaces.charts.implicit._graph import ScatteredGraph
from manifold_eikonal.spaces.charts.implicit._points import LevelSetPoints
from manifold_eikonal.spaces.charts.implicit._space import implicit_space
