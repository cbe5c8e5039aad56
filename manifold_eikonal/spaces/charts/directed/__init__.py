"""Costs that depend on direction: Finsler's geometry."""

from manifold_eikonal.spaces.charts.directed._geometry import DirectedGeometry
from manifold_eikonal.spaces.charts.directed._own import FinslerGeometry
