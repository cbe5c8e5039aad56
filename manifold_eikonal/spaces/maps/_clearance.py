"""Where the centre of a round robot may be."""

import math

import numpy as np
from scipy import ndimage

from manifold_eikonal._core import Array

# Cells are cut until so many span the radius, if the map then has no more than so many.
_CELLS_IN_RADIUS = 48
_AMPLE_CELLS = 2**22


def with_clearance(blocked: Array, sides: Array, radius: float) -> tuple[Array, int]:
    """Finer cells, blocked if any of their points is within `radius` of an obstacle.

    Also returns how many ways each cell was cut: an odd number, so that its centre stays one.
    """
    wanted = min(
        _CELLS_IN_RADIUS * sides.max() / radius, math.sqrt(_AMPLE_CELLS / blocked.size), 15
    )
    cuts = max(1, (math.floor(wanted) - 1) // 2 * 2 + 1)
    if not blocked.any():
        return blocked, 1
    # Two cells are as far apart as the centre of one is from those round the other.
    touching = ndimage.maximum_filter(blocked.repeat(cuts, 0).repeat(cuts, 1), 3)
    gaps = ndimage.distance_transform_edt(~touching, sides / cuts)
    return np.asarray(gaps < radius * (1 - 1e-9)), cuts
