"""What a grid's values mean: heights, speeds, costs or tensors, and their interpolation."""

from manifold_eikonal.spaces.grids.geometries._directed import WalkingGeometry, WindGeometry
from manifold_eikonal.spaces.grids.geometries._geometry import GridGeometry, filled_from_nearest
from manifold_eikonal.spaces.grids.geometries._heights import HeightGeometry, ImageGeometry
from manifold_eikonal.spaces.grids.geometries._lines import line_length, measure_lines
from manifold_eikonal.spaces.grids.geometries._medium import SYMMETRIC, Medium
from manifold_eikonal.spaces.grids.geometries._paces import (
    pace_of,
)
from manifold_eikonal.spaces.grids.geometries._speeds import CostGeometry, SpeedGeometry
from manifold_eikonal.spaces.grids.geometries._tensors import TensorGeometry
