"""The seam: all that fields, statistics and training may ask of a space."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.geometry._arguments import show_point
from manifold_eikonal.geometry._connection import Connection
from manifold_eikonal.geometry._domain import Domain
from manifold_eikonal.geometry._parameters import Parameters, tracked_tensors
from manifold_eikonal.geometry._parts import (
    Branchless,
    ClosePairs,
    DenseGraph,
    Geometry,
    Nodes,
    PathSolver,
    PointSet,
)


@dataclass(frozen=True)
class Tags:
    """What a space is like, for choosing defaults and short cuts."""

    # One picture can show all of it.
    is_surface: bool = False
    # It is a body in the space around it, whose folds bring far points close.
    has_folds: bool = False
    # Some of its box is blocked.
    has_obstacles: bool = False
    # Every path is straight between the corners of obstacles.
    has_straight_paths: bool = False
    # The metric is the identity, of which a wide table could afford no matrices.
    has_unit_metric: bool = False
    # Its paths wind in fine detail, which makes them several times as slow to solve.
    has_switchbacks: bool = False
    # It is the user's own function, with no `extent`: the box may be an arbitrary cut of it.
    is_cropped: bool = False
    # Any points have just one mean.
    has_one_mean: bool = False


class ClosedForms(NamedTuple):
    """Formulas in points and vectors `(..., dim)` that broadcast, each differentiable.

    With a `log` there is an exact distance too. `transport(p, v, w)` takes lists `(n, dim)`. From
    points `(n, dim)` and weights that add up to 1, `means` gives ever better means, each with its
    variance and a bound on its error.
    """

    exp: Callable[[Tensor, Tensor], Tensor] | None = None
    log: Callable[[Tensor, Tensor], Tensor] | None = None
    transport: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    means: Callable[[Tensor, Tensor], Iterator[tuple[Tensor, float, float]]] | None = None


class Factor(NamedTuple):
    """One `space` of a product: its `columns` of the points, and what scales its lengths."""

    space: "Space"
    columns: slice
    weight: float


class Body(NamedTuple):
    """What is drawn of a space that has no chart: `vertices` `(n, dim)` with `faces` `(m, 3)`, or
    else with their `centre` `(dim,)` and main `axes` `(dim, k)`."""

    vertices: Array
    faces: Array | None = None
    centre: Array | None = None
    axes: Array | None = None


class Change(Protocol):
    """Other coordinates y for the points x `(..., dim)` of a space: those of the `inner` one."""

    inner: "Space"

    @abstractmethod
    def inward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def outward(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def outward_covectors(self, y: Tensor, covectors: Tensor) -> Tensor: ...

    def within(self, x: Tensor) -> Tensor:
        """As `inward` for checked points, which rounding may have left just outside."""
        return self.inner.domain.clamp(self.inward(x), for_paths=True)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Points that are even in the inner coordinates."""
        return self.outward(self.inner.points.draw(count, generator))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Space:
    """Each kind of space makes one of these from its own parts. Nothing subclasses it."""

    geometry: Geometry
    points: PointSet
    solver: PathSolver
    close_pairs: ClosePairs
    nodes: Nodes
    # None where the dimension is too high for one.
    graph: DenseGraph | None
    tags: Tags
    body: Callable[[], Body] | None = None
    # None where points can be located only by a search.
    branchless: Branchless | None = None
    # Plain values from which a model file rebuilds this space; None for Python code.
    spec: dict[str, Any] | None = None
    # In its place for Python code: the arguments that a pickle keeps.
    code: dict[str, Any] | None = None
    # What was understood of the input, as plain values for people to check.
    facts: dict[str, Any] = field(default_factory=dict)
    # The user's tensors behind it, and how to make the space again once they have changed.
    parameters: Parameters | None = None
    remade: "Callable[[], Space] | None" = None
    # Of a directed space: the one in which every step is taken backwards.
    reversed: "Callable[[], Space] | None" = None
    # Where the metric spans decades: coordinates in which it is about even.
    even: Change | None = None
    # Never for training.
    exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None
    closed_forms: ClosedForms = field(default_factory=ClosedForms)
    # Of a product, whose work is done for each alone.
    factors: tuple[Factor, ...] = ()
    # The points `(n, dim)` that its metric was made from, around which a field is trained.
    data: Tensor | None = None

    @property
    def domain(self) -> Domain:
        return self.geometry.domain

    @property
    def dim(self) -> int:
        return self.geometry.dim


def graph_of(space: Space) -> DenseGraph:
    """For work that is begun only where there is a graph."""
    if space.graph is None:
        raise InputError(
            f"In {space.geometry.intrinsic_dim} dimensions there is no graph, and so no hubs."
        )
    return space.graph


def smooth_connection(geometry: Geometry, purpose: str) -> Connection:
    """The connection, for a `purpose` that needs the function's second derivatives."""
    connection = geometry.connection(purpose)
    if geometry.kink is not None:
        raise InputError(
            f"The manifold's function is not smooth enough for {purpose}: its derivative jumps "
            f"near {show_point(geometry.kink)}, as ReLU's and abs's do. Use a smooth activation "
            "(softplus, tanh, GELU). Distances and shortest paths work without one."
        )
    return connection


def connection_of(geometry: Geometry, purpose: str) -> Connection:
    """Christoffel symbols need two derivatives of an immersion, but only one of a metric."""
    if geometry.has_immersion:
        return smooth_connection(geometry, purpose)
    return geometry.connection(purpose)


def evaluated(space: Space, function: Callable[[], Tensor], what: str) -> Tensor:
    """The result of a function of the geometry, as `Parameters.evaluate` gives it."""
    if space.parameters is None or not tracked_tensors(space.parameters):
        return function()
    return space.parameters.evaluate(function, what)


def require_symmetry(geometry: Geometry, purpose: str) -> None:
    if geometry.directed:
        raise InputError(
            "This manifold's cost depends on the direction of travel, and a symmetric one is "
            "needed "
            f"for {purpose}. Distances, paths, maps, neighbours, log, norm, means and clusters "
            "work."
        )
