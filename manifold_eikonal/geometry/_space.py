"""The seam: everything that fields, statistics and training may ask of a space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError, built_once, without_built
from manifold_eikonal.geometry._arguments import ArrayLike
from manifold_eikonal.geometry._cost import cost_per_point
from manifold_eikonal.geometry._derivatives import PointFunction
from manifold_eikonal.geometry._domain import show_box
from manifold_eikonal.geometry._geometry import Geometry, dot, safe_sqrt
from manifold_eikonal.geometry._solutions import Geodesics
from manifold_eikonal.graphs import Nearest, Polylines, Sources

CAREFUL_STARTS = 12
# Gives `(count, dim)` random points.
Sampler = Callable[[int, torch.Generator], Tensor]


class Probe(NamedTuple):
    """A few solved pairs. On a `smooth` space none had two geodesics or touched a wall."""

    p: Tensor
    q: Tensor
    length: Tensor
    smooth: bool


class Guide(Protocol):
    """A learned distance, as the solver sees it."""

    @property
    def any_source(self) -> bool:
        """Whether any point may be the source."""

    @property
    def scale(self) -> float:
        """A typical distance."""

    def from_source(self, p: Tensor) -> PointFunction:
        """The function that gives the distances `(n,)` from `p` `(n, dim)` to points `(n, dim)`."""


class Stencil(Protocol):
    """Interpolation in a table of `size` nodes."""

    size: int

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes `(..., corners)` around points `(..., dim)`, and differentiable weights."""


class HubSites(NamedTuple):
    """A graph's nodes, which may become hubs.

    `points` is `(nodes, dim)`, `route_nodes(p, q)` lists the nodes on each pair's route, and
    `rows(nodes)` gives the distances `(k, size)` to a table's nodes. With `only_corners`, every
    path bends exactly at nodes. The table's nodes lie at `places` `(size, dim)`, which may be left
    out where interpolation is good even beside a hub. It stores the `coefficients` of the rows.
    On `smooth` ground, `close_distance` is a fair guess well beyond its radius.
    """

    points: Array
    route_nodes: Callable[[Tensor, Tensor], Polylines]
    rows: Callable[[Array], Array]
    only_corners: bool = False
    places: Array | None = None
    coefficients: Callable[[Array], Array] = lambda rows: rows
    smooth: bool = False


