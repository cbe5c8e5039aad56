"""The points of a box of data, less any blocked cells."""

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, without_tracking
from manifold_eikonal.geometry import ArrayLike, Domain, first_point, unit_box
from manifold_eikonal.spaces.charts import BoxPoints, Poles
from manifold_eikonal.spaces.obstacles._obstacles import Obstacles

_MOST_NAMED = 20


def _others(wrong: Tensor, name: str) -> str:
    """A sentence that names the wrong points after the first, if there are any."""
    others = without_tracking(Tensor.tolist, wrong.nonzero()[1:])
    named = ", ".join(f"{name}{index}" for index in others[:_MOST_NAMED])
    rest = f", and {len(others) - _MOST_NAMED:,} more" if len(others) > _MOST_NAMED else ""
    return f" So {'is' if len(others) == 1 else 'are'} {named}{rest}." if others else ""


class FreePoints(BoxPoints):
    def __init__(
        self, domain: Domain, obstacles: Obstacles | None, poles: Poles | None = None
    ) -> None:
        super().__init__(domain, poles)
        self.obstacles = obstacles

    def admits(self, x: Tensor) -> Tensor:
        inside = super().admits(x)
        return inside if self.obstacles is None else inside & (self.obstacles.locate(x)[1] > 0)

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        x = super().checked(values, name)
        if self.obstacles is not None and not (free := self.admits(x)).all():
            raise InputError(
                f"{first_point(x, ~free, name)} {self.fault(x[~free][0])}.{_others(~free, name)} "
                "manifold.project(points) moves each to the nearest free place."
            )
        return x

    def fault(self, point: Tensor) -> str:
        return super().fault(point) if self.domain.outside(point) else "is inside an obstacle"

    def evaluable(self, values: ArrayLike, name: str) -> Tensor:
        # There are no data beyond the box, but the metric goes on under obstacles.
        return self.domain.points(values, name)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        if self.obstacles is None:
            return super().draw(count, generator)
        return self.obstacles.from_unit(unit_box(1 + self.domain.dim).uniform(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        if self.obstacles is None:
            return super().spread(count, seed)
        return self.obstacles.from_unit(unit_box(1 + self.domain.dim).spread(count, seed))

    def project(self, x: Tensor) -> Tensor:
        x = super().project(x)
        return x if self.obstacles is None else self.obstacles.nearest_free(x)

    def region(self, x: Tensor) -> Tensor | None:
        if self.obstacles is None or self.obstacles.regions == 1:
            return None
        return self.obstacles.locate(x)[1]

    def _in_sight(self, p: Tensor, q: Tensor) -> Tensor:
        assert self.obstacles is not None
        start, stop = self.project(p), p + self.domain.difference(p, self.project(q))
        clear = self.obstacles.clear(start.cpu().numpy(), stop.cpu().numpy())
        return torch.from_numpy(clear).to(p.device)

    def infinite_if_hidden(self, lengths: Tensor, p: Tensor, q: Tensor) -> Tensor:
        """The `lengths` `(n,)`, but inf where the straight line meets an obstacle."""
        if self.obstacles is None:
            return lengths
        return lengths.masked_fill(~without_tracking(self._in_sight, p, q), torch.inf)
