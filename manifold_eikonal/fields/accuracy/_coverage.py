"""The part of a space that a field was trained on, when that is the region around some data."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import Array, InputError, built_once, some_of
from manifold_eikonal.geodesics import suits_first_order
from manifold_eikonal.geometry import ArrayLike, PathSolver, Space

_MOST_POINTS = 50_000
# A query is far if no datum is within this many of the data's usual spacings.
_FAR = 4.0
_LEAST_IN_A_BALL = 8


class Coverage:
    """Data `points` `(n, dim)`. Lengths are in the space's yardsticks.

    With `radii` `(n,)` they are the centres of balls that hold the data, as in a stored `cover`.
    """

    def __init__(self, space: Space, points: ArrayLike, radii: Tensor | None = None) -> None:
        self._space, self._radii = space, radii
        self._yardstick = space.close_pairs.yardstick if space.even is None else space.domain.width
        if radii is not None:
            self.points: Tensor = points
            return
        points = space.points.checked(points, "points").detach().to("cpu", torch.float64)
        if points.ndim != 2 or len(points := space.points.project(points).unique(dim=0)) < 2:
            raise InputError(
                f"points must hold at least two different points, as (n, {space.dim}). "
                "Leave it out to train on the whole manifold."
            )
        self.points = points[some_of(torch.arange(len(points)), _MOST_POINTS).sort()[0]]

    @built_once
    def solver(self) -> PathSolver:
        """The space's solver, for paths between such points."""
        return self._space.solver.around(self.draw)

    def _scaled(self, x: Tensor) -> Array:
        domain = self._space.domain
        inside = (domain.wrap(x.detach().cpu().double()) - domain.low) / self._yardstick
        return inside.clamp(0, 1 - 1e-12).numpy()

    def _tree(self, places: Array) -> KDTree:
        """Further columns than the coordinates do not wrap."""
        wraps = np.pad(
            self._space.domain.wraps.double().numpy(), (0, places.shape[1] - self._space.dim)
        )
        return KDTree(places, boxsize=wraps if wraps.any() else None)

    @built_once
    def _gaps(self) -> Array:
        places = self._scaled(self.points)
        gaps: Array = self._tree(places).query(places[:: max(1, len(places) // 4096)], [2])[0]
        return gaps.clip(1e-3)

    @built_once
    def cover(self) -> dict[str, Tensor]:
        """Balls that hold the data and what is near them. No datum can be read back from these,
        unless the space itself holds it."""
        if self._radii is not None:
            return {"points": self.points, "radii": self._radii}
        near = max(_FAR * float(np.median(self._gaps)), 1.5 * float(np.quantile(self._gaps, 0.99)))
        if (own := self._space.data) is not None:
            both = torch.cat([own := self._space.points.project(own).unique(dim=0), self.points])
            if len(both.unique(dim=0)) == len(own):
                # A larger ball would take in the void between clusters, which no anchor ends in.
                return {"points": self.points, "radii": torch.full_like(self.points[:, 0], near)}
        places, groups, left = self._scaled(self.points), [], [np.arange(len(self.points))]
        while left:
            if len(rows := left.pop()) < 2 * _LEAST_IN_A_BALL:
                groups.append(rows)
            else:
                left += np.array_split(
                    rows[places[rows, places[rows].var(0).argmax()].argsort()], 2
                )
        centres = np.stack([places[rows].mean(0) for rows in groups])
        radii = [
            np.linalg.norm(places[rows] - at, axis=1).max()
            for rows, at in zip(groups, centres, strict=True)
        ]
        points = self._space.domain.low + torch.from_numpy(centres) * self._yardstick
        return {"points": points, "radii": torch.from_numpy(np.hypot(radii, near))}

    @built_once
    def _balls(self) -> tuple[KDTree, float]:
        """With one more coordinate, a point is in some ball if it is within the greatest radius."""
        radii = self.cover["radii"].numpy()
        heights = np.sqrt(radii.max() ** 2 - radii**2)
        return self._tree(
            np.column_stack([self._scaled(self.cover["points"]), heights])
        ), radii.max()

    @built_once
    def _spacings(self) -> Tensor:
        """`(n, 1)`. A decoder's codes thin out, and its field errs most among the sparse ones."""
        if self._radii is not None:
            return self._radii[:, None] / _FAR
        usual = float(np.median(self._gaps))
        if not suits_first_order(self._space.geometry):
            return torch.full_like(self.points[:, :1], usual)
        places = self._scaled(self.points)
        own = self._tree(places).query(places, [min(3, len(places))], eps=0.5)[0]
        return torch.from_numpy(own).clamp(usual / 2, 4 * usual)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Data with enough noise to fill the gaps between them, where new data will fall."""
        rows = torch.randint(len(self.points), (count,), generator=generator)
        x, yardstick = self.points[rows], self._yardstick
        gaps = self._spacings[rows]
        noise = torch.empty_like(x).normal_(generator=generator) * (
            gaps / self._space.dim**0.5 * yardstick
        )
        # Some new data fall much further out than most.
        noise *= torch.empty_like(x[:, :1]).uniform_(0.5, 2.0, generator=generator)
        return self._space.points.project(x + noise)

    def are_far(self, x: Tensor) -> Tensor:
        tree, radius = self._balls
        gaps = tree.query(np.pad(self._scaled(x), ((0, 0), (0, 1))), distance_upper_bound=radius)[0]
        return torch.from_numpy(np.isinf(gaps)).to(x.device)
