"""What the geometries of all grids share: fitting the interpolants, and measuring lines."""

import copy
from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from manifold_eikonal._core import Array, built_once
from manifold_eikonal.geometry import Domain, SmoothGeometry
from manifold_eikonal.spaces.grids._grid import Grid
from manifold_eikonal.spaces.grids.geometries._interpolant import Interpolant
from manifold_eikonal.spaces.grids.geometries._lines import measure_lines
from manifold_eikonal.spaces.grids.geometries._medium import SYMMETRIC, Medium
from manifold_eikonal.spaces.surfaces import Plane


def _resolution_of(values: Tensor, cell: Tensor | None) -> int:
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


def filled_from_nearest(values: Array, blocked: Array) -> Array:
    if not blocked.any():
        return values
    nearest = ndimage.distance_transform_edt(blocked, return_distances=False, return_indices=True)
    filled: Array = values[tuple(nearest)]
    return filled


class GridGeometry(SmoothGeometry):
    """Interpolates `values` between the nodes of a `grid`.

    The interpolation is linear near the nodes that are `sharp`, which holds a bit for each. They
    are found from the values unless they are given, as a stored grid's are. A coarser graph must
    not pass over the nodes in `features`.
    """

    # The manifold's name, its kind in a spec, and the numbers of axes that it may have.
    name: ClassVar[str]
    kind: ClassVar[str]
    dimensions: ClassVar[tuple[int, ...]]
    is_height: ClassVar[bool] = False
    is_tensor: ClassVar[bool] = False
    # How many axes one node's value has.
    value_axes: ClassVar[int] = 0
    is_creased: ClassVar[bool] = False
    # How many times as long a step can usually be in one direction as in another.
    anisotropy = 1.0
    # Whether heights rise so steeply somewhere that a path there runs nearly along the contours.
    has_cliffs = False
    # Whether too much sharp detail for a graph is refused only once paths are asked for.
    is_for_maps: ClassVar[bool] = False
    # A graph for routes has at least about so many nodes.
    fewest_nodes = 5000
    # Whether the cost has flat sides, so that a path gains a little from each of very many bends.
    has_switchbacks = False

    def __init__(self, grid: Grid, values: Tensor, sharp: Tensor | None) -> None:
        self.grid, self.reference = grid, grid.reference
        values_everywhere = filled_from_nearest(values.double().numpy(), grid.blocked)
        forms = self._forms(values_everywhere)
        found = self._sharp(values_everywhere, [smooth for smooth, _ in forms])
        self.sharp = torch.from_numpy(np.packbits(found)) if sharp is None else sharp
        linear_near = np.unpackbits(self.sharp.numpy(), count=found.size).view(bool)
        self.interpolants = [
            Interpolant(
                smooth,
                linear,
                sharp=linear_near.reshape(found.shape),
                blocked=grid.blocked,
                origin=grid.origin,
                spacing=grid.spacing,
                wraps=bool(grid.domain.periodic),
                creased=self.is_creased,
            )
            for smooth, linear in forms
        ]
        self._is_smooth = self._interpolant.is_spline and not found.any()

        profile = self._profile(forms[0][0])
        self.features = self._features(profile, found) & ~grid.blocked
        if grid.obstacles is not None:
            self.features |= grid.blocked & ndimage.maximum_filter(~grid.blocked, 3, mode="wrap")
        super().__init__(
            grid.domain,
            immersion=self._function if self.is_height else None,
            metric=None if self.is_height else self._function,
            resolution=_resolution_of(
                torch.from_numpy(profile), torch.from_numpy(grid.cell) if self.is_height else None
            ),
        )

    @property
    def _interpolant(self) -> Interpolant:
        return self.interpolants[0]

    @property
    def is_smooth(self) -> bool:
        return self._is_smooth

    @property
    def is_stretched(self) -> bool:
        """Whether straight lines between nodes must be long to offer the directions needed."""
        return self.has_cliffs or (self.is_tensor and self.anisotropy > 2)

    @abstractmethod
    def _function(self, x: Tensor) -> Tensor:
        """The immersion or the metric."""

    @abstractmethod
    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        """For each part of a value: what the spline passes through, and what is linear at a
        contrast."""

    @abstractmethod
    def form_slopes(self, values: Array, nodes: Array) -> list[tuple[Array, Array]]:
        """The derivatives `(nodes, entries)` of `_forms` in the values of some flat `nodes`."""

    @abstractmethod
    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        """The nodes beside which a spline would overshoot."""

    def _profile(self, first_form: Array) -> Array:
        """The values by which the grid's resolution and features are judged."""
        return first_form

    def _features(self, profile: Array, sharp: Array) -> Array:
        return sharp

    @property
    def _has_closed_forms(self) -> bool:
        return self._interpolant.is_spline and isinstance(self.reference, Plane)

    def with_interpolants(self, interpolants: list[Interpolant]) -> Self:
        """A twin that reads other tables."""
        twin = copy.copy(self)
        twin.read_from(interpolants)
        return twin

    def read_from(self, interpolants: list[Interpolant]) -> None:
        self.interpolants, self.function = interpolants, self._function
        self.given_metric = None if self.is_height else self.function

    def _reference_table(self) -> Array:
        """`Medium.reference_metric`. A plane needs one entry."""
        x, spacing = self.domain.low[None, None], self.grid.spacing
        if self.reference.curvature:
            x = pad(Domain(self.domain.bounds[:2]).lattice(257), (0, self.dim - 2))
        g = (self.reference.metric(x) * spacing * spacing[:, None]).numpy()
        shear = g[..., :2, -1] * (self.dim == 3)
        return np.dstack([g[..., 0, 0], g[..., 0, 1], g[..., 1, 1], g[..., -1, -1], shear])

    @built_once
    def medium(self) -> Medium:
        return self._as_medium()

    def _as_medium(self) -> Medium:
        def stacked(tables: list[Tensor]) -> Array:
            table = torch.cat(tables) if len(tables) > 1 else tables[0]
            return table.reshape(*table.shape, *[1] * (3 - self.dim)).numpy()

        grid, sink = self.grid, self.reference.sink
        x_last, y_last, z_last = [*(self.domain.width / grid.spacing).round().tolist(), 0.0][:3]
        return Medium(
            coefficients=stacked([part.spline.table.cpu for part in self.interpolants]),
            nodes=stacked([part.nodes.cpu for part in self.interpolants]),
            flags=stacked([self._interpolant.flags.cpu]),
            blocked=np.zeros((0, 0, 0), bool) if grid.obstacles is None else grid.obstacles.volume,
            reference_metric=self._reference_table(),
            last=(x_last, y_last, z_last),
            curvature=float(self.reference.curvature),
            lift=float(self.reference.curvature) * (self.value_axes == 0),
            shrinking=(1 - sink * float(grid.origin[-1]), sink * float(grid.spacing[-1])),
            period=grid.shape[0] if self.domain.periodic else 0,
            is_height=self.is_height,
            is_creased=self._interpolant.is_creased,
            parts=len(self.interpolants),
            law=SYMMETRIC,
            paces=np.zeros((0, 0, 0)),
            frictions=(0.0, 1.0),
            grade_step=1.0,
        )

    def line_lengths(self, start: Array, stop: Array) -> Array:
        """`(n,)`, of the straight lines between points `(n, dim)`; inf through an obstacle."""
        lengths = np.empty((2, len(start)))
        measure_lines(self.medium, self.grid.in_nodes(start), self.grid.in_nodes(stop), lengths)
        onward: Array = lengths[0]
        return onward
