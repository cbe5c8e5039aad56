"""Grids of heights, speeds, costs and tensors, as kinds of space."""

from manifold_eikonal.spaces.grids._diagonals import join_diagonals, warn_of_diagonals
from manifold_eikonal.spaces.grids._grid import check_grid_shape, check_stored_shape
from manifold_eikonal.spaces.grids._manifold import (
    cost_model,
    image_model,
    speed_model,
    tensor_model,
    terrain,
    walking_model,
    wind_model,
)
from manifold_eikonal.spaces.grids._marching import check_mapped_nodes
from manifold_eikonal.spaces.grids._parameters import GridValues, sensitivities
from manifold_eikonal.spaces.grids.geometries import (
    filled_from_nearest,
    pace_of,
)
