"""Blocked cells: which points are free, which are connected, and which see each other."""

from manifold_eikonal.spaces.obstacles._obstacles import Obstacles
from manifold_eikonal.spaces.obstacles._points import FreePoints
from manifold_eikonal.spaces.obstacles._sight import ON_SIDE, first_crossing, is_clear, vector_at
from manifold_eikonal.spaces.obstacles._turned import TurnedObstacles
