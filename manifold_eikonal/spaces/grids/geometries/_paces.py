"""A walker's pace by slope, made convex: a steep stretch stands for its best switchbacks."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial import ConvexHull
from torch import Tensor

from manifold_eikonal._core import Array, InputError, OnDevices
from manifold_eikonal.geometry import as_tensor

# r.walk's: seconds for a metre on the level, and for a metre up, gently down and steeply down.
_R_WALK_COEFFICIENTS = (0.72, 6.0, 1.9998, -1.9998)
_R_WALK_SLOPE = -0.2125
_KNOTS, _LEVELS, _GRADES = 8193, 33, 49
_STEEPEST = 1e4


def _tobler_pace(slope: Array) -> Array:
    """In seconds for each metre of run."""
    pace: Array = 0.6 * np.exp(np.minimum(3.5 * np.abs(slope + 0.05), 500))
    return pace


def _r_walk_pace(slope: Array, coefficients: tuple[float, ...], threshold: float) -> Array:
    level, up, down, steeply_down = coefficients
    pace: Array = level + slope * np.select(
        [slope >= 0, slope >= threshold], [up, down], steeply_down
    )
    return pace


def _sampled_pace(pace: Callable[[Array], Array], breaks: tuple[float, ...] = ()) -> Tensor:
    """`(2, n)`: slopes, and the paces there. The slopes include both sides of the `breaks`."""
    shares = np.linspace(-1, 1, _KNOTS // 2 + 1)[1:-1]
    exact = [at + side for at in (0.0, *breaks) for side in (-1e-9, 0, 1e-9)]
    slopes = np.unique([*(shares / (1 - np.abs(shares))), *exact, -_STEEPEST, _STEEPEST])
    return torch.from_numpy(np.stack([slopes, pace(slopes)]))


def _called(pace: Callable[..., Any], slopes: Array) -> Array:
    """A user's pace may be written for tensors, for arrays, or for one number."""
    failure = None
    for call in (
        lambda: pace(torch.from_numpy(slopes)),
        lambda: pace(slopes),
        lambda: np.vectorize(pace, "d")(slopes),
    ):
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                found = as_tensor(call(), "The pace").expand(slopes.shape)
        except OverflowError:
            # The steepest slopes are of no use anyway.
            return _called(lambda slope: pace(slope) if abs(slope) < 50 else np.inf, slopes)
        except Exception as error:
            failure = failure or error
            continue
        if found.requires_grad:
            raise InputError(
                "Walking times have no gradient in the tensors of a pace. Detach them, or write "
                "the cost for from_finsler. A dem and a friction may require grad."
            )
        return found.double().numpy().copy()
    raise InputError(f"The pace fails on an array of slopes: {failure}. It must give one for each.")


