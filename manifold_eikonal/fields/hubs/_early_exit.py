"""Where the hubs answer alone, and the network is never run.

A pair exits early if it is far, or if its bounds U and L nearly meet. Its distance is then U, less
a bias that is linear in a few terms. All lengths are in typical distances:

    gap   = √((U - L)² + GAP_FLOOR²)
    near  = smoothstep((far - U) / (FADE · far))
    loose = smoothstep(gap / (tight · U) - 1)
    d     = lerp(U - bias, the gate's distance, near · loose)

Stored models depend on every constant.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, Kernel, compiled_vector
from manifold_eikonal.geometry import smoothstep

# With this, the bounds of close pairs never meet.
_GAP_FLOOR = 2e-4
_FADE = 0.25
# The gap at which the bias that it implies has reached half of its limit.
_HALF_GAP = 1.5e-3
# The choices of `far`. No pair is as far as the last.
_FARS = (0.6, 0.8, 1.0, 1.25, 1.6, 2.0, 1e6)
# Far pairs may be this much worse on average than those whose bounds meet.
_TOLERATED = 1.1
# If pairs whose bounds meet are further off on average, the table is too coarse to answer alone.
_COARSE = 1e-3
_LEAST_PAIRS = 200
_SMALL_ERROR = 2e-4


@compiled_vector
def _smoothstep(x: float, one: float) -> float:
    x = min(max(x, one - one), one)
    return x * x * (one + (one - x) + (one - x))


@compiled_vector
def _fill(
    upper: Array, lower: Array, least: Array, numbers: Array, distance: Array, share: Array
) -> None:
    """All `numbers` come in the arrays' precision, as a literal would be float64."""
    far, tight, constant, relative, for_gap = (
        numbers[0],
        numbers[1],
        numbers[2],
        numbers[3],
        numbers[4],
    )
    one, floor, fade, tiny, half = numbers[5], numbers[6], numbers[7], numbers[8], numbers[9]
    for n in range(len(upper)):
        width = upper[n] - max(lower[n], least[n])
        gap = np.sqrt(width * width + floor)
        near = _smoothstep((far - upper[n]) / (fade * far), one)
        share[n] = near * _smoothstep(gap / (tight * max(upper[n], tiny)) - one, one)
        bias = constant + relative * upper[n] + for_gap * near * gap / (gap + half)
        distance[n] = max(upper[n] - bias, least[n])


class EarlyExit(NamedTuple):
    """Pairs are `far` from this distance on, and their bounds meet if the gap is under the share
    `tight` of it. The `bias` has three weights."""

    far: float
    tight: float
    bias: tuple[float, ...] = (0.0, 0.0, 0.0)

    def terms(self, upper: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
        """The bias's term for the gap, and the network's share."""
        gap = ((upper - lower).square() + _GAP_FLOOR**2).sqrt()
        near = smoothstep((self.far - upper) / (_FADE * self.far))
        loose = smoothstep(gap / (self.tight * upper.clamp_min(1e-6)) - 1)
        return near * gap / (gap + _HALF_GAP), near * loose

    def __call__(
        self, upper: Tensor, lower: Tensor, chord: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """For bounds `(...)`: the hubs' own distances, and the network's share of the answer.

        No distance is shorter than an immersion's `chord`.
        """
        return hubs_alone(upper, lower, chord, self)

    def fitted(self, upper: Tensor, lower: Tensor, true: Tensor) -> "EarlyExit":
        """With the bias that suits the pairs `(n,)` which exit early, by robust least squares."""
        gap_term, share = self.terms(upper, lower)
        terms, excess = torch.stack([torch.ones_like(upper), upper, gap_term], 1), upper - true
        miss = torch.zeros_like(excess)
        for _ in range(8):
            weighted = terms.T * ((1 - share) / (miss.abs() + _SMALL_ERROR))
            bias = torch.linalg.pinv(weighted @ terms, rtol=1e-9) @ weighted @ excess
            miss = excess - terms @ bias
        return self._replace(bias=tuple(bias.tolist()))


@Kernel
def hubs_alone(
    upper: Tensor, lower: Tensor, chord: Tensor | None, early_exit: EarlyExit
) -> tuple[Tensor, Tensor]:
    least = torch.zeros_like(upper) if chord is None else chord
    constant, relative, for_gap = early_exit.bias
    gap_term, share = early_exit.terms(upper, lower.maximum(least))
    return (upper * (1 - relative) - constant - for_gap * gap_term).maximum(least), share


@hubs_alone.form("cpu")
def _compiled_exit(
    upper: Tensor, lower: Tensor, chord: Tensor | None, early_exit: EarlyExit
) -> tuple[Tensor, Tensor]:
    least = torch.zeros_like(upper) if chord is None else chord
    given = [part.contiguous().view(-1).numpy() for part in (upper, lower, least)]
    found = np.empty((2, len(given[0])), given[0].dtype)
    numbers = [*early_exit[:2], *early_exit.bias, 1, _GAP_FLOOR**2, _FADE, 1e-6, _HALF_GAP]
    _fill(*given, np.array(numbers, found.dtype), *found)
    distance, share = torch.from_numpy(found).view(2, *upper.shape)
    # The vector loop takes all numbers to be finite, and must not hide one that is not.
    return distance if chord is None else distance.add_(chord, alpha=0), share


def chosen_early_exit(
    upper: Tensor, lower: Tensor, true: Tensor, tight: float, least: float = 0.8
) -> EarlyExit | None:
    """The earliest exit that loses little on pairs `(n,)` of `true` distance, if any does. Pairs
    are far from the `least` distance on, at the soonest."""
    bounds_meet = EarlyExit(_FARS[-1], tight)(upper, lower)[1] == 0
    if bounds_meet.sum() < _LEAST_PAIRS:
        return None
    for far in (far for far in _FARS if far >= least):
        early_exit = EarlyExit(far, tight).fitted(upper, lower, true)
        misses, is_far = (early_exit(upper, lower)[0] - true).abs(), upper > far
        if far == _FARS[-1] or (
            (is_far & bounds_meet).sum() >= _LEAST_PAIRS
            and misses[is_far].mean() <= _TOLERATED * misses[is_far & bounds_meet].mean()
        ):
            break
    return early_exit if misses[bounds_meet].mean() < _COARSE else None
