"""Manifolds from a grid of heights or of speeds."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._errors import InputError
from manifold_eikonal.charts import Chart
from manifold_eikonal.geometry import ArrayLike, Domain, Manifold, as_tensor, exact_derivatives
from manifold_eikonal.grids._spline import GridSpline

MAX_GRID_NODES = 100_000_000

_MAP_AXES = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("easting", "northing"))

# The WGS 84 ellipsoid.
_EQUATORIAL_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def check_grid_shape(shape: tuple[int, ...], dimensions: tuple[int, ...]) -> None:
    if len(shape) not in dimensions or min(shape) < 2:
        wanted = " or ".join(map(str, dimensions))
        raise InputError(
            f"The grid has shape {shape}; it needs {wanted} axes with at least 2 nodes on each."
        )
    if math.prod(shape) > MAX_GRID_NODES:
        raise InputError(
            f"The grid has {math.prod(shape):,} nodes, and the limit is {MAX_GRID_NODES:,}. "
            "Crop it or resample it."
        )


def per_axis(values: ArrayLike, dim: int, name: str, default: float) -> Tensor:
    """`(dim,)` float64 numbers from None, one number, or one for each axis."""
    numbers = as_tensor(default if values is None else values, name).to("cpu", torch.float64)
    if numbers.shape not in ((), (1,), (dim,)) or not numbers.isfinite().all():
        raise InputError(f"{name} must be one finite number, or {dim} of them, one for each axis.")
    return numbers.expand(dim).clone()


def _cells_of_detail(values: Tensor, cell: Tensor | None) -> int:
    """The cells along the longest axis, halved while every other node would show as much.

    Heights are judged by their change of slope over `cell`, and log speeds by themselves.
    """
    stride = 1
    while max(values.shape) > 256 and min(values.shape) > 4:
        bends = [values.diff(n=2, dim=axis).abs().max() for axis in range(values.ndim)]
        if (torch.stack(bends) / (1 if cell is None else cell * stride)).max() > 0.05:
            break
        values, stride = values[(slice(None, None, 2),) * values.ndim], 2 * stride
    return max(values.shape) - 1


class _Grid(Chart):
    """What heights and speeds share: the box, the spline and the stored form."""

    def arguments(self, values: ArrayLike, name: str) -> Tensor:
        return self.points(values, name)

    def _lay_out(
        self,
        kind: str,
        values: Tensor,
        spacing: ArrayLike,
        origin: ArrayLike,
        degrees: bool,
        unit: float,
    ) -> tuple[Domain, dict[str, Any]]:
        steps = per_axis(spacing, values.ndim, "spacing", 1.0)
        first = per_axis(origin, values.ndim, "origin", 0.0)
        if not (steps > 0).all():
            raise InputError(f"spacing must be positive, not {steps.tolist()}.")
        last = first + steps * (steps.new_tensor(values.shape) - 1)
        if degrees and max(-first[1], last[1]) >= 90:
            raise InputError("A grid in degrees must lie between the poles. Crop or reproject it.")
        self._degrees, self._unit = degrees, unit
        self.coordinate_aliases = _MAP_AXES if values.ndim == 2 else ()
        interpolated = self._interpolated(values.double())
        self._spline = GridSpline(interpolated.numpy(), first, steps)
        cell = steps * (math.radians(_EQUATORIAL_RADIUS) if degrees else unit)
        self.detail = _cells_of_detail(interpolated, cell if kind == "heights" else None)
        compact = values.float()
        recipe = {
            "kind": kind,
            "values": compact if torch.equal(compact.to(values), values) else values,
            "spacing": steps.tolist(),
            "origin": first.tolist(),
            "degrees": degrees,
            "unit": unit,
        }
        return Domain(torch.stack([first, last], -1)), recipe

    def _interpolated(self, values: Tensor) -> Tensor:
        return values


def _radii(latitude: Tensor) -> tuple[Tensor, Tensor]:
    """The ellipsoid's radii of curvature across and along the meridian."""
    squeeze = 1 - _ECCENTRICITY_SQUARED * latitude.sin().square()
    across = _EQUATORIAL_RADIUS / squeeze.sqrt()
    return across, across * (1 - _ECCENTRICITY_SQUARED) / squeeze