def pace_of(model: Any, walk_coeff: Any, slope_factor: float | None) -> Tensor:
    """`(2, n)` slopes and paces, for the arguments of `from_walking`."""
    if model != "r.walk" and (walk_coeff is not None or slope_factor is not None):
        raise InputError('walk_coeff and slope_factor belong to model="r.walk".')
    if model == "tobler":
        return _sampled_pace(_tobler_pace, breaks=(-0.05,))
    if model == "r.walk":
        given = as_tensor(_R_WALK_COEFFICIENTS if walk_coeff is None else walk_coeff, "walk_coeff")
        if given.shape != (4,):
            raise InputError(
                f"walk_coeff must be four numbers, such as {list(_R_WALK_COEFFICIENTS)}."
            )
        threshold = _R_WALK_SLOPE if slope_factor is None else float(slope_factor)
        rule = partial(_r_walk_pace, coefficients=tuple(given.tolist()), threshold=threshold)
        pace = _sampled_pace(rule, breaks=(threshold,))
    elif callable(model):
        pace = _sampled_pace(partial(_called, model))
    else:
        raise InputError(
            f'model must be "tobler", "r.walk" or a function of the slope, not {model!r}.'
        )
    slopes, paces = pace
    if (wrong := ~(paces > 0)).any():
        worst = slopes[wrong].abs().argmin()
        raise InputError(
            f"The pace at a slope of {float(slopes[wrong][worst]):.3g} is "
            f"{float(paces[wrong][worst]):.3g}. It must be positive, in seconds for each metre of "
            "run; inf forbids a slope."
        )
    if not all(paces[side].isfinite().any() for side in (slopes > 1e-6, slopes < -1e-6)):
        raise InputError("The pace must be finite on some slope upwards, and on some downwards.")
    return pace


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

    No zigzag can be steeper than the ground. Where that matters up to the `steepest` grade, there
    is a layer of rows for each grade that is a multiple of `grade_step`; and else one layer.
    """

    def __init__(self, pace: Tensor, friction: Array, steepest: float | None) -> None:
        least, span = float(friction.min()), float(np.ptp(friction))
        self.is_uniform, self.frictions = span == 0, (least, span or 1e-4)
        rise, (slopes, paces) = np.linspace(-1, 1, _KNOTS), pace.numpy()
        steps = np.stack([1 - np.abs(rise), rise], 1)

        def layer(grade: float, count: int) -> Array:
            # With the slopes just beyond, so that the way straight up is within the hull.
            first, last = np.searchsorted(slopes, [-grade - 2e-3, grade + 2e-3])
            kept = slice(max(0, first - 1), last + 1)
            levels = least + self.frictions[1] * np.linspace(0, 1, 2 if span == 0 else count) ** 2
            return np.stack([_convex_costs(slopes[kept], paces[kept] + k, steps) for k in levels])

        layers, self.grade_step = [layer(steepest or np.inf, _LEVELS)], 1.0
        if steepest is not None:
            grades = np.linspace(0, steepest, _GRADES)
            own = np.stack([layer(grade, _LEVELS // 4 + 1) for grade in grades])
            # A slope that a layer lacks is needed between it and the next, and is taken from there.
            holding = (np.abs(rise)[:, None] > np.outer(1 - np.abs(rise), grades[:-1])).sum(1)
            chosen = np.maximum(np.arange(_GRADES)[:, None, None], holding)
            own = np.take_along_axis(own, chosen, 0)
            if (own[:, 0] > layers[0][0] * (1 + 1e-3)).any():
                layers, self.grade_step = list(own), float(grades[1])
        self.table = OnDevices(torch.from_numpy(np.stack(layers)))

    def __call__(self, run: Tensor, rise: Tensor, friction: Tensor, grade: Tensor) -> Tensor:
        """`(...)` seconds."""
        size, (layers, rows, _) = run + rise.abs(), self.table.cpu.shape
        place = (rise.double() / size + 1) / 2 * (_KNOTS - 1)
        knot = place.detach().nan_to_num().floor().clamp(0.0, _KNOTS - 2.0)
        share = (friction - self.frictions[0]) / self.frictions[1] * (rows - 1) ** 2
        level = share.detach().clamp_min(0).sqrt().floor().clamp_max(rows - 2.0)
        share = ((share - level**2) / (2 * level + 1)).double()

        def in_layer(layer: Tensor | int) -> Tensor:
            first = (layer * rows + level.long()) * _KNOTS + knot.long()
            low, high = (
                self.table.take(first + k).lerp(self.table.take(first + k + _KNOTS), share)
                for k in (0, 1)
            )
            return low.lerp(high, place - knot)

        if layers == 1:
            return size * in_layer(0).to(size.dtype)
        steepness = (grade.double() / self.grade_step).clamp(0.0, layers - 1.0)
        below = steepness.detach().floor().clamp_max(layers - 2.0)
        pace = in_layer(below.long()).lerp(in_layer(below.long() + 1), steepness - below)
        return size * pace.to(size.dtype)
