"""The parts of which a `Space` is composed. A method with a body is a default."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from manifold_eikonal._core import Array, BuildsOnce, beside
from manifold_eikonal.geometry._algebra import dot, safe_sqrt
from manifold_eikonal.geometry._arguments import ArrayLike
from manifold_eikonal.geometry._connection import Connection
from manifold_eikonal.geometry._constraints import Constraints
from manifold_eikonal.geometry._derivatives import PointFunction, pull_back
from manifold_eikonal.geometry._domain import Domain
from manifold_eikonal.geometry._solutions import Geodesics
from manifold_eikonal.graphs import Nearest, Polylines, Sources

CAREFUL_STARTS = 12
# Gives `(count, dim)` random points.
Sampler = Callable[[int, torch.Generator], Tensor]
Pull = Callable[[Tensor], tuple[Tensor, ...]]


class RegularChart(NamedTuple):
    """Other coordinates for a chart that has poles, in which its `geometry` is smooth there.

    `forward` and `backward` map points to them and from them. `is_near` says which of the chart's
    points `(...)` are close enough to a pole to need them. `walls` gives the chart's number for
    each of their walls.
    """

    geometry: "Geometry"
    forward: PointFunction
    backward: PointFunction
    is_near: PointFunction
    walls: Tensor


class Geometry(BuildsOnce, Protocol):
    """The local cost of a step. Points are `(..., dim)`, and are not checked.

    `function` is the immersion if there is one, and else the metric. `resolution` is the number of
    cells of tabulated values along the longest axis, or 0 for a formula. With `constraints`, the
    space is only a part of the box, and `metric` is that of the coordinates around it.

    A `directed` cost F(x, v) differs between v and -v. Its `metric` is then only the even part of a
    fit, which gives scales, and `lower` and `raise_index` are Legendre's transform and its inverse.
    """

    domain: Domain
    dim: int
    function: PointFunction
    has_immersion: bool
    resolution: int
    constraints: Constraints | None = None
    directed: bool = False

    @property
    def intrinsic_dim(self) -> int:
        """`dim`, less the equations that hold."""
        return self.dim

    @property
    def is_subdomain(self) -> bool:
        """Whether it is cut from its box by `inside` alone."""
        return self.constraints is not None and self.constraints.equations is None

    @property
    def regular_chart(self) -> RegularChart | None:
        return None

    @property
    @abstractmethod
    def output_size(self) -> int:
        """How many numbers `function` gives for each point."""

    @property
    @abstractmethod
    def point_cost(self) -> float:
        """The nominal microseconds that `function` takes for each point."""

    @property
    @abstractmethod
    def pairs_per_chunk(self) -> int:
        """How many paths to solve at once."""

    @property
    def kink(self) -> Tensor | None:
        """A point where a formula's derivative jumps, if one is found."""
        return None

    def check(self) -> None:
        """Probe a function of the user's, so that a faulty one fails before any long work."""
        return

    @abstractmethod
    def immerse(self, x: Tensor) -> Tensor:
        """`(..., ambient)`. No chord there is longer than the distance."""

    @abstractmethod
    def metric(self, x: Tensor) -> Tensor:
        """`(..., dim, dim)`: gᵢⱼ."""

    def tangent_metric(self, x: Tensor) -> Tensor:
        """As `metric`, but the identity across a level set."""
        return self.metric(x)

    def log_volume(self, x: Tensor) -> Tensor:
        """`(...)`: of a unit of the coordinates, or of the area in them of a surface."""
        logarithm: Tensor = self.tangent_metric(x).slogdet()[1] / 2
        return logarithm

    def tangent(self, x: Tensor, vectors: Tensor) -> Tensor:
        """`(..., dim)`: vectors or covectors, less their parts across a level set."""
        return vectors if self.constraints is None else self.constraints.tangent(x, vectors)

    @abstractmethod
    def regular_metric(self, x: Tensor) -> Tensor:
        """The metric, kept invertible where the chart degenerates, as at a pole."""

    @abstractmethod
    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        """`(..., dim)`: gᵢⱼ vʲ, which is the derivative of F² / 2 in v."""

    def squared_cost(self, x: Tensor, v: Tensor) -> Tensor:
        """`(...)`: F², the squared length of steps."""
        return dot(self.lower(x, v), v)

    def metric_and_drift(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """g, and the covector b `(..., dim)` for which F is about √(vᵀ g v) + b · v."""
        return self.metric(x), torch.zeros_like(x)

    @abstractmethod
    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        """`(..., dim)`: gⁱʲ wⱼ, which makes a differential into a gradient."""

    @abstractmethod
    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        """`(..., dim)`, of a function `(..., dim) -> (...)`."""

    @abstractmethod
    def connection(self, purpose: str) -> Connection:
        """The connection, or an error which says that this space cannot offer the `purpose`."""


class PointSet(BuildsOnce, Protocol):
    """Which coordinates `(..., dim)` of the `domain` are points of the space."""

    domain: Domain

    @abstractmethod
    def checked(self, values: ArrayLike, name: str) -> Tensor:
        """`(..., dim)` points, or an error that names the first which is not one."""

    def reachable(self, values: ArrayLike, name: str) -> Tensor:
        """As `checked`, for the points that paths may use: those of the extent too."""
        return self.checked(values, name)

    def settled(self, x: Tensor) -> Tensor:
        """As `project`, for reachable points that rounding may have moved."""
        return self.project(x)

    def evaluable(self, values: ArrayLike, name: str) -> Tensor:
        """As `checked`, for coordinates at which the metric is known."""
        return self.checked(values, name)

    @abstractmethod
    def admits(self, x: Tensor) -> Tensor:
        """`(...)`: which coordinates are points."""

    @abstractmethod
    def fault(self, point: Tensor) -> str:
        """Why coordinates `(dim,)` are not admitted."""

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """`(count, dim)` random float64 points."""

    def near(self, centre: Tensor, radius: float) -> Sampler | None:
        """As `draw`, for about those points whose coordinates are within `radius` of a `centre`.
        None where a random step, projected, does as well: it does not across a crease."""
        return None

    def log_density(self, x: Tensor) -> Tensor:
        """`(...)`: that of `draw`, up to a constant, by the volume of the coordinates."""
        return torch.zeros_like(x[..., 0])

    @abstractmethod
    def spread(self, count: int, seed: int = 0) -> Tensor:
        """`(count, dim)` float64 points that cover the space evenly."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The nearest points. A step is `project(x + vector)`."""

    def canonical(self, x: Tensor) -> Tensor:
        """The same coordinates for a point that has several, as a pole has."""
        return self.project(x)

    def region(self, x: Tensor) -> Tensor | None:
        """`(...)` labels, equal for points that a path joins. None if the space is connected."""
        return None

    def rare(self, x: Tensor) -> Tensor | None:
        """`(n,)`: which points `(n, dim)` no field learns, as in a tiny region. Or None."""
        return None

    def forks(self, x: Tensor) -> Tensor | None:
        """Where no gradient shows all ways on from points `(n, dim)`: each way's next stop,
        `(n, k, dim)`."""
        return None


class Probe(NamedTuple):
    """A few solved pairs. On a `smooth` space none had two geodesics or touched a wall."""

    p: Tensor
    q: Tensor
    length: Tensor
    smooth: bool


class Guide(Protocol):
    """A learned distance, as the solver sees it."""

    @property
    @abstractmethod
    def any_source(self) -> bool:
        """Whether any point may be the source, and a path may be followed from either end."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """A typical distance."""

    @abstractmethod
    def from_source(self, p: Tensor) -> PointFunction:
        """The function that gives the distances `(n,)` from `p` `(n, dim)` to points `(n, dim)`."""

    def pull_from(self, p: Tensor) -> Pull:
        """The same with their differentials `(n, dim)`."""
        return partial(pull_back, self.from_source(p))


class Request(NamedTuple):
    """How hard a solver is to try, and where it may start.

    Paths have so many `segments`, and `starts` routes are tried where that is a choice; with 0 the
    straight line serves. `care` is "cheap" for paths to learn from, of which those that are good
    enough count as converged; "bulk" for the same by the first-order solver alone; and "flow" if
    the guide's own paths will do. A solver that has no use for the `guide`, or for the `initial`
    routes `(n, nodes, dim)`, searches.
    """

    segments: int = 1
    tolerance: float | None = None
    starts: int = CAREFUL_STARTS
    care: Literal["careful", "cheap", "bulk", "flow"] = "careful"
    guide: Guide | None = None
    initial: Tensor | None = None
    # Whether the tangents at the ends matter, which converge more slowly than the length.
    for_gradients: bool = False
    # Whether the places of the nodes do, which converge as slowly.
    for_points: bool = False


CAREFULLY = Request()


class PathSolver(BuildsOnce, Protocol):
    """Finds shortest paths between checked float64 points `(n, dim)`."""

    @abstractmethod
    def probe(self, draw: Sampler) -> Probe:
        """The same few pairs at every call, solved roughly."""

    @abstractmethod
    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        """Shortest paths, by default as carefully as the space allows."""

    def around(self, draw: Sampler) -> "PathSolver":
        """A solver that spends its search near such points."""
        return self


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
    On a `smooth` space, the close pairs' distance is a fair guess well beyond its radius. A
    directed space has `rows_back`, the distances from the table's nodes to the hubs.
    """

    points: Array
    route_nodes: Callable[[Tensor, Tensor], Polylines]
    rows: Callable[[Array], Array]
    only_corners: bool = False
    places: Array | None = None
    coefficients: Callable[[Array], Array] = lambda rows: rows
    smooth: bool = False
    rows_back: Callable[[Array], Array] | None = None


class DenseGraph(BuildsOnce, Protocol):
    """A graph fine enough to compare all routes. It fills distance maps and the hubs' table."""

    @property
    def may_be_coarse(self) -> bool:
        """Whether its nodes may not suit the metric, so that the solver must check its maps."""
        return False

    @abstractmethod
    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        """For points `(n, dim)`, or else for the space's flattened nodes."""

    @abstractmethod
    def hub_layout(self, nodes: int) -> dict[str, Any]:
        """Plain values that fix a table of about `nodes` nodes."""

    @abstractmethod
    def stencil(self, layout: dict[str, Any]) -> Stencil:
        """The table's interpolation. It builds no graph, as every loaded model needs it."""

    @abstractmethod
    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        """What fills the table."""


class ClosePairs(Protocol):
    """The distance between close points, from the geometry alone.

    `yardstick` `(dim,)` is the unit of each coordinate in `separation`.
    """

    domain: Domain
    yardstick: Tensor
    # Whether `distance` is now and then far too long, as a few chords are across a hilltop.
    can_stray: bool = False
    # Whether a `distance` that is finite holds beyond the `radius` too.
    holds_beyond: bool = False

    def placed(self, x: Tensor) -> Tensor:
        """Points in the coordinates of the `domain` and the `yardstick`."""
        return x

    def separation(self, p: Tensor, q: Tensor) -> Tensor:
        """`(...)`: how far apart the coordinates are."""
        step = self.domain.difference(self.placed(p), self.placed(q)) / beside(self.yardstick, p)
        return safe_sqrt(dot(step, step))

    def quantile(self, draw: Sampler, generator: torch.Generator, share: float) -> float:
        """The `separation` within which that `share` of random pairs lies."""
        return float(self.separation(*draw(2**16, generator).chunk(2)).quantile(share))

    @abstractmethod
    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        """The `separation` up to which `distance` is within about `tolerance`."""

    def reach(self, draw: Sampler, generator: torch.Generator) -> float:
        """The `separation` up to which a pair that the hubs bound loosely is measured."""
        return 0.0

    @abstractmethod
    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        """`(n,)` differentiable distances of close points, or inf where it cannot tell."""

    def detour(self, p: Tensor, q: Tensor, most: Tensor) -> Tensor:
        """The same for pairs whose `distance` is inf, by a slower way if there is one. It need
        not look beyond the lengths `most` `(n,)`."""
        return torch.full_like(p[:, 0], torch.inf)


class Branchless(BuildsOnce, Protocol):
    """What a field asks of a space, in torch operations that do not branch on values.

    These run under `vmap` and can be exported. They never raise, and all take `(n, dim)` points.
    """

    @abstractmethod
    def located(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The canonical points, which of them `(n,)` are admitted, and their regions if any."""

    @abstractmethod
    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        """As `ClosePairs.distance`."""

    @abstractmethod
    def interpolation(self, stencil: Stencil) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """What a `stencil` of this space's graph gives."""


class Numbered(NamedTuple):
    """Nodes that users know by number: the `given` points `(n, dim)`, and what came with them.

    `faces` is `(m, 3)`, `names` are the columns', `labels` are the rows', and `crs` is WKT.
    `extras` are what else the file had, for a result in its format.
    """

    given: Array
    faces: Array | None = None
    names: list[str] | None = None
    labels: list[str] | None = None
    crs: str | None = None
    extras: Mapping[str, Any] | None = None


class Nodes(BuildsOnce, Protocol):
    """The input's own nodes, or for a formula a lattice. Results for a whole space lie on them."""

    numbered: Numbered | None = None
    # Other names that a table may give the coordinates.
    coordinate_aliases: tuple[tuple[str, ...], ...] = ()
    # For a space on a map: its coordinate system's `wkt`, and the `factor` that gives its units.
    georeference: Mapping[str, Any] | None = None
    # How the input stores the nodes: the coordinate along each of its axes (`order`), which
    # coordinates descend (`flips`), and their ascending `ticks` if the space has other nodes,
    # or into how many `cuts` it has divided each cell. A grid's values were multiplied by `scale`.
    storage: Mapping[str, Any] | None = None

    @abstractmethod
    def points(self) -> Tensor:
        """`(*shape, dim)`. Some may not be admitted."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.points().shape[:-1])
