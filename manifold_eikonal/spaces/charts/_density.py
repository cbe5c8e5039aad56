"""Metrics that are small where data are dense, so that paths keep to the data."""

import math
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, beside, in_chunks, plainly
from manifold_eikonal.geometry import MAX_DIMENSION, ArrayLike, Domain, Manifold, as_tensor
from manifold_eikonal.spaces.charts._chart import chart_space

MOST_POINTS = 50_000
# So many kernels stay in a CPU's cache.
_KERNELS_AT_ONCE = 2**19
# In bandwidths: the box's margin round the data.
_MARGIN = 3.0
# A smaller kernel is a denormal number, with which arithmetic is slow.
_LEAST_EXPONENT = -60.0
_TRIED_POINTS = 2048


class _KernelMetric:
    """`(..., 1)` for the conformal kind. For LAND's, the diagonal `(..., dim)` of Arvanitidis,
    Hansen and Hauberg (2016), from the data's moments under the kernel."""

    def __init__(
        self, data: Tensor, bandwidth: float, power: float, floor: float, kind: str
    ) -> None:
        self._centre, self._bandwidth, self._power, self._floor = (
            data.mean(0),
            bandwidth,
            power,
            floor,
        )
        scaled, ones = (data - self._centre) / bandwidth, torch.ones_like(data[:, :1])
        # With (x, 1, -|x|² / 2) on the other side, one product gives all the exponents.
        self._terms = torch.cat([scaled, -scaled.square().sum(1, True) / 2, ones], 1).T.contiguous()
        self._is_land = kind == "land"
        self._moments = torch.cat([ones, scaled, scaled.square()], 1) if self._is_land else ones
        if not self._is_land:
            self._moments = ones / self._sums(scaled[:: 1 + len(data) // _TRIED_POINTS]).mean()

    def _sums(self, scaled: Tensor) -> Tensor:
        terms, moments = beside(self._terms, scaled), beside(self._moments, scaled)

        def sums(x: Tensor) -> Tensor:
            both = torch.cat([x, torch.ones_like(x[:, :1]), -x.square().sum(1, True) / 2], 1)
            return (both @ terms).clamp_min(_LEAST_EXPONENT).exp() @ moments

        return in_chunks(sums, scaled, max(16, _KERNELS_AT_ONCE // len(moments)))

    def __call__(self, x: Tensor) -> Tensor:
        scaled = (x - beside(self._centre, x)).reshape(-1, x.shape[-1]) / self._bandwidth
        sums = self._sums(scaled)
        if self._is_land:
            total, first, second = sums.split([1, x.shape[-1], x.shape[-1]], 1)
            sums = (second - 2 * scaled * first + scaled.square() * total) * self._bandwidth**2
        return ((sums + self._floor) ** -self._power).reshape(*x.shape[:-1], sums.shape[1])


def _usual_bandwidth(data: Tensor) -> float:
    """The usual distance to the √n-th neighbour, halved. It follows the data's own dimension."""
    some = data[:: 1 + len(data) // (_TRIED_POINTS // 8)]
    rank = min(len(data), 1 + math.isqrt(len(data)))
    return float(torch.cdist(some, data).kthvalue(rank, 1)[0].median()) / 2


@plainly
def density(
    points: ArrayLike,
    bandwidth: float | None,
    power: float,
    floor: float,
    form: str,
    bounds: ArrayLike = None,
    names: list[str] | None = None,
) -> Manifold:
    data = as_tensor(points, "X").detach().to("cpu", torch.float64).clone()
    if len(data) > MOST_POINTS or data.shape[1] > MAX_DIMENSION:
        raise InputError(
            f"X has shape {tuple(data.shape)}, and a density takes up to {MOST_POINTS:,} points of "
            f"{MAX_DIMENSION} columns. Take a random part of the rows, and reduce columns by PCA."
        )
    if not data.isfinite().all() or len(distinct := data.unique(dim=0)) < 2:
        raise InputError("X must hold finite numbers, and at least two different points.")
    if form not in ("conformal", "land"):
        raise InputError(f'kind must be "conformal" or "land", not {form!r}.')
    bandwidth = _usual_bandwidth(distinct) if bandwidth is None else bandwidth
    numbers = {"bandwidth": bandwidth, "power": power, "floor": floor}
    for name, value in numbers.items():
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    numbers = {name: float(value) for name, value in numbers.items()}
    around = torch.stack(data.aminmax(dim=0), 1) + data.new_tensor([-_MARGIN, _MARGIN]) * bandwidth
    domain = Domain(around if bounds is None else bounds)
    spec = {"points": data, **numbers, "form": form, "bounds": domain.bounds, "names": names}
    metric = _KernelMetric(data, **numbers, kind=form)
    space = chart_space(domain, metric=metric, spec={"kind": "density", **spec})
    facts = {"points": len(data), "bandwidth": numbers["bandwidth"]}
    space = replace(space, facts=facts, data=domain.points(data, "X"))
    return Manifold("Density", space, check=False, names=names)
