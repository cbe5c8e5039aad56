"""From chart coordinates to what a network and its bounds need, in units of the manifold's size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from manifold_eikonal._core import beside
from manifold_eikonal.geometry import Manifold, Space, space_of, usual_stretch

_MOST_SHAPE_FEATURES = 32


class Lifted(NamedTuple):
    """Points `x`, their network `features`, and their `position` for the chord.

    Without an immersion, `position` is in the chart and `metric` `(..., dim²)` is the metric there,
    followed by the drift `(..., dim)` of a directed cost.
    `region` is `(..., 1)`, or `(..., 0)` on a connected space.
    """

    x: Tensor
    features: Tensor
    position: Tensor
    metric: Tensor
    region: Tensor

    def take(self, index: object) -> "Lifted":
        return Lifted(*(part[index] for part in self))  # type: ignore[index]


def _chart_features(space: Space, x: Tensor) -> Tensor:
    """Coordinates in [-1, 1]; a periodic one becomes a cosine and a sine."""
    domain = space.domain
    unit = (x - beside(domain.centre, x)) * (2 / beside(domain.width, x))
    if not space.domain.periodic:
        return unit
    unit, bounded = unit[..., beside(domain.bounded_first, x)], domain.dim - len(domain.periodic)
    angle = unit[..., bounded:] * math.pi
    return torch.cat([unit[..., :bounded], angle.cos(), angle.sin()], -1)


def _shape_values(space: Space, value: Tensor, drift: Tensor | None) -> Tensor:
    """What describes the manifold at a point: the immersion, or the metric's log diagonal and the
    drift of a directed cost."""
    if space.geometry.has_immersion:
        return value
    diagonal = value.diagonal(dim1=-2, dim2=-1)
    sizes = (diagonal * beside(space.domain.width, value).square()).log()
    return sizes if drift is None else torch.cat([sizes, drift / diagonal.sqrt()], -1)


def _metric_and_drift(space: Space, x: Tensor) -> tuple[Tensor, Tensor | None]:
    geometry = space.geometry
    return geometry.metric_and_drift(x) if geometry.directed else (geometry.metric(x), None)


def main_directions(values: Tensor, least: float, room: int = 0) -> tuple[Tensor, Tensor]:
    """Principal axes `(columns, k)` of centred rows, and their spreads `(k,)` above `least`."""
    _, spread, directions = torch.linalg.svd(values / math.sqrt(len(values)), full_matrices=False)
    kept = min(int((spread > least).sum()), max(room, _MOST_SHAPE_FEATURES))
    directions = directions[:kept]
    # The sign of an axis is arbitrary, and would otherwise depend on rounding, and so on the units.
    signs = directions.gather(1, directions.abs().round(decimals=6).argmax(1, True)).sign()
    return (directions * signs).T, spread[:kept]


def _chart_then_shape(chart: Tensor, shape: Tensor, least: float) -> Tensor:
    """The matrix that takes centred rows of both to the standardised chart features, followed by
    the main directions of what a linear fit to those leaves of the shape."""
    explained = torch.linalg.pinv(chart, rtol=1e-9) @ shape
    directions, spread = main_directions(shape - chart @ explained, least)
    # Half-way whitened, so that a weak direction counts, but for less than the first.
    directions = directions / (spread * spread[:1]).sqrt()
    standardise = torch.diag((chart.std(0) > 1e-9) / chart.std(0).clamp_min(1e-9))
    projection: Tensor = torch.block_diag(standardise, directions)
    projection[: chart.shape[1], chart.shape[1] :] = -explained @ directions
    return projection


def _is_flat_and_periodic(space: Space, x: Tensor) -> bool:
    """Whether a metric with periodic axes is diagonal, and the same at all points `(n, dim)`."""
    geometry = space.geometry
    if geometry.has_immersion or not space.domain.periodic or geometry.constraints is not None:
        return False
    if geometry.directed:
        return False
    metric = geometry.metric(x[:256])
    return bool((metric == torch.diag(metric[0].diagonal())).all()) and not geometry.resolution


def _in_even_coordinates(space: Space, x: Tensor) -> tuple[Space, Tensor]:
    return (space, x) if space.even is None else (space.even.inner, space.even.inward(x))


class Lift(nn.Module):
    """Standardises points. All its numbers are float64 buffers, so large offsets stay exact."""

    mean: Tensor
    projection: Tensor
    scale: Tensor
    stretch: Tensor
    # Only of a flat torus or cylinder: the axes' periods in typical distances, or 0.
    periods: Tensor | None

    def __init__(self, manifold: Manifold, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.manifold, self.space = manifold, space_of(manifold)
        for name in ("mean", "projection", "scale", "stretch"):
            self.register_buffer(name, tensors[name].to("cpu", torch.float64))
        self.register_buffer("periods", tensors.get("periods"))
        chart = self.space if self.space.even is None else self.space.even.inner
        self.chart_size = chart.dim + len(chart.domain.periodic)
        self.size = self.projection.shape[1]

    @classmethod
    def fitted(
        cls, manifold: Manifold, scale: float, x: Tensor, need_chart: bool = True, room: int = 0
    ) -> "Lift":
        """Features: the chart's, then the main directions of the shape that they do not explain.

        They are standardised over the points `x` `(n, dim)`.

        Unless `need_chart`, an immersed manifold whose chart may be badly distorted gets the
        immersion's alone: a coordinate that changes fast over a short distance ruins the residual.
        It then has `room` for so many of them, if that is more than the usual.
        """
        space, x = _in_even_coordinates(space_of(manifold), x)
        chart = _chart_features(space, x)
        geometry = space.geometry
        shape = (
            geometry.function(x)
            if geometry.has_immersion
            else _shape_values(space, *_metric_and_drift(space, x))
        )
        mean = torch.cat([chart.mean(0), shape.mean(0)])
        chart, shape = chart - chart.mean(0), shape - shape.mean(0)
        metrics = geometry.metric(x[:256])
        diagonal = metrics.diagonal(dim1=1, dim2=2)
        distorted = space.dim > 3 or (diagonal.sqrt() < 0.1 * usual_stretch(metrics)).any()
        least = 1e-3 * (scale if space.geometry.has_immersion else 1)
        if space.geometry.has_immersion and distorted and not need_chart:
            directions, spread = main_directions(shape, least, max(2 * space.dim, room))
            projection = pad(directions / spread[0], (0, 0, chart.shape[1], 0))
        else:
            projection = _chart_then_shape(chart, shape, least)
        tensors = {
            "mean": mean,
            "projection": projection,
            "scale": x.new_tensor(scale),
            "stretch": diagonal.log().mean(0).div(2).exp(),
        }
        if _is_flat_and_periodic(space, x):
            domain = space.domain
            tensors["periods"] = domain.wraps * domain.width * tensors["stretch"] / scale
        return cls(manifold, tensors)

    def forward(self, x: Tensor, dtype: torch.dtype) -> Lifted:
        """Lift `(..., dim)` in its own precision, and return all but `x` as `dtype`."""
        return self.lifted(self.space.points.canonical(x), self.space.points.region(x), dtype)

    def lifted(self, x: Tensor, region: Tensor | None, dtype: torch.dtype) -> Lifted:
        """The same for canonical points whose regions are known."""
        given, scale = x, self.scale.to(x)
        space, x = _in_even_coordinates(self.space, x)
        if space.geometry.has_immersion:
            value, drift = space.geometry.immerse(x), None
        else:
            value, drift = _metric_and_drift(space, x)
            value = value + torch.diag((1e-6 * self.stretch.to(x)).square())
        raw = torch.cat([_chart_features(space, x), _shape_values(space, value, drift)], -1)
        raw = raw - self.mean.to(x)
        if space.geometry.has_immersion:
            position, metric = raw[..., self.chart_size :] / scale, x[..., :0]
        else:
            stretch = self.stretch.to(x)
            position = (space.domain.wrap(x) - beside(space.domain.centre, x)) * (stretch / scale)
            metric = (value / stretch / stretch[:, None]).flatten(-2)
            metric = metric if drift is None else torch.cat([metric, drift / stretch], -1)
        features = raw @ self.projection.to(x)
        region = x[..., :0] if region is None else region[..., None]
        return Lifted(given, features.to(dtype), position.to(dtype), metric.to(dtype), region)
