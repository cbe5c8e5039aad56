"""The length of a straight line over any grid. Points are in nodes, on three axes."""

import numpy as np

from manifold_eikonal._core import Array, Vector, compiled_inner
from manifold_eikonal.spaces.grids.geometries._directed_lines import flight_times, walking_times
from manifold_eikonal.spaces.grids.geometries._medium import (
    SYMMETRIC,
    WIND,
    Medium,
    symmetric_length,
)
from manifold_eikonal.spaces.obstacles import is_clear, vector_at


@compiled_inner
def _there_and_back(medium: Medium, a: Vector, b: Vector) -> tuple[float, float]:
    if len(medium.blocked) and not is_clear(
        medium.blocked,
        medium.period > 0,
        (a[0] + 0.5, a[1] + 0.5, a[2] + 0.5),
        (b[0] + 0.5, b[1] + 0.5, b[2] + 0.5),
    ):
        return np.inf, np.inf
    v = (b[0] - a[0], b[1] - a[1], b[2] - a[2])
    if medium.law == SYMMETRIC:
        length = symmetric_length(medium, a, v)
        return length, length
    there, back = flight_times(medium, a, v) if medium.law == WIND else walking_times(medium, a, v)
    return there, back


@compiled_inner
def line_length(medium: Medium, a: Vector, b: Vector) -> float:
    """inf if the line enters an obstacle."""
    return float(_there_and_back(medium, a, b)[0])


@compiled_inner
def measure_lines(medium: Medium, start: Array, stop: Array, lengths: Array) -> None:
    """Write to `lengths` `(2, n)` each line's own, and that of its way back."""
    for n in range(len(start)):
        lengths[0, n], lengths[1, n] = _there_and_back(
            medium, vector_at(start, n), vector_at(stop, n)
        )
