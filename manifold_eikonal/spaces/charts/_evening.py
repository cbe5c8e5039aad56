"""Coordinates in which a metric that spans decades is about even, found an axis at a time.

Lattices, Newton's method and the network all work in those, and a box stays a box.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manifold_eikonal.geometry import Change, Domain, Geometry, Space
from manifold_eikonal.spaces.charts._changed import through_change
from manifold_eikonal.spaces.charts._chart import chart_space

# An axis is left alone unless a step somewhere in the bounds is this many times as long as usual,
# and a map takes away at least this share of the unevenness.
_UNEVEN, _GAIN = 25.0, 0.5
_MOST_DIMENSIONS = 8


class AxisMap(NamedTuple):
    """y(x) along an `axis`, whose slope is about |x - a| ^ -b for the `form` "power",
    1 / ((x - a) (b - x)) for "logit", and 1 / √((x - a)² + b²) for "asinh".

    `side` is -1 where a power's x lie below a.
    """

    axis: int
    form: str
    a: float
    b: float
    side: int = 1

    def inward(self, x: Tensor) -> Tensor:
        _, form, a, b, side = self
        if form == "power":
            gap = (side * (x - a)).clamp_min(1e-30)
            return side * (gap.log() if b == 1 else gap ** (1 - b) / (1 - b))
        if form == "logit":
            return ((x - a).clamp_min(1e-30) / (b - x).clamp_min(1e-30)).log()
        return ((x - a) / b).asinh()

    def outward(self, y: Tensor) -> Tensor:
        _, form, a, b, side = self
        if form == "power":
            return a + side * (
                (side * y).exp() if b == 1 else (side * y * (1 - b)) ** (1 / (1 - b))
            )
        return a + (b - a) * y.sigmoid() if form == "logit" else a + b * y.sinh()

    def slope(self, x: Tensor) -> Tensor:
        _, form, a, b, side = self
        if form == "power":
            return (side * (x - a)) ** -b
        return (b - a) / (x - a) / (b - x) if form == "logit" else ((x - a) ** 2 + b**2) ** -0.5


def _choices(axis: int, low: float, high: float, peak: float) -> Iterator[AxisMap]:
    gaps = [(high - low) * 10 ** (-k / 2) for k in range(1, 15)]
    for gap, power in itertools.product(gaps, (1.0, 0.5, 0.75, 1.5)):
        yield AxisMap(axis, "power", low - gap, power)
        yield AxisMap(axis, "power", high + gap, power, side=-1)
    for below, above in itertools.product(gaps, gaps):
        yield AxisMap(axis, "logit", low - below, high + above)
    yield from (AxisMap(axis, "asinh", peak, gap) for gap in gaps)


def _stretches(geometry: Geometry, axis: int, ticks: Tensor, others: int) -> Tensor:
    """√gᵢᵢ at the `ticks` of an axis, as its geometric mean over the other axes."""
    x = geometry.domain.spread(others).repeat(len(ticks), 1, 1)
    x[..., axis] = ticks[:, None]
    return geometry.metric(x)[..., axis, axis].log().mean(1).div(2).exp()


def _axis_map(geometry: Geometry, axis: int) -> AxisMap | None:
    even = geometry.domain.from_unit(torch.linspace(0, 1, 33).double()[:, None])[:, axis]
    glance = _stretches(geometry, axis, even, others=2)
    if not glance.max() > _UNEVEN * glance.median():
        return None
    (low, high), peak = geometry.domain.extent[axis].tolist(), float(even[glance.argmax()])
    near = (high - low) * torch.logspace(-7, 0, 50, dtype=torch.float64)
    ticks = torch.cat([even, low + near, high - near, peak + near, peak - near])
    ticks = ticks[(ticks >= even[0]) & (ticks <= even[-1])].unique()
    middles = (ticks[1:] + ticks[:-1]) / 2
    stretches = _stretches(geometry, axis, middles, others=8).clamp_min(1e-3 * glance.median())
    shares = (stretches * ticks.diff()).nan_to_num(0, 0)
    shares /= shares.sum()

    def unevenness(slopes: Tensor | float) -> float:
        logs = (stretches / slopes).log().nan_to_num(0)
        return math.sqrt(shares @ (logs - shares @ logs).square())

    best = min(_choices(axis, low, high, peak), key=lambda own: unevenness(own.slope(middles)))
    return best if unevenness(best.slope(middles)) < (1 - _GAIN) * unevenness(1) else None


@torch.no_grad()
def found_axis_maps(geometry: Geometry) -> list[list[Any]]:
    """Plain values, for those axes that need one."""
    axes = range(geometry.dim if geometry.dim <= _MOST_DIMENSIONS else 0)
    found = (_axis_map(geometry, k) for k in axes if k not in geometry.domain.periodic)
    return [list(own) for own in found if own is not None]


class _Evening(Change):
    def __init__(self, outer: Geometry, maps: Sequence[Sequence[Any]]) -> None:
        self._outer, self.maps = outer, {own[0]: AxisMap(*own) for own in maps}
        bounds, extent = (
            self.inward(box.T).T for box in (outer.domain.bounds, outer.domain.extent)
        )
        domain = Domain(bounds, outer.domain.periodic, extent if outer.domain.has_extent else None)
        if outer.has_immersion:
            self.inner = chart_space(domain, immersion=self._immersion, is_steep=True)
        else:
            self.inner = chart_space(domain, metric=self._metric, is_steep=True)

    def _each(self, step: str, x: Tensor, otherwise: Tensor) -> Tensor:
        columns = list(otherwise.unbind(-1))
        for axis, own in self.maps.items():
            columns[axis] = getattr(own, step)(x[..., axis])
        return torch.stack(columns, -1)

    def inward(self, x: Tensor) -> Tensor:
        return self._each("inward", x, x)

    def outward(self, y: Tensor) -> Tensor:
        return self._each("outward", y, y)

    def outward_covectors(self, y: Tensor, covectors: Tensor) -> Tensor:
        return covectors * self._each("slope", self.outward(y), torch.ones_like(y))

    def _immersion(self, y: Tensor) -> Tensor:
        return self._outer.function(self.outward(y))

    def _metric(self, y: Tensor) -> Tensor:
        slopes = self._each("slope", x := self.outward(y), torch.ones_like(y))
        g = self._outer.function(x)
        return (
            g / slopes.square()
            if g.ndim == x.ndim
            else g / slopes[..., None] / slopes[..., None, :]
        )


def evened(space: Space, maps: Sequence[Sequence[Any]]) -> Space:
    """The same space, which works inside in the coordinates that these `axis_maps` give."""
    if not maps:
        return space
    change = _Evening(space.geometry, maps)
    return replace(through_change(space, change, space.nodes), even=change)
