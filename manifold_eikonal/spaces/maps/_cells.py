"""Where a map's cells lie, and which of its coordinates are points."""

from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError, beside
from manifold_eikonal.geometry import (
    ArrayLike,
    Domain,
    Nodes,
    SmoothGeometry,
    checked_steps,
    identity_matrix,
    per_axis,
    regular_nodes,
)
from manifold_eikonal.spaces.obstacles import FreePoints, Obstacles, TurnedObstacles

MAX_MAP_CELLS = 2**26


def check_map_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"The map has shape {shape}; it needs two axes of at least one cell each.")
    if shape[0] * shape[1] > MAX_MAP_CELLS:
        raise InputError(
            f"The map has {shape[0] * shape[1]:,} cells, and the limit is {MAX_MAP_CELLS:,}. "
            "Crop it or resample it."
        )


class Cells(Nodes):
    """Cell (i, j) of `blocked` spans `origin + (i, j) * spacing` to one spacing on.

    The cells are then turned by `yaw` about the origin. A step along their sides is `unit` long,
    so that those measure `sides` `(2,)`. The nodes are the cells' centres.
    """

    coordinate_aliases = (("easting", "northing"),)

    def __init__(
        self,
        blocked: Array,
        spacing: ArrayLike,
        origin: ArrayLike,
        *,
        yaw: float,
        unit: ArrayLike,
        georeference: dict[str, Any] | None,
        storage: dict[str, Any] | None,
    ) -> None:
        check_map_shape(blocked.shape)
        self.georeference, self.storage = georeference, storage
        self.spacing, self.origin = checked_steps(spacing, origin, dim=2)
        self.unit = per_axis(unit, dim=2, name="unit", default=1.0)
        self.sides = (self.spacing * self.unit).numpy()
        far = self.origin + self.spacing * self.origin.new_tensor(blocked.shape)
        domain = Domain(torch.stack([self.origin, far], -1))
        self.obstacles: Obstacles
        if yaw:
            self.obstacles = TurnedObstacles(blocked, self.spacing, domain, yaw)
            corners = self.obstacles.turned(domain.lattice(2)).flatten(0, 1)
            domain = Domain(torch.stack(corners.aminmax(dim=0), -1))
        else:
            self.obstacles = Obstacles(blocked, self.origin, self.spacing, domain)
        is_plain = bool((self.unit == 1).all())
        self.geometry = SmoothGeometry(
            domain,
            immersion=torch.clone if is_plain else self._in_lengths,
            metric=identity_matrix if is_plain else None,
            resolution=max(blocked.shape),
        )

    def _in_lengths(self, x: Tensor) -> Tensor:
        along = self.obstacles.unturned(x.double()) - beside(self.origin, x.device)
        return (along * beside(self.unit, x.device)).to(x.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.obstacles.blocked.shape

    def points(self) -> Tensor:
        first = self.origin + self.spacing / 2
        return self.obstacles.turned(regular_nodes(first, self.spacing, self.shape))

    def points_at(self, places: Array) -> Array:
        """The coordinates of `places` `(n, 2)`, which are in cells."""
        return self.obstacles.turned(torch.from_numpy(places) * self.spacing + self.origin).numpy()

    def line_lengths(self, start: Array, stop: Array) -> Array:
        first, second = (self.geometry.function(torch.from_numpy(x)) for x in (start, stop))
        return (second - first).norm(dim=-1).numpy()


class MapPoints(FreePoints):
    obstacles: Obstacles

    def fault(self, point: Tensor) -> str:
        cells = self.obstacles.in_cells(point.detach().cpu().double().numpy()[None])[0, :2]
        beside = (cells < 0).any() or (cells > self.obstacles.blocked.shape).any()
        if beside and not self.domain.outside(point):
            return "is beside the map"
        return super().fault(point)
