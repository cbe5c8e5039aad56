"""The formats that only maps have: pictures, MovingAI's and ROS's."""

from manifold_eikonal.io.maps._moving_ai import read_moving_ai
from manifold_eikonal.io.maps._pictures import (
    PICTURES,
    dark_cells,
    is_colour,
    is_picture,
    mode_of,
    read_pixels,
)
from manifold_eikonal.io.maps._ros import read_ros