def _earth_centred(x: Tensor, height: Tensor) -> Tensor:
    longitude, latitude = (x * (math.pi / 180)).unbind(-1)
    across = _radii(latitude)[0]
    reach = (across + height) * latitude.cos()
    up = (across * (1 - _ECCENTRICITY_SQUARED) + height) * latitude.sin()
    return torch.stack([reach * longitude.cos(), reach * longitude.sin(), up], -1)


class HeightGrid(_Grid):
    """The surface through a 2-D grid of heights.

    With `degrees`, the axes are longitude and latitude; otherwise one of their units is `unit`
    height units long.
    """

    @exact_derivatives
    def __init__(
        self,
        values: Tensor,
        spacing: ArrayLike,
        origin: ArrayLike,
        degrees: bool = False,
        unit: float = 1.0,
    ) -> None:
        check_grid_shape(tuple(values.shape), (2,))
        domain, recipe = self._lay_out("heights", values, spacing, origin, degrees, unit)
        surface = self._on_earth if degrees else self._on_plane
        super().__init__(domain, surface, recipe=recipe)

    def _on_plane(self, x: Tensor) -> Tensor:
        return torch.cat([x * self._unit, self._spline(x)[..., None]], -1)

    def _on_earth(self, x: Tensor) -> Tensor:
        """Metres east, north and up from the centre of the grid."""
        centre = self.domain.centre.to(x.device)
        longitude, latitude = map(math.radians, self.domain.centre.tolist())
        east = [-math.sin(longitude), math.cos(longitude), 0]
        up = [math.cos(latitude) * east[1], -math.cos(latitude) * east[0], math.sin(latitude)]
        frame = centre.new_tensor(np.array([east, np.cross(up, east), up]))
        position = _earth_centred(x.double(), self._spline(x.double()))
        return ((position - _earth_centred(centre, centre[0] * 0)) @ frame.T).to(x.dtype)

    def immersion_derivatives(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        if self._degrees:
            return super().immersion_derivatives(x, weight)
        _, slope, bend = self._spline.derivatives(x)
        plane = torch.diag_embed(torch.full_like(x, self._unit))
        return torch.cat([plane, slope[..., None, :]], -2), bend * weight[..., 2, None, None]


class SpeedGrid(_Grid):
    """Travel time through a 2-D or 3-D grid of speeds: the metric is δᵢⱼ / speed²."""

    @exact_derivatives
    def __init__(
        self,
        values: Tensor,
        spacing: ArrayLike,
        origin: ArrayLike,
        degrees: bool = False,
        unit: float = 1.0,
    ) -> None:
        check_grid_shape(tuple(values.shape), (2, 3))
        domain, recipe = self._lay_out("speeds", values, spacing, origin, degrees, unit)
        super().__init__(domain, metric=self._travel_metric, recipe=recipe)

    def _interpolated(self, values: Tensor) -> Tensor:
        # The logarithm of 1 / speed², so that no overshoot can make a speed negative.
        return -2 * (values / self._unit).log()

    def _diagonal(self, x: Tensor) -> Tensor:
        slowness = self._spline(x).exp()[..., None]
        if not self._degrees:
            return slowness.expand_as(x)
        latitude = x[..., 1] * (math.pi / 180)
        across, along = _radii(latitude)
        return (
            slowness
            * (torch.stack([across * latitude.cos(), along], -1) * (math.pi / 180)).square()
        )

    def _travel_metric(self, x: Tensor) -> Tensor:
        return torch.diag_embed(self._diagonal(x))

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        return self._diagonal(x) * v

    def metric_derivatives(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        if self._degrees:
            return super().metric_derivatives(x, v)
        logarithm, slope, bend = self._spline.derivatives(x)
        lowered = logarithm.exp()[..., None] * v
        energy = (lowered * v).sum(-1)[..., None, None]
        return (
            lowered[..., None] * slope[..., None, :],
            energy * (bend + slope[..., None] * slope[..., None, :]),
        )


def terrain(*arguments: Any, **options: Any) -> Manifold:
    return Manifold("Terrain", HeightGrid(*arguments, **options))


def speed_model(*arguments: Any, **options: Any) -> Manifold:
    return Manifold("Speed", SpeedGrid(*arguments, **options))
