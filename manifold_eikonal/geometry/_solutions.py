"""What a solver returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_PER_PATH = ("points", "covectors", "along", "error", "converged", "wall")
_OPTIONAL = ("graph_length", "disputed", "contested", "thin")


@dataclasses.dataclass
class Geodesics:
    """Solved paths, with nodes at about equal steps and unwrapped across seams.

    `points` and `covectors` (lowered unit tangents) are `(paths, nodes, dim)`, `along` is the arc
    length `(paths, nodes)` up to each node, and `error` `(paths,)` its estimated relative error.
    `work` counts node updates. `graph_length` `(paths,)` is that of the graph's route, if there is
    one. After a multi-start search, `contested` and `thin` are as in `Paths`. `wall` `(paths,)`
    numbers the wall of the box that holds a path back: twice its axis, and one more for the upper
    one; or -1.
    """

    points: Tensor
    covectors: Tensor
    along: Tensor
    error: Tensor
    converged: Tensor
    work: int
    graph_length: Tensor | None = None
    disputed: Tensor | None = None
    contested: Tensor | None = None
    thin: Tensor | None = None
    wall: Tensor = dataclasses.field(default_factory=lambda: torch.empty(0))

    def __post_init__(self) -> None:
        if self.wall.is_floating_point():
            self.wall = torch.full_like(self.converged, -1, dtype=torch.long)

    @property
    def length(self) -> Tensor:
        return self.along[:, -1]

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Geodesics":
        parts = {name: getattr(self, name) for name in (*_PER_PATH, *_OPTIONAL)}
        changed: dict[str, Any] = {k: change(v) for k, v in parts.items() if v is not None}
        return dataclasses.replace(self, **changed)

    def take(self, rows: Tensor) -> "Geodesics":
        return self._mapped(lambda part: part[rows])

    def to(self, device: torch.device) -> "Geodesics":
        return self._mapped(lambda part: part.to(device))

    def followed_by(self, *others: "Geodesics") -> "Geodesics":
        every = (self, *others)
        parts = {key: torch.cat([getattr(some, key) for some in every]) for key in _PER_PATH}
        return Geodesics(**parts, work=sum(some.work for some in every))

    def merged(self, other: "Geodesics", is_other: Tensor) -> "Geodesics":
        """These paths and the `other` ones, in the order of the mask that split their pairs."""
        return self.followed_by(other).take(is_other.long().argsort(stable=True).argsort())

    def put(self, rows: Tensor, other: "Geodesics") -> None:
        for name in _PER_PATH:
            getattr(self, name)[rows] = getattr(other, name)

    def keep_shorter(self, rows: Tensor, other: "Geodesics", handicap: float = 1e-5) -> None:
        """Replace each of `rows` by the `other` path if that is shorter.

        A path that has not converged counts as longer by the share `handicap`.
        """
        own = self.length[rows] * (1 + handicap * ~self.converged[rows])
        shorter = ~(own <= (other.length * (1 + handicap * ~other.converged)).nan_to_num(torch.inf))
        shorter |= other.converged & ~self.converged[rows] & (other.length <= own)
        self.put(rows[shorter], other.take(shorter))

    def compare(self, graph_length: Tensor, longer: float, shorter: float, slack: Tensor) -> None:
        """Take the graph's lengths as a second opinion: paths that disagree have not converged.

        A path may be `longer` or `shorter` by those shares, and by `slack` `(paths,)` besides.
        """
        self.graph_length = graph_length
        self.disputed = ~(self.length <= graph_length * (1 + longer) + slack / 8)
        self.disputed |= self.length < graph_length * (1 - shorter) - slack
        self.converged &= self.agrees

    @property
    def agrees(self) -> Tensor:
        return torch.ones_like(self.converged) if self.disputed is None else ~self.disputed
