"""Pictures of fields, paths and statistics. Each function returns a matplotlib figure.

Beyond two dimensions they show the first two coordinates, with the others fixed.
"""

from manifold_eikonal.plots._canvas import save
from manifold_eikonal.plots._fields import curvature, distance_field, error_map
from manifold_eikonal.plots._points import clusters, mean_trajectories, paths
from manifold_eikonal.plots._sources import distance_map

__all__ = [
    "clusters",
    "curvature",
    "distance_field",
    "distance_map",
    "error_map",
    "mean_trajectories",
    "paths",
    "save",
]
