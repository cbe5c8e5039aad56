"""The distance to the nearest of many sources, with no training."""

from manifold_eikonal.nearest._distance_map import DistanceMap, distance_map
from manifold_eikonal.nearest._storage import input_nodes
