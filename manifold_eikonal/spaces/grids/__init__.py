"""Grids of heights and of speeds, as kinds of space."""

from manifold_eikonal.spaces.grids._grid import (
    check_grid_shape,
    check_stored_shape,
    filled_from_nearest,
)
from manifold_eikonal.spaces.grids._heights import terrain
from manifold_eikonal.spaces.grids._speeds import speed_model

__all__ = [
    "check_grid_shape",
    "check_stored_shape",
    "filled_from_nearest",
    "speed_model",
    "terrain",
]
