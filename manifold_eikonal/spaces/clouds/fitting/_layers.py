"""Noticing two sheets that lie too close together to be kept apart."""

import numpy as np
import torch

from manifold_eikonal._core import Array
from manifold_eikonal.graphs import nearest_among
from manifold_eikonal.spaces.clouds.supports import Sheet

_PROBES = 128
_NEIGHBOURS = 128
# Noise is most often small: its tenth percentile is 0.19 of its median. Two layers leave a hollow.
_HOLLOW = 0.45
# A way between the layers of at most so many gaps is a short circuit.
_LINKED = 10


def layer_gap(y: Array, sheet: Sheet) -> float:
    """How far apart two layers of the points `(n, rank)` are, if the sheet joins them; else 0."""
    if sheet.dimension == y.shape[1] or len(y) < 8 * _NEIGHBOURS:
        return 0.0
    gaps, index = nearest_among(y, y[:_PROBES], _NEIGHBOURS)
    local = torch.from_numpy(y[index] - y[index].mean(1, keepdims=True))
    axes = torch.linalg.svd(local, full_matrices=False)[2]
    heights = (local @ axes[:, sheet.dimension, :, None])[..., 0].numpy()
    near, usual = np.quantile(np.abs(heights), [0.1, 0.5], 1)
    layered = (near > _HOLLOW * usual) & (usual > 0.01 * gaps[:, -1])
    if layered.mean() < 0.3:
        return 0.0
    across = index[np.arange(_PROBES), (heights * heights[:, :1] < 0).argmax(1)]
    ways = sheet.routes(*(sheet.projected(ends[layered]) for ends in (y[:_PROBES], y[across])))
    gap = 2 * float(np.median(usual[layered]))
    return gap if np.quantile(ways.lengths, 0.25, method="lower") < _LINKED * gap else 0.0
