"""Grids of heights and of speeds, as kinds of space."""

from manifold_eikonal.spaces.grids._grid import (
    check_grid_shape,
    check_stored_shape,
    filled_from_nearest,
)
from manifold_eikonal.spaces.grids._heights import terrain
from manifold_eikonal.spaces.grids._speeds import cost_model, speed_model
from manifold_eikonal.spaces.grids._tensors import tensor_model

__all__ = [
    "check_grid_shape",
    "check_stored_shape",
    "cost_model",
    "filled_from_nearest",
    "speed_model",
    "tensor_model",
    "terrain",
]
