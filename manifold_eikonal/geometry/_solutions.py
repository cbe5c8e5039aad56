"""What a solver returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_PER_PATH = ("points", "covectors", "along", "error", "converged")
_OPTIONAL = ("opinion", "disputed", "contested", "thin")


@dataclasses.dataclass
class Geodesics:
    """Solved paths, with nodes at about equal steps and unwrapped across seams.

    `points` and `covectors` (lowered unit tangents) are `(paths, nodes, dim)`, `along` is the arc
    length `(paths, nodes)` up to each node, and `error` `(paths,)` its estimated relative error.
    `work` counts node updates, and `opinion` `(paths,)` is the graph's length, if there is one.
    After a race, `contested` and `thin` are as in `Paths`.
    """

    points: Tensor
    covectors: Tensor
    along: Tensor
    error: Tensor
    converged: Tensor
    work: int
    opinion: Tensor | None = None
    disputed: Tensor | None = None
    contested: Tensor | None = None
    thin: Tensor | None = None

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

    def followed_by(self, others: "Geodesics") -> "Geodesics":
        parts = [torch.cat([getattr(self, name), getattr(others, name)]) for name in _PER_PATH]
        points, covectors, along, error, converged = parts
        return Geodesics(points, covectors, along, error, converged, self.work + others.work)

    def keep_shorter(self, rows: Tensor, rival: "Geodesics", doubt: float = 1e-5) -> None:
        """Replace each of `rows` by its rival if that is shorter.

        A path that has not converged counts as longer by the share `doubt`.
        """
        own = self.length[rows] * (1 + doubt * ~self.converged[rows])
        shorter = ~(own <= (rival.length * (1 + doubt * ~rival.converged)).nan_to_num(torch.inf))
        shorter |= rival.converged & ~self.converged[rows] & (rival.length <= own)
        for name in _PER_PATH:
            getattr(self, name)[rows[shorter]] = getattr(rival, name)[shorter]

    def compare(self, opinion: Tensor, longer: float, shorter: float, slack: Tensor) -> None:
        """Take the graph's lengths as a second opinion: paths that disagree have not converged.

        A path may be `longer` or `shorter` by those shares, and by `slack` `(paths,)` besides.
        """
        self.opinion = opinion
        self.disputed = ~(self.length <= opinion * (1 + longer) + slack / 8)
        self.disputed |= self.length < opinion * (1 - shorter) - slack
        self.converged &= self.agrees

    @property
    def agrees(self) -> Tensor:
        return torch.ones_like(self.converged) if self.disputed is None else ~self.disputed
