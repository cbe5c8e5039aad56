"""Blending the network's distance n with the hubs' upper bound U and lower bound L.

All are in typical distances. A small network reads how far apart they lie, and gives a trust t and
a bias b for each bound:

    own   = max(n, L - TABLE_NOISE)
    apart = own⁴ / (own⁴ + CLOSE⁴)
    L'    = L - BIAS_UNIT √U b_L
    U'    = U - BIAS_UNIT √U b_U
    d₁    = lerp(own, L', apart · share(GAIN t_L))
    d     = lerp(min(d₁, U'), U', apart · share(GAIN t_U + PRIOR - PRIOR_SLOPE · excess))

`excess` is the first input, a squashed U - n. `apart` shuts the gate for close pairs, which the
slightest trust in a bound would ruin.

There is only arithmetic and square roots, so that the compiled form is vectorised: in torch, the
gate would take 40% of `cdist`'s time where no pair exits early. Stored models depend on every
constant.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish, linear

from manifold_eikonal._core import Array, Kernel, compiled, compiled_vector

# How far the lower bound may be off, and where a pair counts as close.
_TABLE_NOISE = 0.01
_CLOSE = 0.03
# Gaps between n, U and L are read in units of √(U + SHORT) / GAP_SCALE, as the loss weighs them.
_GAP_SCALE, _SHORT = 300.0, 0.07
# The network also reads SIZE_SCALE √U - SIZE_SHIFT, and the excess of n over the chord in percent.
_SIZE_SCALE, _SIZE_SHIFT, _PERCENT = 4.0, 3.0, 100.0
# The trust must reach large values within a short run.
_GAIN = 4.0
# Untrained, the gate trusts U unless that is far above n.
_PRIOR, _PRIOR_SLOPE = 3.0, 2.0
_BIAS_UNIT = 1e-3
_TINY = 1e-7
_INPUTS, _OUTPUTS = 5, 4
_TILE = 256


def _squashed(x: Tensor) -> Tensor:
    """Like a signed logarithm: x near 0, and its fourth root far away."""
    return x * (1 + x * x) ** -0.375


def _share(logit: Tensor) -> Tensor:
    """Like a sigmoid."""
    return ((1 + logit * (logit.square() + 4).rsqrt()) / 2).square()


class Gate(nn.Module):
    """The upper bound is all but exact for far pairs, and many times too long for close ones.

    The lower one is good where a hub lies in line with the pair. The module's docstring has the
    formula.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(_INPUTS, width), nn.Linear(width, _OUTPUTS)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, learned: Tensor, upper: Tensor, lower: Tensor, chord: Tensor) -> Tensor:
        """All are `(...)` of one shape, in units of the typical distance."""
        weights = self.hidden.weight, self.hidden.bias, self.output.weight, self.output.bias
        return gated(learned, upper, lower, chord, *weights)


@Kernel
def gated(learned: Tensor, upper: Tensor, lower: Tensor, chord: Tensor, *weights: Tensor) -> Tensor:
    upper = upper.clamp_min(0) + _TINY
    per_gap = _GAP_SCALE * (upper + _SHORT).rsqrt()
    excess = _squashed(per_gap * (upper - learned))
    inputs = [
        excess,
        _squashed(per_gap * (learned - lower)),
        _squashed(per_gap * (upper - lower)),
        _SIZE_SCALE * upper.sqrt() - _SIZE_SHIFT,
        _squashed(_PERCENT * (learned - chord) / (learned + chord + _TINY)),
    ]
    outputs = linear(hardswish(linear(torch.stack(inputs, -1), *weights[:2])), *weights[2:])
    upper_trust, upper_bias, lower_trust, lower_bias = outputs.unbind(-1)

    own, unit = learned.maximum(lower - _TABLE_NOISE), _BIAS_UNIT * upper.sqrt()
    fourth_power = own.square().square()
    apart = fourth_power / (fourth_power + _CLOSE**4)
    own = torch.lerp(own, lower - unit * lower_bias, apart * _share(_GAIN * lower_trust))
    upper = upper - unit * upper_bias
    at_most_upper = own.minimum(upper)
    logit = _GAIN * upper_trust + _PRIOR - _PRIOR_SLOPE * excess
    return torch.lerp(at_most_upper, upper, apart * _share(logit))


@compiled_vector
def _share_of(logit: np.float32) -> np.float32:
    half = np.float32(0.5) + np.float32(0.5) * logit / np.sqrt(logit * logit + np.float32(4))
    return np.float32(half * half)


@compiled_vector
def _squash(x: np.float32) -> np.float32:
    root = np.sqrt(np.sqrt(np.float32(1) + x * x))
    return np.float32(x / (root * np.sqrt(root)))


