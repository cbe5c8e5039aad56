"""The reference surface that a grid's coordinates lie on: a plane, or an ellipsoid."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import beside
from manifold_eikonal.geometry import Domain, dot, jacobian
from manifold_eikonal.spaces.surfaces._spline import GridSpline

WGS84 = {"radius": 6378137.0, "eccentricity_squared": 6.69437999014e-3}


class Plane:
    """A flat surface, where a step is `unit` (a number or a matrix) times its coordinates."""

    curvature = sink = 0.0
    turn = None

    def __init__(self, unit: Any, dim: int) -> None:
        given = torch.tensor(unit, dtype=torch.float64, device="cpu")
        self.matrix = given if given.ndim else torch.diag(given.expand(dim))

    def surface(self, x: Tensor, height: Tensor) -> Tensor:
        return torch.cat([x @ beside(self.matrix, x).T, height[..., None]], -1)

    def metric(self, x: Tensor) -> Tensor:
        return (
            (beside(self.matrix, x.device).T @ beside(self.matrix, x.device))
            .to(x.dtype)
            .expand(*x.shape, x.shape[-1])
        )


class Ellipsoid:
    """A planet. The coordinates are longitude and latitude, of which `turn` make a circle.

    For a map projection, `normals` `(m, m, 3)` give its normal over the box instead.
    A third coordinate is `depth` metres down for each of its units.
    """

    def __init__(
        self,
        domain: Domain,
        radius: float,
        eccentricity_squared: float,
        turn: float | None = 360.0,
        normals: Tensor | None = None,
        depth: float = 0.0,
    ) -> None:
        self._radius, self._squeeze, self.turn = radius, eccentricity_squared, turn
        self.curvature, self._depth, self.sink = 1 / radius, depth, depth / radius
        self._splines = None
        if normals is not None:
            step = domain.width[:2] / (len(normals) - 1)
            self._splines = [
                GridSpline(n.numpy(), domain.low[:2], step) for n in normals.unbind(-1)
            ]
        up = self._normal(domain.centre)
        longitude = math.atan2(float(up[1]), float(up[0]))
        east = [-math.sin(longitude), math.cos(longitude), 0]
        self._frame = up.new_tensor(np.array([east, np.cross(up.numpy(), east), up.numpy()]))
        self._centre = self._position(up, up[0] * 0)

    def _normal(self, x: Tensor) -> Tensor:
        if self._splines is not None:
            normal = torch.stack([spline(x[..., :2]) for spline in self._splines], -1)
            return normal / dot(normal, normal).sqrt()[..., None]
        assert self.turn is not None
        longitude, latitude = (x[..., :2] * (2 * math.pi / self.turn)).unbind(-1)
        ring = latitude.cos()
        return torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], -1)

    def _position(self, normal: Tensor, height: Tensor) -> Tensor:
        across = self._radius / (1 - self._squeeze * normal[..., 2:].square()).sqrt()
        return normal * (across * beside((1, 1, 1 - self._squeeze), normal) + height[..., None])

    def surface(self, x: Tensor, height: Tensor) -> Tensor:
        """Metres east, north and up from the centre of the grid."""
        position = self._position(self._normal(x.double()), height.double())
        return ((position - beside(self._centre, x.device)) @ beside(self._frame, x.device).T).to(
            x.dtype
        )

    def metric(self, x: Tensor) -> Tensor:
        if self.turn is None:
            frame = jacobian(lambda at: self.surface(at, -self._depth * at[..., -1]), x)
            return frame.mT @ frame
        angle = 2 * math.pi / self.turn
        squeeze = 1 - self._squeeze * (x[..., 1] * angle).sin().square()
        across = self._radius / squeeze.sqrt()
        down = x[..., -1] * self._depth
        sides = [
            (across - down) * (x[..., 1] * angle).cos() * angle,
            (across * (1 - self._squeeze) / squeeze - down) * angle,
            torch.full_like(down, self._depth),
        ]
        return torch.diag_embed(torch.stack(sides[: x.shape[-1]], -1).square())


ReferenceSurface = Plane | Ellipsoid
