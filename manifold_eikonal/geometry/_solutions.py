"""What a solver returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class Geodesics:
    """Solved paths, with nodes at about equal steps and unwrapped across seams.

    `points` and `covectors` (lowered unit tangents) are `(paths, nodes, dim)`, `along` is the arc
    length `(paths, nodes)` up to each node, and `error` `(paths,)` its estimated relative error.
    """

    points: Tensor
    covectors: Tensor
    along: Tensor
    error: Tensor
    converged: Tensor
    work: int

    @property
    def length(self) -> Tensor:
        return self.along[:, -1]

    def take(self, rows: Tensor) -> "Geodesics":
        parts = self.points, self.covectors, self.along, self.error, self.converged
        points, covectors, along, error, converged = (part[rows] for part in parts)
        return Geodesics(points, covectors, along, error, converged, self.work)

    def keep_shorter(self, rows: Tensor, rival: "Geodesics") -> None:
        """Replace each of `rows` by its rival if that is shorter. A converged path wins a tie."""
        shorter = ~(self.length[rows] * (1 + 1e-5 * ~self.converged[rows]) <= rival.length)
        for name in ("points", "covectors", "along", "error", "converged"):
            getattr(self, name)[rows[shorter]] = getattr(rival, name)[shorter]
