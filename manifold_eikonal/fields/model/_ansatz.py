"""The ansatz: how a network's output becomes a distance φ, whatever the weights.

Equations are those of Kelshaw and Magri, *Computing distances and means on manifolds with a
metric-constrained Eikonal approach* (arXiv:2404.08754). Each form is zero where p = q and positive
elsewhere, and is symmetric if the network is: M1 to M3 of their equation 11. Lengths are in typical
distances.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import softplus

from manifold_eikonal._core import beside
from manifold_eikonal.fields.network import Lift, Lifted
from manifold_eikonal.geodesics import chart_line_length
from manifold_eikonal.geometry import dot, safe_sqrt


def norm(step: Tensor) -> Tensor:
    return safe_sqrt(dot(step, step))


class Ansatz(ABC):
    """`log_reach` is a weight, which is trained if the ansatz `has_reach`."""

    has_reach = False
    # Whether no distance is shorter than the chord: M5, equation 12.
    is_above_chord = False
    # How many numbers a pair takes on the way to its distance.
    entries = 1

    def __init__(self, lift: Lift, log_reach: Tensor) -> None:
        self.lift, self.log_reach = lift, log_reach

    @abstractmethod
    def chord(self, a: Lifted, b: Lifted) -> Tensor:
        """`(...)`: a smooth length that agrees with the distance for close points."""

    @abstractmethod
    def __call__(self, output: Tensor, chord: Tensor, p: Tensor, q: Tensor) -> Tensor:
        """φ `(...)`, from the network's `output` for the points `(..., dim)`."""

    @abstractmethod
    def output_for(self, ratio: float) -> float | None:
        """The output at which φ is `ratio` times the chord, if one does that for all pairs."""


class AboveChord(Ansatz):
    """φ = ‖ι(p) − ι(q)‖ (1 + softplus(output)) on an immersion ι: equations 18 and 21."""

    is_above_chord = True

    def chord(self, a: Lifted, b: Lifted) -> Tensor:
        return norm(b.position - a.position)

    def __call__(self, output: Tensor, chord: Tensor, p: Tensor, q: Tensor) -> Tensor:
        return chord * (1 + softplus(output))

    def output_for(self, ratio: float) -> float:
        return math.log(max(ratio - 1, 1e-9))


class AroundChord(Ansatz):
    """φ = chord · exp(output), for a metric with no immersion, which the paper does not treat.

    The chord is the chart step in the mean of the two ends' metrics. Beyond the reach that fades
    into the plain chart step, since the ends then say little about the way. A directed cost adds
    the mean of their drifts, and only then is the chord not symmetric.

    A subdomain's metric may grow without limit towards its boundary, and distances then grow as its
    logarithm. So there it is the geometric mean, and grows as a logarithm beyond the reach.
    """

    has_reach = True

    def __init__(self, lift: Lift, log_reach: Tensor) -> None:
        super().__init__(lift, log_reach)
        self.entries = lift.space.dim**2

    def _step(self, a: Lifted, b: Lifted) -> tuple[Tensor, Tensor]:
        """On a periodic axis the chord of a circle, along its tangent and along its normal."""
        lift, domain, step = self.lift, self.lift.space.domain, b.position - a.position
        if not domain.periodic:
            return step, torch.zeros_like(step)
        radius = beside(domain.width, lift.scale) * lift.stretch / lift.scale / (2 * math.pi)
        radius, wraps = radius.to(step), beside(domain.wraps, step)
        inward = 2 * radius * (step / radius / 2).sin().square() * wraps
        return torch.where(wraps, radius * (step / radius).sin(), step), inward

    def chord(self, a: Lifted, b: Lifted) -> Tensor:
        geometry, reach = self.lift.space.geometry, self.log_reach.exp()
        step, inward = self._step(a, b)
        plain = dot(step, step) + dot(inward, inward)

        def log_ratio(entries: Tensor) -> Tensor:
            """Of the squared step in a metric `(..., dim²)` to the plain one."""
            metric = entries.unflatten(-1, (step.shape[-1], -1))
            local = dot((metric * step[..., None, :]).sum(-1), step)
            local = local + dot(metric.diagonal(dim1=-2, dim2=-1) * inward, inward)
            return (local / plain.masked_fill(plain == 0, 1)).clamp_min(1e-20).log()

        if geometry.is_subdomain:
            stretch = ((log_ratio(a.metric) + log_ratio(b.metric)) / 4).exp()
            return reach * torch.asinh(safe_sqrt(plain) * stretch / reach)
        fade, mean = 2 + 2 * plain / reach.square(), (a.metric + b.metric) / 2
        if not geometry.directed:
            return safe_sqrt(plain) * (log_ratio(mean) / fade).exp()
        even = log_ratio(mean[..., : self.entries])
        length = (plain.masked_fill(plain == 0, 1) * even.exp()).sqrt()
        lean = dot(mean[..., self.entries :], step) / length
        return safe_sqrt(plain) * ((even + 2 * (1 + lean).clamp_min(1e-3).log()) / fade).exp()

    def __call__(self, output: Tensor, chord: Tensor, p: Tensor, q: Tensor) -> Tensor:
        return chord * output.exp()

    def output_for(self, ratio: float) -> float:
        return math.log(ratio)


class AroundWrappedChord(AroundChord):
    """The same on a flat torus or cylinder, where the chord goes the short way round. It has the
    distance's crease at half a period, which a network would round off."""

    has_reach = False

    def chord(self, a: Lifted, b: Lifted) -> Tensor:
        assert self.lift.periods is not None
        step = b.position - a.position
        periods = self.lift.periods.to(step)
        return norm(step - (step.detach() / periods).round().nan_to_num(0, 0, 0) * periods)


class BetweenBounds(Ansatz):
    """φ = floor + (L − floor) sigmoid(output): equations 33 and 34.

    L is the length of the straight chart line (equation 32). The floor is the chord of the
    `unbounded` ansatz if no distance is below that, and else 0.
    """

    _ORDER = 32

    def __init__(self, unbounded: Ansatz) -> None:
        super().__init__(unbounded.lift, unbounded.log_reach)
        self._unbounded, self.is_above_chord = unbounded, unbounded.is_above_chord
        self.entries = self._ORDER * self.lift.space.dim**2

    def chord(self, a: Lifted, b: Lifted) -> Tensor:
        return self._unbounded.chord(a, b)

    def __call__(self, output: Tensor, chord: Tensor, p: Tensor, q: Tensor) -> Tensor:
        line = chart_line_length(self.lift.space.geometry, p, q, self._ORDER) / self.lift.scale
        floor = chord * self.is_above_chord
        return floor + (line.to(output) - floor).clamp_min(0) * output.sigmoid()

    def output_for(self, ratio: float) -> None:
        return None


def ansatz_of(lift: Lift, log_reach: Tensor, upper_bound: bool = False) -> Ansatz:
    ansatz: Ansatz
    if lift.space.geometry.has_immersion:
        ansatz = AboveChord(lift, log_reach)
    else:
        ansatz = (AroundChord if lift.periods is None else AroundWrappedChord)(lift, log_reach)
    return BetweenBounds(ansatz) if upper_bound else ansatz
