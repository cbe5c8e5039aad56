"""Solved paths from polylines of any length, for spaces whose paths have corners."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, compiled
from manifold_eikonal.geometry import Geodesics, Geometry, dot, safe_sqrt
from manifold_eikonal.graphs import Polylines


@compiled
def _stations(along: Array, corner: Array, segments: int) -> Array:
    """Arc lengths at about equal steps that include each corner, if there are enough of them."""
    marks = np.concatenate((np.zeros(1), along[1:-1][corner[1:-1]], along[-1:]))
    if len(marks) > segments + 1 or along[-1] == 0:
        marks = np.array([0.0, along[-1]])
    slots = np.zeros(len(marks), np.int64)
    slots[-1] = segments
    for k in range(1, len(marks) - 1):
        nearest = int(marks[k] / along[-1] * segments + 0.5)
        slots[k] = min(max(nearest, slots[k - 1] + 1), segments - (len(marks) - 1 - k))
    stations = np.full(segments + 1, along[-1])
    for k in range(len(marks) - 1):
        for slot in range(slots[k], slots[k + 1]):
            share = (slot - slots[k]) / (slots[k + 1] - slots[k])
            stations[slot] = marks[k] + share * (marks[k + 1] - marks[k])
    return stations


@compiled
def _places(starts: Array, pieces: Array, corner: Array, segments: int) -> tuple[Array, ...]:
    """For each station of each line: its piece, its share of that, and the length before it."""
    piece = np.empty((len(starts) - 1, segments + 1), np.int64)
    share, before = np.zeros(piece.shape), np.zeros(piece.shape)
    for line in range(len(piece)):
        first, last = starts[line], starts[line + 1] - 1
        along = np.zeros(last - first + 1)
        for k in range(last - first):
            along[k + 1] = along[k] + pieces[first + k]
        k, slight = 0, 1e-9 * along[-1]
        for slot, station in enumerate(_stations(along, corner[first : last + 1], segments)):
            # Pieces of no length are passed over: they have no direction.
            while along[k + 1] < along[-1] - slight and along[k + 1] <= max(station, slight):
                k += 1
            piece[line, slot], before[line, slot] = first + k, along[k]
            if pieces[first + k] > 0:
                share[line, slot] = min(1.0, (station - along[k]) / pieces[first + k])
    return piece, share, before


def from_polylines(
    geometry: Geometry,
    lines: Polylines,
    measure: Callable[[Array, Array], Array],
    reachable: Array,
    segments: int,
    corner: Array | None = None,
) -> Geodesics:
    """Paths on the CPU along straight pieces, whose lengths `measure(start, stop)` gives.

    The nodes include the vertices marked as a `corner`. An unreachable pair's path is infinitely
    long, and stays at p until its last node.
    """
    starts, points = lines
    real = np.repeat(reachable, np.diff(starts))
    real[starts[1:] - 1] = False
    pieces, index = np.zeros(len(points)), real.nonzero()[0]
    pieces[index] = measure(points[index], points[index + 1])
    corner = np.zeros(len(points), bool) if corner is None else corner
    piece, share, along = _places(starts, pieces, corner, segments)
    start, step = points[piece], points[piece + 1] - points[piece]
    nodes = start + share[..., None] * step
    nodes[:, 0], nodes[:, -1] = points[starts[:-1]], points[starts[1:] - 1]
    flat = (part[reachable].reshape(-1, geometry.dim) for part in (start, nodes))
    along[reachable] += measure(*flat).reshape(-1, segments + 1)
    along[:, 0], along[~reachable, -1], step[~reachable] = 0, np.inf, 0
    x, direction = torch.from_numpy(nodes), torch.from_numpy(step)
    lowered = geometry.lower(x, direction)
    size: Tensor = safe_sqrt(dot(lowered, direction))
    covectors = lowered / size.masked_fill(size == 0, 1)[..., None]
    error = x.new_zeros(len(x))
    return Geodesics(x, covectors, torch.from_numpy(along), error, error == 0, work=0)
