"""Blending the network's distance with the hubs' bounds.

The formula has only arithmetic and square roots, so that its compiled twin is vectorised: in
torch, it would take a quarter of a query's time. A test holds the two equal.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish

from manifold_eikonal._core import Array, compiled, compiled_vector, is_tracked, without_tracking

# In typical distances: how far the lower bound may be off, and where a pair counts as close.
_TABLE_NOISE = 0.01
_CLOSE = 0.03
# The trust must reach large values within a short run.
_GAIN = 4.0
_TILE = 256


def _squashed(x: Tensor) -> Tensor:
    """Like a signed logarithm: x near 0, and its fourth root far away."""
    return x * (1 + x * x) ** -0.375


def _share(logit: Tensor) -> Tensor:
    """Like a sigmoid."""
    return ((1 + logit * (logit.square() + 4).rsqrt()) / 2).square()


class Gate(nn.Module):
    """The upper bound is all but exact for far pairs, and many times too long for close ones.

    The lower one is good where a hub lies in line with the pair. A small network says how far to
    trust each, and removes the graph's bias from them.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(5, width), nn.Linear(width, 4)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, learned: Tensor, upper: Tensor, lower: Tensor, chord: Tensor) -> Tensor:
        """All are `(...)` of one shape, in units of the typical distance."""
        given = [learned, upper, lower, chord, *self.parameters()]
        if learned.is_cpu and learned.dtype == torch.float32 and not is_tracked(*given):
            return without_tracking(_compiled_gate, *given)
        upper = upper.clamp_min(0) + 1e-7
        sharp = 300 * (upper + 0.07).rsqrt()
        excess = _squashed(sharp * (upper - learned))
        inputs = [
            excess,
            _squashed(sharp * (learned - lower)),
            _squashed(sharp * (upper - lower)),
            4 * upper.sqrt() - 3,
            _squashed(100 * (learned - chord) / (learned + chord + 1e-7)),
        ]
        outputs = self.output(hardswish(self.hidden(torch.stack(inputs, -1))))
        above, upper_bias, below, lower_bias = outputs.unbind(-1)
        own, unit = learned.maximum(lower - _TABLE_NOISE), 1e-3 * upper.sqrt()
        # The slightest trust in a bound would ruin a close pair, so it is shut off for those.
        apart = own.square().square()
        apart = apart / (apart + _CLOSE**4)
        own = torch.lerp(own, lower - unit * lower_bias, apart * _share(_GAIN * below))
        upper = upper - unit * upper_bias
        return torch.lerp(own.minimum(upper), upper, apart * _share(_GAIN * above + 3 - 2 * excess))


@compiled_vector
def _share_of(logit: np.float32) -> np.float32:
    half = np.float32(0.5) + np.float32(0.5) * logit / np.sqrt(logit * logit + np.float32(4))
    return np.float32(half * half)


@compiled_vector
def _squash(x: np.float32) -> np.float32:
    root = np.sqrt(np.sqrt(np.float32(1) + x * x))
    return np.float32(x / (root * np.sqrt(root)))


@compiled_vector
def _fill_tile(
    given: tuple[Array, ...], weights: tuple[Array, ...], work: Array, result: Array
) -> None:
    (learned, upper, lower, chord), f = given, np.float32
    first, first_bias, second, second_bias = weights
    a, b, c, d, e, hidden = work[0], work[1], work[2], work[3], work[4], work[5]
    for n in range(len(result)):
        a[n] = max(upper[n], f(0)) + f(1e-7)
    for n in range(len(result)):
        d[n] = f(4) * np.sqrt(a[n]) - f(3)
        e[n] = _squash(f(100) * (learned[n] - chord[n]) / (learned[n] + chord[n] + f(1e-7)))
    for n in range(len(result)):
        bound, sharp = a[n], f(300) / np.sqrt(a[n] + f(0.07))
        a[n] = _squash(sharp * (bound - learned[n]))
        b[n], c[n] = _squash(sharp * (learned[n] - lower[n])), _squash(sharp * (bound - lower[n]))
    for k in range(4):
        output, shift = work[6 + k], second_bias[k]
        for n in range(len(result)):
            output[n] = shift
    for unit in range(len(first)):
        row, shift = first[unit], first_bias[unit]
        u, v, w, x, y = row[0], row[1], row[2], row[3], row[4]
        for n in range(len(result)):
            total = shift + u * a[n] + v * b[n] + w * c[n] + x * d[n] + y * e[n]
            hidden[n] = total * min(max(total * f(1 / 6) + f(0.5), f(0)), f(1))
        for k in range(4):
            output, weight = work[6 + k], second[k, unit]
            for n in range(len(result)):
                output[n] += weight * hidden[n]
    above, upper_bias, below, lower_bias = work[6], work[7], work[8], work[9]
    for n in range(len(result)):
        bound, own = max(upper[n], f(0)) + f(1e-7), max(learned[n], lower[n] - f(_TABLE_NOISE))
        step, apart = f(1e-3) * np.sqrt(bound), own * own * own * own
        apart /= apart + f(_CLOSE**4)
        own += apart * _share_of(f(_GAIN) * below[n]) * (lower[n] - step * lower_bias[n] - own)
        bound -= step * upper_bias[n]
        own = min(own, bound)
        result[n] = own + apart * _share_of(f(_GAIN) * above[n] + f(3) - f(2) * a[n]) * (
            bound - own
        )


@compiled
def _fill(given: tuple[Array, ...], weights: tuple[Array, ...], result: Array) -> None:
    work = np.empty((10, _TILE), np.float32)
    for k in range(0, len(result), _TILE):
        tile = slice(k, k + _TILE)
        some = given[0][tile], given[1][tile], given[2][tile], given[3][tile]
        _fill_tile(some, weights, work, result[tile])


def _compiled_gate(*tensors: Tensor) -> Tensor:
    given = tuple(part.contiguous().view(-1).numpy() for part in tensors[:4])
    result = np.empty_like(given[0])
    _fill(given, tuple(part.numpy() for part in tensors[4:]), result)
    # The vector loop takes all numbers to be finite, and must not hide one that is not.
    return torch.from_numpy(result).view(tensors[0].shape).add_(tensors[0], alpha=0)
