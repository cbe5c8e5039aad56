"""Grids of heights, speeds, costs and tensors, as kinds of space."""

from manifold_eikonal.spaces.grids._grid import check_grid_shape, check_stored_shape
from manifold_eikonal.spaces.grids._manifold import cost_model, speed_model, tensor_model, terrain
from manifold_eikonal.spaces.grids._parameters import GridValues, sensitivities
from manifold_eikonal.spaces.grids.geometries import filled_from_nearest
