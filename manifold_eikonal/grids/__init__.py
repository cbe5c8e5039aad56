"""Grids of heights and of speeds, as kinds of space."""

from manifold_eikonal.grids._grids import check_grid_shape, per_axis, speed_model, terrain

__all__ = ["check_grid_shape", "per_axis", "speed_model", "terrain"]