@compiled_vector
def _fill_inputs(given: tuple[Array, ...], inputs: Array) -> None:
    """Each loop writes few rows, or it would not be vectorised."""
    (learned, upper, lower, chord), f = given, np.float32
    excess, over_lower, width, size, bend = inputs[0], inputs[1], inputs[2], inputs[3], inputs[4]
    # `excess` holds the upper bound until the last loop.
    for n in range(len(learned)):
        excess[n] = max(upper[n], f(0)) + f(_TINY)
    for n in range(len(learned)):
        size[n] = f(_SIZE_SCALE) * np.sqrt(excess[n]) - f(_SIZE_SHIFT)
        bend[n] = _squash(
            f(_PERCENT) * (learned[n] - chord[n]) / (learned[n] + chord[n] + f(_TINY))
        )
    for n in range(len(learned)):
        bound, per_gap = excess[n], f(_GAP_SCALE) / np.sqrt(excess[n] + f(_SHORT))
        excess[n] = _squash(per_gap * (bound - learned[n]))
        over_lower[n] = _squash(per_gap * (learned[n] - lower[n]))
        width[n] = _squash(per_gap * (bound - lower[n]))


@compiled_vector
def _fill_outputs(
    weights: tuple[Array, ...], inputs: Array, hidden: Array, outputs: Array, count: int
) -> None:
    """The two layers, one hidden unit at a time."""
    (first, first_bias, second, second_bias), f = weights, np.float32
    a, b, c, d, e = inputs[0], inputs[1], inputs[2], inputs[3], inputs[4]
    for k in range(_OUTPUTS):
        output, shift = outputs[k], second_bias[k]
        for n in range(count):
            output[n] = shift
    for unit in range(len(first)):
        row, shift = first[unit], first_bias[unit]
        u, v, w, x, y = row[0], row[1], row[2], row[3], row[4]
        for n in range(count):
            total = shift + u * a[n] + v * b[n] + w * c[n] + x * d[n] + y * e[n]
            hidden[n] = total * min(max(total * f(1 / 6) + f(0.5), f(0)), f(1))  # hardswish
        for k in range(_OUTPUTS):
            output, weight = outputs[k], second[k, unit]
            for n in range(count):
                output[n] += weight * hidden[n]


@compiled_vector
def _blend(given: tuple[Array, ...], excess: Array, outputs: Array, result: Array) -> None:
    (learned, upper, lower, _), f = given, np.float32
    upper_trust = outputs[0]
    upper_bias = outputs[1]
    lower_trust = outputs[2]
    lower_bias = outputs[3]
    for n in range(len(result)):
        bound, own = max(upper[n], f(0)) + f(_TINY), max(learned[n], lower[n] - f(_TABLE_NOISE))
        unit, apart = f(_BIAS_UNIT) * np.sqrt(bound), own * own * own * own
        apart /= apart + f(_CLOSE**4)
        to_lower = apart * _share_of(f(_GAIN) * lower_trust[n])
        own += to_lower * (lower[n] - unit * lower_bias[n] - own)
        bound -= unit * upper_bias[n]
        own = min(own, bound)
        logit = f(_GAIN) * upper_trust[n] + f(_PRIOR) - f(_PRIOR_SLOPE) * excess[n]
        result[n] = own + apart * _share_of(logit) * (bound - own)


@compiled
def _fill(given: tuple[Array, ...], weights: tuple[Array, ...], result: Array) -> None:
    inputs = np.empty((_INPUTS, _TILE), np.float32)
    outputs = np.empty((_OUTPUTS, _TILE), np.float32)
    hidden = np.empty(_TILE, np.float32)
    for first in range(0, len(result), _TILE):
        tile = slice(first, first + _TILE)
        some = given[0][tile], given[1][tile], given[2][tile], given[3][tile]
        _fill_inputs(some, inputs)
        _fill_outputs(weights, inputs, hidden, outputs, len(some[0]))
        _blend(some, inputs[0], outputs, result[tile])


@gated.form("cpu", torch.float32)
def _compiled_gate(
    learned: Tensor, upper: Tensor, lower: Tensor, chord: Tensor, *weights: Tensor
) -> Tensor:
    given = tuple(part.contiguous().view(-1).numpy() for part in (learned, upper, lower, chord))
    result = np.empty_like(given[0])
    _fill(given, tuple(part.numpy() for part in weights), result)
    # The vector loop takes all numbers to be finite, and must not hide one that is not.
    return torch.from_numpy(result).view(learned.shape).add_(learned, alpha=0)
