"""Following geodesics from a point and a velocity."""

from manifold_eikonal.geodesics.shooting._shooting import (
    exp,
    parallel_transport,
    shoot,
)
