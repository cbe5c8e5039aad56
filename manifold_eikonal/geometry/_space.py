"""The seam: everything that fields, statistics and training may ask of a space."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from manifold_eikonal.geometry._arguments import ArrayLike
from manifold_eikonal.geometry._derivatives import PointFunction
from manifold_eikonal.geometry._geometry import Geometry
from manifold_eikonal.geometry._solutions import Geodesics

CAREFUL_STARTS = 12


class Probe(NamedTuple):
    """A few solved pairs. On a `smooth` space none had two geodesics or touched a wall."""

    p: Tensor
    q: Tensor
    length: Tensor
    smooth: bool


class Guide(Protocol):
    """A learned distance, as the solver sees it."""

    @property
    def symmetric(self) -> bool:
        """Whether any point may be the source."""

    @property
    def scale(self) -> float:
        """A typical distance."""

    def from_source(self, p: Tensor) -> PointFunction:
        """The function that gives the distances `(n,)` from `p` `(n, dim)` to points `(n, dim)`."""


class Space(Geometry, ABC):
    """One kind of space. Points given to the solving methods are checked float64 `(n, dim)`."""

    # Plain values from which a model file rebuilds this space; None for Python code.
    recipe: dict[str, Any] | None = None
    # For scoring only.
    exact_distance: Callable[[Tensor, Tensor], Tensor] | None = None
    # Other names that a table may give the coordinates.
    coordinate_aliases: tuple[tuple[str, ...], ...] = ()

    @property
    def searches_routes(self) -> bool:
        """Whether the solver compares all routes, so that solved paths can cover all pairs."""
        return True

    @property
    def pairs_per_chunk(self) -> int:
        return max(16, 2**15 // max(self.dim**2, self.output_size))

    def points(self, values: ArrayLike, name: str) -> Tensor:
        """`(..., dim)` points of the space, or an error that names the first that is not one."""
        return self.domain.points(values, name)

    def arguments(self, values: ArrayLike, name: str) -> Tensor:
        """`(..., dim)` coordinates at which the metric is known."""
        return self.points(values, name)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """`(count, dim)` random float64 points."""
        return self.domain.uniform(count, generator)

    def spread(self, count: int, seed: int = 0) -> Tensor:
        """`(count, dim)` float64 points that cover the space evenly."""
        return self.domain.spread(count, seed)

    def settle(self, x: Tensor) -> Tensor:
        """The points of the space nearest to `(..., dim)`; a step is `settle(x + vector)`."""
        return self.domain.clamp(x)

    @abstractmethod
    def probe(self) -> Probe:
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
        """Shortest paths, as carefully as the space allows. `segments` is a power of two."""

    @abstractmethod
    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, smooth: bool
    ) -> Geodesics:
        """Shortest paths to learn from, cheaply. Those that are good enough are `converged`."""

    def follow(self, guide: Guide, p: Tensor, q: Tensor, segments: int, refine: bool) -> Geodesics:
        """Paths with the help of a learned distance, if the space has a use for it."""
        return self.solve(p, q, segments)
