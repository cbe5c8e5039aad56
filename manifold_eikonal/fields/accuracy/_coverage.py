"""The part of a space that a field was trained on, when that is the region around some data."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import normalize

from manifold_eikonal._core import Array, InputError, built_once, some_of
from manifold_eikonal.geodesics import suits_first_order
from manifold_eikonal.geometry import ArrayLike, PathSolver, Sampler, Space

_MOST_POINTS = 50_000
# A query is far if no datum is within this many of the data's usual spacings.
_FAR = 4.0
_LEAST_IN_A_BALL = 8
_DRAWS = 16384
# Balls are filled evenly up to this dimension. In many more, all points would lie on one rim.
_EVEN_DIMENSIONS = 4
# The voids are slow if this share of the balls is slower than all but the rare points of the data.
_SLOW_SHARE, _RARE = 0.15, 0.03
# An outlier may be as slow as the void around it. The cover ends at most so far towards that.
_TOWARDS_VOID = 0.85


class Coverage:
    """Data `points` `(n, dim)`, and a cover of them. Lengths are in the space's yardsticks.

    With `radii` `(n,)` the points are the centres of balls that hold the data, as in a stored
    `cover`. A point of a ball is covered unless its log slowness exceeds `slowest` `()`.
    """

    def __init__(
        self,
        space: Space,
        points: ArrayLike,
        radii: Tensor | None = None,
        slowest: Tensor | None = None,
    ) -> None:
        self._space, self._radii = space, radii
        self._yardstick = space.close_pairs.yardstick if space.even is None else space.domain.width
        if radii is not None:
            self.points: Tensor = points
            vars(self).update(_balls=(points, radii), _slowest=slowest)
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

    @property
    def cover(self) -> dict[str, Tensor]:
        """What a model file keeps. No datum can be read back from it."""
        centres, radii = self._balls
        limit = {} if self._slowest is None else {"slowest": self._slowest}
        return {"points": centres, "radii": radii, **limit}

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
    def _balls(self) -> tuple[Tensor, Tensor]:
        """The centres and radii of balls that hold the data and what is near them."""
        near = max(_FAR * float(np.median(self._gaps)), 1.5 * float(np.quantile(self._gaps, 0.99)))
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
        return points, torch.from_numpy(np.hypot(radii, near))

    @built_once
    def _tree_of_balls(self) -> tuple[KDTree, float]:
        """With one more coordinate, a point is in some ball if it is within the greatest radius."""
        centres, radii = self._scaled(self._balls[0]), self._balls[1].numpy()
        heights = np.sqrt(radii.max() ** 2 - radii**2)
        return self._tree(np.column_stack([centres, heights])), radii.max()

    @built_once
    def _in_balls(self) -> Tensor:
        """Random points, which so lie mostly in the voids between the data."""
        (centres, radii), generator = self._balls, torch.Generator().manual_seed(0)
        power = min(self._space.dim, _EVEN_DIMENSIONS)
        rows = torch.multinomial(radii**power, _DRAWS, True, generator=generator)
        x, radii = centres[rows], radii[rows, None]
        steps = normalize(torch.empty_like(x).normal_(generator=generator)) * radii
        steps *= torch.empty_like(radii).uniform_(generator=generator) ** (1 / power)
        return self._space.points.project(x + steps * self._yardstick)

    def _log_slowness(self, x: Tensor) -> Tensor:
        """`(n,)`: of the metric's geometric mean over the axes."""
        geometry = self._space.geometry
        parts = (geometry.metric(some) for some in x.split(16 * geometry.pairs_per_chunk))
        return torch.cat([metric.diagonal(0, 1, 2).log().mean(1) / 2 for metric in parts])

    @built_once
    def _slowest(self) -> Tensor | None:
        """Without hubs or a chord, a field cannot learn all of a large void. But a metric from data
        shows where that begins, and so trims the balls with no word of the data."""
        if self._space.graph is not None or self._space.geometry.has_immersion:
            return None
        near = self.draw(_DRAWS // 4, torch.Generator().manual_seed(0))
        data, known, anywhere = map(self._log_slowness, (self.points, near, self._in_balls))
        if not (anywhere > (usual := known.quantile(1 - _RARE))).double().mean() > _SLOW_SHARE:
            return None
        # The margin keeps the slowest datum in, however it is rounded.
        seen = data.max().maximum(known.quantile(0.999)) + 0.01
        return seen.minimum(usual.lerp(anywhere.quantile(0.99), _TOWARDS_VOID))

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

    @built_once
    def _covered(self) -> Tensor:
        return torch.cat([self._in_balls[~self.are_far(self._in_balls)], self.points[:1]])

    def draw_anywhere(self, count: int, generator: torch.Generator) -> Tensor:
        """Points from all of the cover, however few data are near."""
        return self._covered[torch.randint(len(self._covered), (count,), generator=generator)]

    def mixed(self, share: float) -> Sampler:
        """Draws around the data, but for a `share` that lies anywhere in the cover."""

        def draw(count: int, generator: torch.Generator) -> Tensor:
            x = self.draw(count, generator)
            is_anywhere = torch.rand(count, generator=generator) < share
            x[is_anywhere] = self.draw_anywhere(int(is_anywhere.sum()), generator)
            return x

        return draw if share else self.draw

    @built_once
    def _slow_data(self) -> KDTree | None:
        """Outliers as slow as the void. If the space itself holds them, they can stay covered."""
        if (own := self._space.data) is None or self._slowest is None:
            return None
        slow = own[self._log_slowness(own) > self._slowest]
        return self._tree(self._scaled(slow)) if len(slow) else None

    def are_far(self, x: Tensor) -> Tensor:
        tree, radius = self._tree_of_balls
        gaps = tree.query(np.pad(self._scaled(x), ((0, 0), (0, 1))), distance_upper_bound=radius)[0]
        is_far = torch.from_numpy(np.isinf(gaps)).to(x.device)
        if self._slowest is None:
            return is_far
        is_slow = self._log_slowness(x) > self._slowest
        if self._slow_data is not None:
            gaps = self._slow_data.query(self._scaled(x))[0]
            is_slow &= torch.from_numpy(gaps > float(self._balls[1].min()) / _FAR).to(x.device)
        return is_far | is_slow
