"""Metres on the ground for scattered points."""

import numpy as np

from manifold_eikonal._core import AccuracyWarning, Array, InputError, warn
from manifold_eikonal.io.ground._systems import System

# Beyond this share, one scale for all of the points is worth a warning.
_UNEVEN = 3e-3


def ground_unit(system: System, points: Array, height: float, name: str) -> Array | None:
    """The matrix that turns steps between `points` `(n, 2 or 3)` into metres, as at their middle.

    `height` is the metres in a unit of the third column.
    """
    places = points[np.isfinite(points).all(1), :2].astype(np.float64)
    if len(places) == 0:
        return None
    box = np.stack([places.min(0), places.max(0)], 1)
    if system.turn and np.ptp(box[0]) > system.turn / 2:
        raise InputError(
            f"{name} spans over half of the longitudes. If it lies across 180°, add 360 to those "
            "below 0. For the whole globe, give x, y, z from its centre (EPSG:4978)."
        )
    unit = np.diag([system.unit, system.unit, height][: points.shape[1]])
    if system.angular or system.crs.is_projected:
        unit[:2, :2], error = system.plane(box)
        if error > _UNEVEN:
            warn(
                f"{name} is so wide that the scale of {system.name} varies by {error:.1%} over it, "
                "and distances may be that far off. Give x, y, z from the globe's centre "
                "(EPSG:4978), or a projection that suits the area.",
                AccuracyWarning,
            )
    return unit
