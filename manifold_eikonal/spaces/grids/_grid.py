"""What grids of heights and of speeds share: the box, the stored form and the solver."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from manifold_eikonal._core import Array, InputError, built_once, exact_derivatives, in_threads
from manifold_eikonal.geodesics import Effort, from_polylines, shortest_of
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Domain,
    Geodesics,
    Probe,
    Sampler,
    checked_steps,
    regular_nodes,
)
from manifold_eikonal.graphs import (
    Lattice,
    Layout,
    Nearest,
    Polylines,
    Routes,
    Sources,
    in_three_axes,
    starts_of,
)
from manifold_eikonal.spaces.charts import Pole
from manifold_eikonal.spaces.grids._interpolant import Interpolant
from manifold_eikonal.spaces.grids._lines import Medium, measure_lines
from manifold_eikonal.spaces.grids._marching import marched
from manifold_eikonal.spaces.grids._reference import WGS84, Ellipsoid, Plane, ReferenceSurface
from manifold_eikonal.spaces.grids._routing import (
    Blueprint,
    blueprint,
    fine_directions,
    grid_lattice,
    grid_layout,
    subdivision,
)
from manifold_eikonal.spaces.grids._tightening import tightened
from manifold_eikonal.spaces.obstacles import Obstacles, Walled

MAX_GRID_NODES = 100_000_000
_MAP_AXES = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("easting", "northing"))
# Tightening converges slowly, and a grid with sharp contrasts is not this exact itself.
_TIGHTEST = 1e-5
# For a distance map, the cells of a small grid are cut to about so many nodes.
_MAP_NODES, _MARCHED_NODES = 25_000, 300_000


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
    """A file may hold more nodes than a grid can, as only a window of it may be read."""
    if len(shape) not in dimensions or not 2 <= min(shape) <= max(shape) <= MAX_GRID_NODES:
        check_grid_shape(shape, dimensions)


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


class Grid(Walled):
    """`values` at the nodes `origin + i * spacing`. A NaN blocks its node's cell.

    With `degrees` the axes are longitude and latitude on WGS 84, and an `ellipsoid` holds the
    arguments of any other curved ground. On flat ground a coordinate is `unit` lengths long. Axis 0
    may be `periodic`. Unless `limited`, the spline is used throughout, as format 1 did.
    """

    kind: ClassVar[str]
    dimensions: ClassVar[tuple[int, ...]]
    # How many axes of `values` belong to each node.
    _node_axes: ClassVar[int] = 0
    _is_creased: ClassVar[bool] = False

    @exact_derivatives
    def __init__(
        self,
        values: Tensor,
        spacing: ArrayLike,
        origin: ArrayLike,
        degrees: bool = False,
        unit: Any = 1.0,
        limited: bool = False,
        ellipsoid: dict[str, Any] | None = None,
        periodic: bool = False,
        facts: dict[str, Any] | None = None,
        georeference: dict[str, Any] | None = None,
        storage: dict[str, Any] | None = None,
    ) -> None:
        self._shape = tuple(values.shape[: values.ndim - self._node_axes])
        dim, self.storage = len(self._shape), storage
        check_grid_shape(self._shape, self.dimensions)
        self._spacing, self._origin = steps, first = checked_steps(spacing, origin, dim)
        cells = steps.new_tensor(self._shape) - 1
        cells[0] += periodic
        domain = Domain(torch.stack([first, first + steps * cells], -1), [0] * periodic)
        shape = ellipsoid or (WGS84 if degrees else None)
        self.reference: ReferenceSurface = Ellipsoid(domain, **shape) if shape else Plane(unit, dim)
        if self.reference.turn and domain.bounds[1].abs().max() > self.reference.turn / 4 * (
            1 + 1e-9
        ):
            raise InputError("A grid in degrees must lie between the poles. Crop or reproject it.")
        blocked = values.isnan().reshape(*self._shape, -1).any(-1).numpy()
        if blocked.any():
            self.obstacles = Obstacles(blocked, first - steps / 2, steps, domain)
        cell = self.reference.metric(domain.centre).diagonal().sqrt() * steps
        self._cell = cell.numpy()
        smooth, sharp = self._fit(
            filled_from_nearest(values.double().numpy(), blocked), blocked, limited, periodic
        )
        self.resolution = _resolution_of(
            torch.from_numpy(smooth), cell if self.kind == "heights" else None
        )
        features = self._features(smooth, sharp) & ~blocked
        if blocked.any():
            features |= blocked & ndimage.maximum_filter(~blocked, 3, mode="wrap")
        self._design = blueprint(
            features, self._cell, domain.wraps.numpy(), bool(blocked.any()), limited
        )
        self._by_newton = self._interpolant.is_spline and not sharp.any()
        own = [tuple(facts["axes"])] if facts and "axes" in facts else []
        self.coordinate_aliases = (*own, *(_MAP_AXES if dim == 2 else ()))
        self.georeference = georeference
        self.facts = {
            **(facts or {}),
            "nodes": list(self._shape),
            "blocked": float(blocked.mean()),
        }
        compact = values.float()
        exact = bool(((compact.to(values) == values) | values.isnan()).all())
        spec = {
            "kind": self.kind,
            "values": compact if exact else values,
            "spacing": steps.tolist(),
            "origin": first.tolist(),
            "degrees": degrees,
            "unit": unit,
            "limited": limited,
            "ellipsoid": ellipsoid,
            "periodic": periodic,
            "facts": facts,
            "georeference": georeference,
            "storage": storage,
        }
        functions = (self._function, None) if self.kind == "heights" else (None, self._function)
        super().__init__(domain, functions[0], functions[1], spec=spec)

    @abstractmethod
    def _function(self, x: Tensor) -> Tensor:
        """The immersion or the metric."""

    @abstractmethod
    def _forms(self, values: Array) -> list[tuple[Array, Array]]:
        """For each part of a value: what the spline passes through, and what is linear at a
        contrast. The first shows the grid's detail."""

    @abstractmethod
    def _sharp(self, values: Array, smooth: list[Array]) -> Array:
        """The nodes beside which a spline would overshoot."""

    def _fit(
        self, values: Array, blocked: Array, limited: bool, wraps: bool
    ) -> tuple[Array, Array]:
        """Make the interpolants. Returns the first smooth form, and the sharp nodes."""
        forms = self._forms(values)
        sharp = self._sharp(values, [smooth for smooth, _ in forms])
        placing = blocked, self._origin, self._spacing, wraps, self._is_creased
        self._interpolants = [
            Interpolant(smooth, linear, sharp & limited, *placing) for smooth, linear in forms
        ]
        self._interpolant = self._interpolants[0]
        return forms[0][0], sharp

    def _features(self, smooth: Array, sharp: Array) -> Array:
        """The nodes that a coarser graph must not pass over."""
        return sharp

    @property
    def _has_closed_forms(self) -> bool:
        return self._interpolant.is_spline and isinstance(self.reference, Plane)

    def _in_convention(self, values: ArrayLike, name: str) -> Tensor:
        """Coordinates whose longitude is turned into the grid's own range."""
        x, turn = self.domain.coordinates(values, name), self.reference.turn
        if turn is None or self.periodic:
            return x
        turns = ((x.detach()[..., :1] - float(self.domain.centre[0])) / turn).round()
        turned = x - turns * x.new_tensor([turn, 0, 0][: self.dim])
        return torch.where(self.domain.outside(turned)[..., None], x, turned)

    def nodes(self) -> Tensor:
        return regular_nodes(self._origin, self._spacing, self._shape)

    @property
    def node_shape(self) -> tuple[int, ...]:
        return self._shape

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        if self.dim == 3 or self._design.stride > 1:
            # The graph has too few directions there, or too few nodes.
            return self._marched(sources, targets)
        lattice = self._map_lattice
        if targets is not None:
            return lattice.nearest(sources, targets)
        first, second = np.rint(self._spacing.numpy() / lattice.layout.step).astype(int)
        return lattice.nearest_to_nodes(sources).take(lattice.numbers[::first, ::second].ravel())

    def _marched(self, sources: Sources, targets: Array | None) -> Nearest:
        obstacles, corners = self.obstacles, None
        factors = subdivision(self._shape, self._cell, _MARCHED_NODES, obstacles is not None)
        layout = self._layout_of({"factors": factors, "stride": 1, "fine": None})
        if obstacles is not None and self.dim == 2:
            corners = obstacles.convex_corners()[0] - 0.5
        starts = sources._replace(points=self._in_nodes(sources.points))
        ends = None if targets is None else self._in_nodes(targets)
        return marched(self._medium, layout, factors, corners, starts, ends)

    @built_once
    def _map_lattice(self) -> Lattice:
        """Rays bend within the cells of a contrast, and no solver shortens a map's routes."""
        layout = self._route_layout if self._by_newton else self.hub_layout(_MAP_NODES)
        own = layout is self._route_layout
        return self._lattice if own else self._lattice_of(self._layout_of(layout))

    def points(self, values: ArrayLike, name: str) -> Tensor:
        return super().points(self._in_convention(values, name), name)

    def admits(self, x: Tensor) -> Tensor:
        return super().admits(self._in_convention(x, "x"))

    def arguments(self, values: ArrayLike, name: str) -> Tensor:
        return super().arguments(self._in_convention(values, name), name)

    @built_once
    def _medium(self) -> Medium:
        interpolant, obstacles, dim = self._interpolant, self.obstacles, self.dim

        def solid(table: Tensor) -> Array:
            return table.reshape(*table.shape, *[1] * (3 - dim)).numpy()

        def joined(tables: list[Tensor]) -> Array:
            return solid(torch.cat(tables) if len(tables) > 1 else tables[0])

        x, sink = self.domain.low[None, None], self.reference.sink
        if self.reference.curvature:
            x = pad(Domain(self.domain.bounds[:2]).lattice(257), (0, dim - 2))
        g = (self.reference.metric(x) * self._spacing * self._spacing[:, None]).numpy()
        ground = np.stack([g[..., 0, 0], g[..., 0, 1], g[..., 1, 1], g[..., -1, -1]], -1)
        x_last, y_last, z_last = [*(self.domain.width / self._spacing).round().tolist(), 0.0][:3]
        return Medium(
            joined([part.spline.table.cpu for part in self._interpolants]),
            joined([part.nodes.cpu for part in self._interpolants]),
            solid(interpolant.flags.cpu),
            np.zeros((0, 0, 0), bool) if obstacles is None else obstacles.volume,
            ground,
            (x_last, y_last, z_last),
            float(self.reference.curvature),
            (1 - sink * float(self._origin[-1]), sink * float(self._spacing[-1])),
            self._shape[0] if self.periodic else 0,
            self.has_immersion,
            interpolant.is_creased,
            len(self._interpolants),
        )

    @built_once
    def _route_layout(self) -> dict[str, Any]:
        fine = self._design.fine
        return {**self._design._asdict(), "fine": None if fine is None else torch.from_numpy(fine)}

    @property
    def _is_smooth(self) -> bool:
        return self._by_newton

    def _table_lattice(self, nodes: int) -> dict[str, Any]:
        factors = subdivision(self._shape, self._cell, nodes, self.obstacles is not None)
        own = self._route_layout
        if self.dim == 3 and own["stride"] > 1 and math.prod(self._shape) <= 1.25 * nodes:
            # A routing graph that is thinned has few directions, which would spoil the table.
            return {"factors": factors, "stride": 1, "fine": None}
        finer = math.prod(factors) > math.prod(own["factors"]) and own["stride"] == 1
        return {**own, "factors": factors} if finer else own

    def _layout_of(self, layout: dict[str, Any]) -> Layout:
        wraps, fine = self.domain.wraps.numpy(), layout["fine"]
        design = Blueprint(
            layout["factors"], layout["stride"], None if fine is None else fine.numpy()
        )
        own = Layout(self._origin.numpy(), self._spacing.numpy(), self._shape, wraps)
        return grid_layout(own, design, self.obstacles)

    def _lattice_of(self, layout: Layout) -> Lattice:
        factor = np.rint(self._spacing.numpy() / layout.step)
        return grid_lattice(self._medium, layout, factor, self.obstacles)

    def close_radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        if self._by_newton:
            return super().close_radius(draw, generator, tolerance)
        # Any longer, and a step could pass over a contrast unseen.
        return float((self._spacing / self.yardstick).min())

    @property
    def _graph_error(self) -> float:
        _, stride, fine = self._design
        few = fine is not None and fine_directions(fine, stride) < 16 * (self.dim - 1)
        # Only in two dimensions are the obstacles' corners nodes.
        cornered = self.dim == 3 and self.obstacles is not None
        return super()._graph_error + 0.1 * few + 0.2 * cornered

    def _routes(self, p: Tensor, q: Tensor) -> Routes:
        return self._lattice.routes(
            p.cpu().numpy(), q.cpu().numpy(), self.joined(p, q).cpu().numpy()
        )

    def _in_nodes(self, x: Array) -> Array:
        return in_three_axes((x - self._origin.numpy()) / self._spacing.numpy())

    def _measure(self, start: Array, stop: Array) -> Array:
        lengths, a, b = np.empty(len(start)), self._in_nodes(start), self._in_nodes(stop)
        measure_lines(self._medium, a, b, lengths)
        return lengths

    def _tighten(
        self, routes: list[Array], reachable: Array, tolerance: float, segments: int
    ) -> Geodesics:
        medium, tolerance = self._medium, max(tolerance, _TIGHTEST)
        step = self._design.stride / min(self._design.factors)

        def one(route: Array) -> tuple[Array, float]:
            found, error = tightened(medium, self._in_nodes(route), step, tolerance)
            line = found[:, : self.dim] * self._spacing.numpy() + self._origin.numpy()
            line[[0, -1]] = route[[0, -1]]
            return line, error

        found, errors = zip(*in_threads(one, routes), strict=True)
        lines = Polylines(starts_of([len(line) for line in found]), np.concatenate(found))
        careful = self.obstacles is not None and tolerance <= 1e-4
        corner = self.obstacles.corners_of(lines) if self.obstacles and careful else None
        paths = from_polylines(self, lines, self._measure, reachable, segments, corner)
        paths.error = paths.error.new_tensor(errors)
        paths.converged = paths.error <= tolerance
        return paths

    def _finish(self, routes: Routes, like: Tensor, effort: Effort, segments: int) -> Geodesics:
        def tight(rows: Array) -> Geodesics:
            lines, reachable = list(map(routes.lines.line, rows)), np.isfinite(routes.lengths[rows])
            return self._tighten(lines, reachable, effort.tolerance, segments).to(like.device)

        if not self._by_newton:
            return tight(np.arange(len(routes.lengths)))
        paths = super()._finish(routes, like, effort, segments)
        astray = paths.length > like.new_tensor(routes.lengths) * (1 + 10 * effort.tolerance)
        failed = (~paths.converged | astray).nonzero()[:, 0]
        if len(failed):
            paths.keep_shorter(failed, tight(failed.cpu().numpy()), 1e-2)
        return paths

    def _best_of(
        self, candidates: list[tuple[Tensor, Tensor]], effort: Effort, segments: int
    ) -> Geodesics:
        if self._by_newton:
            return super()._best_of(candidates, effort, segments)
        routes, owner = map(torch.cat, zip(*candidates, strict=True))
        lines, reachable = list(routes.cpu().numpy()), np.ones(len(routes), bool)
        paths = self._tighten(lines, reachable, effort.tolerance, segments).to(routes.device)
        return shortest_of(paths, owner, len(candidates[0][0]))

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        if self._by_newton:
            return super().solve(p, q, segments, tolerance, starts)
        return self._shortest(p, q, self._careful_effort(tolerance), starts, segments)

    def _try_pole(self, pole: Pole, paths: Geodesics, p: Tensor, q: Tensor, effort: Effort) -> None:
        # Tightening follows the graph over a pole by itself, and straight legs could hit a wall.
        if self._by_newton:
            super()._try_pole(pole, paths, p, q, effort)

    def probe(self, draw: Sampler) -> Probe:
        if not self._by_newton:
            return self.rough_probe(draw)
        probe = super().probe(draw)
        if not probe.smooth:
            return probe
        # Straight starts can all miss a narrow fast lane.
        shortest = probe.length.new_tensor(self._routes(probe.p, probe.q).lengths)
        return probe._replace(smooth=bool((probe.length <= shortest * (1 + 1e-3)).all()))
