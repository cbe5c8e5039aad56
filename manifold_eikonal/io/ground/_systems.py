"""What a coordinate reference system says about lengths on the ground."""

import math
from typing import Any

import numpy as np
import torch

from manifold_eikonal._core import Array, InputError, built_once

# A projection whose scale varies less over the grid is taken as flat, which is far quicker.
_EVEN_SCALE = 3e-4
_NORMALS = 65


class System:
    """Anything that pyproj takes as a CRS.

    `unit` is the size of its x and y, in metres, or in radians if they are `angular`. `vertical`
    is the name and the metres upward of its unit of height, if it has one.
    """

    def __init__(self, given: Any) -> None:
        import pyproj

        try:
            # pyproj's subclasses, which CF's parameters give, cannot make copies of themselves.
            whole = pyproj.CRS(given.to_wkt() if isinstance(given, pyproj.CRS) else given)
            flat = whole.sub_crs_list[0] if whole.is_compound else whole
            self.crs = (flat.source_crs or flat if flat.is_bound else flat).to_2d()
            axis, self.name = self.crs.axis_info[0], whole.name
        except (pyproj.exceptions.CRSError, IndexError) as error:
            raise InputError(
                f"The coordinate system is not understood: {str(error)[:300]}. Give one with crs=, "
                "such as crs='EPSG:32633'."
            ) from None
        self.unit_name, self.unit = axis.unit_name, axis.unit_conversion_factor
        self.angular = self.crs.is_geographic or self.unit_name.lower() in ("degree", "grad")
        signs = {"up": 1, "down": -1}
        heights = [axis for axis in whole.axis_info if axis.direction in signs]
        self.vertical = next(
            ((a.unit_name, a.unit_conversion_factor * signs[a.direction]) for a in heights), None
        )
        if code := whole.to_authority(min_confidence=100):
            self.name += f" ({':'.join(code)})"

    @property
    def turn(self) -> float | None:
        return round(math.tau / self.unit, 9) if self.angular else None

    @property
    def body(self) -> dict[str, Any]:
        shape = self.crs.ellipsoid
        if shape is None:
            raise InputError(f"{self.name} names no ellipsoid. Give a full one with crs=.")
        squeeze = 1 - (shape.semi_minor_metre / shape.semi_major_metre) ** 2
        return {"radius": shape.semi_major_metre, "eccentricity_squared": squeeze}

    @built_once
    def _inverse(self) -> Any:
        """What turns projected coordinates into degrees."""
        import pyproj

        try:
            globe = pyproj.crs.GeographicCRS(datum=self.crs.geodetic_crs.datum)  # type: ignore[union-attr]
            return pyproj.Transformer.from_crs(self.crs, globe, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"{self.name} cannot be inverted ({error}). Give another crs=."
            ) from None

    def _angles(self, x: Array) -> tuple[Array, Array]:
        """The longitudes and latitudes `(...)`, in degrees, of projected points `(..., 2)`."""
        angles: tuple[Array, Array] = self._inverse.transform(x[..., 0], x[..., 1])
        return angles

    def _normals(self, x: Array) -> Array:
        longitude, latitude = np.radians(self._angles(x))
        if not np.isfinite([longitude, latitude]).all():
            raise InputError(
                f"Part of the grid lies beyond the world of {self.name}. Crop it with window=, or "
                "correct crs=."
            )
        ring = np.cos(latitude)
        return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)

    def _metric(self, x: Array) -> Array:
        """`(..., 2, 2)` on the ground, by central differences."""
        radius, squeeze = self.body.values()
        step = 1e-6 * (1 if self.angular else radius) / self.unit
        normals = self._normals(x[..., None, None, :] + step * np.stack([np.eye(2), -np.eye(2)]))
        places = (
            normals * [1, 1, 1 - squeeze] * radius / np.sqrt(1 - squeeze * normals[..., 2:] ** 2)
        )
        frame = (places[..., 0, :, :] - places[..., 1, :, :]) / (2 * step)
        metric: Array = frame @ frame.swapaxes(-1, -2)
        return metric

    def east_angles(self, x: Array) -> Array:
        """As `Frame.east_angles`, for points in the system's own unit."""
        step = [1e-6 * (1 if self.angular else self.body["radius"]) / self.unit, 0]
        heading = self._normals(x + step) - self._normals(x - step)
        up, longitude = self._normals(x), np.radians(self._angles(x)[0])
        east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], -1)
        # A turn of the normal is a shorter way northwards than eastwards, by this share.
        squeeze = self.body["eccentricity_squared"]
        share = (1 - squeeze) / (1 - squeeze * up[..., 2] ** 2)
        angles: Array = np.arctan2(
            share * (heading * np.cross(up, east)).sum(-1), (heading * east).sum(-1)
        )
        return angles

    def circles_the_world(self, box: Array) -> bool:
        """Whether the left and right sides of a projected box `(2, 2)` are one meridian."""
        x = _lattice(box, 3)
        longitude, latitude = self._angles(x)
        with np.errstate(invalid="ignore"):
            halves = np.diff(longitude, axis=0) % 360
            return bool(np.abs(halves - 180).max() < 0.01 and np.ptp(latitude, axis=0).max() < 1e-6)

    def plane(self, box: Array, factor: float = 1.0) -> tuple[Array, float]:
        """For a box `(2, 2)`, whose coordinates are `factor` of the system's units: the matrix that
        gives metres at its centre, and the share by which that is off elsewhere."""
        inner = box.mean(1, keepdims=True) + 0.99 * (box - box.mean(1, keepdims=True))
        metric = self._metric(_lattice(inner * factor, 5)) * factor**2
        if not np.linalg.eigvalsh(metric).min() > 0:
            raise InputError(f"{self.name} is degenerate here. Crop the input, or correct its CRS.")
        matrix = np.linalg.cholesky(metric[2, 2]).T
        inverse = np.linalg.inv(matrix)
        scales = np.sqrt(np.linalg.eigvalsh(inverse.T @ metric @ inverse))
        return matrix, float(np.abs(scales - 1).max())

    def ground(self, box: Array, factor: float) -> tuple[Array, dict[str, Any] | None]:
        """The matrix of `plane` for a projected box, and an ellipsoid if that is not enough."""
        matrix, error = self.plane(box, factor)
        if error <= _EVEN_SCALE:
            return matrix, None
        normals = torch.from_numpy(self._normals(_lattice(box * factor, _NORMALS)))
        return matrix, {**self.body, "turn": None, "normals": normals}


def _lattice(box: Array, count: int) -> Array:
    ticks = [np.linspace(low, high, count) for low, high in box]
    return np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
