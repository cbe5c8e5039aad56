"""Where a grid's nodes lie, and which of its coordinates are points."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError, beside
from manifold_eikonal.geometry import ArrayLike, Domain, Nodes, checked_steps, regular_nodes
from manifold_eikonal.graphs import in_three_axes
from manifold_eikonal.spaces.charts import Poles
from manifold_eikonal.spaces.obstacles import FreePoints, Obstacles
from manifold_eikonal.spaces.surfaces import Ellipsoid, Plane, ReferenceSurface

MAX_GRID_NODES = 100_000_000
_MAP_AXES = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("easting", "northing"))


def check_grid_shape(shape: tuple[int, ...], dimensions: tuple[int, ...]) -> None:
    if len(shape) not in dimensions or min(shape) < 2:
        wanted = " or ".join(map(str, dimensions))
        raise InputError(
            f"The grid has shape {shape}; it needs {wanted} axes with at least 2 nodes on each."
        )
    if math.prod(shape) > MAX_GRID_NODES:
        raise InputError(
            f"The grid has {math.prod(shape):,} nodes, and the limit is {MAX_GRID_NODES:,}. "
            "Crop it with window=, or thin it with stride=."
        )


def check_stored_shape(shape: tuple[int, ...], dimensions: tuple[int, ...]) -> None:
    """A file may hold more nodes than a grid can, as only a window of it may be read. A volume may
    be a single layer."""
    if len(shape) == 3 and shape.count(1) == 1 and 3 in dimensions:
        shape = tuple(size + (size == 1) for size in shape)
    if len(shape) not in dimensions or not 2 <= min(shape) <= max(shape) <= MAX_GRID_NODES:
        check_grid_shape(shape, dimensions)


class Grid(Nodes):
    """Nodes at `origin + i * spacing`, of which the `blocked` ones block their cells.

    With an `ellipsoid`, which holds the arguments of `Ellipsoid`, they lie on a planet. On a plane
    a coordinate is `unit` lengths long. Axis 0 may be `periodic`. `cell` `(dim,)` holds the lengths
    of a central cell's sides.
    """

    def __init__(
        self,
        blocked: Array,
        spacing: ArrayLike,
        origin: ArrayLike,
        *,
        unit: Any,
        ellipsoid: dict[str, Any] | None,
        periodic: bool,
        axis_names: Sequence[str] | None,
        georeference: dict[str, Any] | None,
        storage: dict[str, Any] | None,
    ) -> None:
        self.blocked, self.georeference, self.storage = blocked, georeference, storage
        own_names = [] if axis_names is None else [tuple(axis_names)]
        self.coordinate_aliases = (*own_names, *(_MAP_AXES if blocked.ndim == 2 else ()))
        self.spacing, self.origin = steps, first = checked_steps(spacing, origin, blocked.ndim)
        cells = steps.new_tensor(blocked.shape) - 1
        cells[0] += periodic
        self.domain = domain = Domain(
            torch.stack([first, first + steps * cells], -1), [0] * periodic
        )
        self.reference: ReferenceSurface = (
            Ellipsoid(domain, **ellipsoid) if ellipsoid else Plane(unit, blocked.ndim)
        )
        turn = self.reference.turn
        if turn and domain.bounds[1].abs().max() > turn / 4 * (1 + 1e-9):
            raise InputError("A grid in degrees must lie between the poles. Crop or reproject it.")
        self.obstacles = None
        if blocked.any():
            self.obstacles = Obstacles(blocked, first - steps / 2, steps, domain)
        self.cell = (self.reference.metric(domain.centre).diagonal().sqrt() * steps).numpy()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blocked.shape

    def points(self) -> Tensor:
        return regular_nodes(self.origin, self.spacing, self.shape)

    def in_nodes(self, x: Array) -> Array:
        """`(n, 3)` places for the compiled loops, of points `(n, dim)`."""
        return in_three_axes((x - self.origin.numpy()) / self.spacing.numpy())


class GridPoints(FreePoints):
    """A longitude may be given in any range, such as 0 to 360 for a grid from -180 to 180."""

    def __init__(self, grid: Grid, poles: Poles) -> None:
        super().__init__(grid.domain, grid.obstacles, poles)
        self._turn = grid.reference.turn

    def _in_own_range(self, values: ArrayLike, name: str) -> Tensor:
        return self.turned(self.domain.coordinates(values, name))

    def turned(self, x: Tensor) -> Tensor:
        domain = self.domain
        if self._turn is None or domain.periodic:
            return x
        turns = ((x.detach()[..., :1] - beside(domain.centre, x)[0]) / self._turn).round()
        turned = x - turns * beside((self._turn, 0, 0)[: domain.dim], x)
        return torch.where(domain.outside(turned)[..., None], x, turned)

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        return super().checked(self._in_own_range(values, name), name)

    def project(self, x: Tensor) -> Tensor:
        return super().project(self.turned(x))

    def admits(self, x: Tensor) -> Tensor:
        return super().admits(self._in_own_range(x, "x"))

    def evaluable(self, values: ArrayLike, name: str) -> Tensor:
        return super().evaluable(self._in_own_range(values, name), name)
