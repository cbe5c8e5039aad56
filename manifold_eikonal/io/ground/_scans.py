"""Metres on the ground for scattered points."""

from typing import Any

import numpy as np

from manifold_eikonal._core import Array
from manifold_eikonal.io.ground._systems import System

# Up to this share, one scale serves for all of the points.
_UNEVEN = 1e-3


def on_ground(system: System, points: Array, order: list[int], height: float) -> dict[str, Any]:
    """The `unit` or the `globe` of `Rows`. `order` lists the columns of x, y and any heights, whose
    unit is `height` metres."""
    places = points[np.isfinite(points).all(1)][:, order[:2]].astype(np.float64)
    if len(places) == 0:
        return {}
    box = np.stack([places.min(0), places.max(0)], 1)
    unit = np.diag([system.unit, system.unit, height][: len(order)])
    if system.angular or system.crs.is_projected:
        unit[:2, :2], error = system.plane(box)
        if error > _UNEVEN:
            box += 1e-3 * np.ptp(box, axis=1).max() * np.array([-1, 1])
            shape = (
                {**system.body, "turn": system.turn} if system.turn else system.ground(box, 1)[1]
            )
            return {
                "globe": {"box": box.tolist(), "order": order, "height": height, "ellipsoid": shape}
            }
    return {"unit": unit[:, np.argsort(order)]}
