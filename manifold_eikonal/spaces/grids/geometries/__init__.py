"""What a grid's values mean: heights, speeds, costs or tensors, and their interpolation."""

from manifold_eikonal.spaces.grids.geometries._geometry import GridGeometry, filled_from_nearest
from manifold_eikonal.spaces.grids.geometries._heights import HeightGeometry
from manifold_eikonal.spaces.grids.geometries._lines import Medium, line_length, measure_lines
from manifold_eikonal.spaces.grids.geometries._speeds import CostGeometry, SpeedGeometry
from manifold_eikonal.spaces.grids.geometries._tensors import TensorGeometry