class Space(Geometry, ABC):
    """One kind of space. Points given to the solving methods are checked float64 `(n, dim)`."""

    # Plain values from which a model file rebuilds this space; None for Python code.
    spec: dict[str, Any] | None = None
    # For scoring only.
    exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None
    # Other names that a table may give the coordinates.
    coordinate_aliases: tuple[tuple[str, ...], ...] = ()
    # What was understood of the input, as plain values for people to check.
    facts: Mapping[str, Any] = MappingProxyType({})
    # For a space on a map: its coordinate system's `wkt`, and the `factor` that gives its units.
    georeference: Mapping[str, Any] | None = None
    # Whether users know `nodes()` by their numbers, as they know a mesh's vertices.
    has_numbered_nodes = False
    # Whether every path is straight between the corners of obstacles.
    has_straight_paths = False
    # Whether the metric is the identity, of which a wide table could afford no matrices.
    has_unit_metric = False
    # How the input stores `nodes()`: the coordinate along each of its axes (`order`), which
    # coordinates descend (`flips`), and their ascending `ticks` if the space has other nodes,
    # or into how many `cuts` it has divided each cell.
    storage: Mapping[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return without_built(self)

    @property
    def searches_routes(self) -> bool:
        """Whether the solver compares all routes, so that solved paths can cover all pairs."""
        return True

    @property
    def is_surface(self) -> bool:
        """Whether one picture can show the whole space."""
        return self.dim == 2

    @built_once
    def point_cost(self) -> float:
        """The nominal microseconds that the function takes for each point."""
        return cost_per_point(self.function, self.spread(2048 if self.dim < 16 else 256))

    @property
    def pairs_per_chunk(self) -> int:
        return max(16, 2**15 // max(self.dim**2, self.output_size))

    def points(self, values: ArrayLike, name: str) -> Tensor:
        """`(..., dim)` points of the space, or an error that names the first that is not one."""
        return self.domain.points(values, name)

    def one_point(self, values: ArrayLike, name: str) -> Tensor:
        """`(dim,)`: as `points`, where several make no sense."""
        point = self.points(values, name)
        if point.ndim != 1:
            raise InputError(f"{name} must be one point, not shape {tuple(point.shape)}.")
        return point

    def arguments(self, values: ArrayLike, name: str) -> Tensor:
        """`(..., dim)` coordinates at which the metric is known."""
        return self.points(values, name)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """`(count, dim)` random float64 points."""
        return self.domain.uniform(count, generator)

    def spread(self, count: int, seed: int = 0) -> Tensor:
        """`(count, dim)` float64 points that cover the space evenly."""
        return self.domain.spread(count, seed)

    def nodes(self) -> Tensor:
        """`(..., dim)`: the input's own nodes, or else a lattice. Some may not be admitted."""
        if self.dim > 3:
            raise InputError(
                f"A lattice in {self.dim} dimensions is too large. Give a table of points to the "
                "distance command instead."
            )
        return self.domain.lattice((1025, 257, 49)[self.dim - 1])

    def project(self, x: Tensor) -> Tensor:
        """The points of the space nearest to `(..., dim)`; a step is `project(x + vector)`."""
        return self.domain.clamp(x)

    def jumps(self, x: Tensor) -> Tensor | None:
        """Where the space forks, so that no gradient shows all ways on from points `(n, dim)`: the
        next stops on each, `(n, k, dim)`."""
        return None

    @property
    def middle(self) -> Tensor:
        """`(dim,)`: the point nearest to the centre of the box, in the largest region."""
        middle, x = self.project(self.domain.centre), self.spread(256)
        if (region := self.region(x)) is None:
            return middle
        x = x[region == region.mode()[0]]
        return middle if self.joined(middle[None], x[:1]) else x[(x - middle).norm(dim=1).argmin()]

    def admits(self, x: Tensor) -> Tensor:
        """`(...)`: which coordinates `(..., dim)` are points of the space."""
        return ~self.domain.outside(x)

    def fault(self, point: Tensor) -> str:
        """Why coordinates `(dim,)` that are not admitted are no point of the space."""
        return f"is outside the model's bounds {show_box(self.domain.bounds)}"

    def canonical(self, x: Tensor) -> Tensor:
        """The same coordinates `(..., dim)` for a point that has several, as a pole has."""
        return x

    def region(self, x: Tensor) -> Tensor | None:
        """`(...)` labels, equal for points that a path joins. None if the space is connected."""
        return None

    def joined(self, p: Tensor, q: Tensor) -> Tensor:
        """`(n,)`: which pairs a path joins."""
        first, second = self.region(p), self.region(q)
        if first is None or second is None:
            return p.new_ones(len(p), dtype=torch.bool)
        return first == second

    def draw_pairs(
        self, draw: Sampler, count: int, generator: torch.Generator, p: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Pairs of drawn points that a path joins, from the given `p` if any.

        Where no partner is found, as in a tiny region, q is p.
        """
        first, q = draw(2 * count, generator).chunk(2)
        p = first if p is None else p.expand_as(q)
        for _ in range(16):
            if (apart := ~self.joined(p, q)).any():
                q[apart] = draw(int(apart.sum()), generator)
            else:
                return p, q
        return p, torch.where(self.joined(p, q)[:, None], q, p)

    def rough_probe(self, draw: Sampler) -> Probe:
        """The probe of a space that is known not to be smooth."""
        p, q = self.draw_pairs(draw, 128, torch.Generator().manual_seed(0))
        length = self.solve_many(p, q, 1, 1e-2, 1).length
        real = (length > 0) & length.isfinite()
        if not real.any():
            raise InputError("Hardly any two points are joined by a path. Check the obstacles.")
        return Probe(p[real], q[real], length[real], False)

    @abstractmethod
    def probe(self, draw: Sampler) -> Probe:
        """The same few pairs at every call, solved roughly."""

    @abstractmethod
    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        """Shortest paths, as carefully as the space allows."""

    @abstractmethod
    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        """Shortest paths to learn from, cheaply. Those that are good enough are `converged`.

        Where the search is a choice, so many `routes` are raced; with 0 the straight line serves.
        """

    def solve_guided(
        self, guide: Guide, p: Tensor, q: Tensor, segments: int, tolerance: float, thorough: bool
    ) -> Geodesics:
        """As `solve_many`, along the guide's flow: from both ends if `thorough`.

        Otherwise a graph, where there is one, is as cheap and surer.
        """
        return self.solve_many(p, q, segments, tolerance, 1)

    def around(self, draw: Sampler) -> "Space":
        """The same space, with a solver that spends its search on the ground near such points."""
        return self

    @abstractmethod
    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        """For points `(n, dim)`, or else for the flattened `nodes()`. Where `searches_routes`."""

    @property
    def node_shape(self) -> tuple[int, ...]:
        return tuple(self.nodes().shape[:-1])

    @abstractmethod
    def hub_layout(self, nodes: int) -> dict[str, Any]:
        """Plain values that fix a table of about `nodes` nodes, where `searches_routes`."""

    @abstractmethod
    def stencil(self, layout: dict[str, Any]) -> Stencil:
        """The table's interpolation. It builds no graph, as every loaded model needs it."""

    @abstractmethod
    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        """What fills the table."""

    @property
    def yardstick(self) -> Tensor:
        """`(dim,)`: the unit of each coordinate in `separation`."""
        return self.domain.width

    def separation(self, p: Tensor, q: Tensor) -> Tensor:
        """`(...)`: how far apart the coordinates are."""
        step = self.domain.difference(p, q) / self.yardstick.to(p)
        return safe_sqrt(dot(step, step))

    @abstractmethod
    def close_radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        """The `separation` up to which `close_distance` is within about `tolerance`."""

    @abstractmethod
    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        """`(n,)` differentiable distances of close points, or inf where it cannot tell."""

    def follow(self, guide: Guide, p: Tensor, q: Tensor, segments: int, refine: bool) -> Geodesics:
        """Paths with the help of a learned distance, if the space has a use for it."""
        return self.solve(p, q, segments)
