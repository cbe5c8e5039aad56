"""Occupancy maps, as a kind of space with exact any-angle paths."""

from manifold_eikonal.spaces.maps._cells import check_map_shape
from manifold_eikonal.spaces.maps._clearance import with_clearance
from manifold_eikonal.spaces.maps._manifold import occupancy
