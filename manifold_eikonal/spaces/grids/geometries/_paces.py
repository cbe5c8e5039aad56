"""A walker's pace by slope, made convex: a steep stretch stands for its best switchbacks."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import ConvexHull
from torch import Tensor

from manifold_eikonal._core import Array, OnDevices

# r.walk's: seconds for a metre on the level, and for a metre up, gently down and steeply down.
R_WALK_COEFFICIENTS = (0.72, 6.0, 1.9998, -1.9998)
R_WALK_SLOPE = -0.2125
_KNOTS, _LEVELS = 8193, 33
_STEEPEST = 1e4


def tobler_pace(slope: Array) -> Array:
    """In seconds for each metre of run."""
    pace: Array = 0.6 * np.exp(np.minimum(3.5 * np.abs(slope + 0.05), 500))
    return pace


def r_walk_pace(slope: Array, coefficients: tuple[float, ...], threshold: float) -> Array:
    level, up, down, steeply_down = coefficients
    pace: Array = level + slope * np.select(
        [slope >= 0, slope >= threshold], [up, down], steeply_down
    )
    return pace


def sampled_pace(pace: Callable[[Array], Array], breaks: tuple[float, ...] = ()) -> Tensor:
    """`(2, n)`: slopes, and the paces there. The slopes include both sides of the `breaks`."""
    shares = np.linspace(-1, 1, _KNOTS // 2 + 1)[1:-1]
    exact = [at + side for at in (0.0, *breaks) for side in (-1e-9, 0, 1e-9)]
    slopes = np.unique([*(shares / (1 - np.abs(shares))), *exact, -_STEEPEST, _STEEPEST])
    return torch.from_numpy(np.stack([slopes, pace(slopes)]))


def _convex_costs(slopes: Array, paces: Array, steps: Array) -> Array:
    """The costs `(n,)` of `steps` `(n, 2)` of run and rise, when any zigzag may stand for one."""
    # Where one second leads, forwards or backwards. Zigzags reach all of its convex hull.
    ahead = np.stack([1 / paces, slopes / paces], 1)
    reach = np.concatenate([ahead, ahead * [-1, 1]])
    corners = reach[ConvexHull(reach).vertices]
    corners = corners[np.argsort(angles := np.arctan2(corners[:, 1], corners[:, 0]))]
    after = np.searchsorted(np.sort(angles), np.arctan2(steps[:, 1], steps[:, 0]))
    sides = np.stack([corners[after - 1], corners[after % len(corners)]], 2)
    costs: Array = np.linalg.solve(sides, steps[..., None]).sum((1, 2))
    return costs


class PaceTable:
    """The seconds of steps whose run and rise add up to a metre, by `rise` from -1 to 1.

    It has a row for each of several frictions, from `frictions[0]` to `frictions[1]` more, which
    are spaced as squares are. Friction makes a detour dearer, so each has its own switchbacks.
    """

    def __init__(self, pace: Tensor, friction: Array) -> None:
        least, span = float(friction.min()), float(np.ptp(friction))
        self.is_uniform, self.frictions = span == 0, (least, span or 1e-4)
        levels = least + self.frictions[1] * np.linspace(0, 1, 2 if span == 0 else _LEVELS) ** 2
        rise, (slopes, paces) = np.linspace(-1, 1, _KNOTS), pace.numpy()
        steps = np.stack([1 - np.abs(rise), rise], 1)
        rows = [_convex_costs(slopes, paces + level, steps) for level in levels]
        self.table = OnDevices(torch.from_numpy(np.stack(rows)))

    def __call__(self, run: Tensor, rise: Tensor, friction: Tensor) -> Tensor:
        """`(...)` seconds."""
        size, last = run + rise.abs(), len(self.table.cpu) - 1
        place = (rise.double() / size + 1) / 2 * (_KNOTS - 1)
        knot = place.detach().nan_to_num().floor().clamp(0.0, _KNOTS - 2.0)
        share = (friction - self.frictions[0]) / self.frictions[1] * last**2
        level = share.detach().clamp_min(0).sqrt().floor().clamp_max(last - 1.0)
        first = level.long() * _KNOTS + knot.long()
        low, high = (
            self.table.take(first + k).lerp(
                self.table.take(first + k + _KNOTS), ((share - level**2) / (2 * level + 1)).double()
            )
            for k in (0, 1)
        )
        return size * low.lerp(high, place - knot).to(size.dtype)
