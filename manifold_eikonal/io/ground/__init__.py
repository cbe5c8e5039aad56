"""From a file's coordinate system and units to metres on the ground."""

from manifold_eikonal.io.ground._scans import on_ground
from manifold_eikonal.io.ground._systems import System
