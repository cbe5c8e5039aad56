"""The part of a space that a field was trained on, when that is the region around some data."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import (
    AccuracyWarning,
    Array,
    InputError,
    built_once,
    warn,
    without_tracking,
)
from manifold_eikonal.geometry import ArrayLike, PathSolver, Space, show_point

_MOST_POINTS = 50_000
# A query is far if no datum is within this many of the data's usual spacings.
_FAR = 4.0


class Coverage:
    """Data `points` `(n, dim)`, and how far apart they usually are, in widths of the box."""

    def __init__(self, space: Space, values: ArrayLike) -> None:
        points = space.points.checked(values, "points").detach().to("cpu", torch.float64)
        if points.ndim != 2 or len(points := space.points.project(points).unique(dim=0)) < 2:
            raise InputError(
                f"points must hold at least two different points, as (n, {space.dim}). "
                "Leave it out to train on the whole manifold."
            )
        keep = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))
        self.points, self._space = points[keep[:_MOST_POINTS].sort()[0]], space

    @built_once
    def solver(self) -> PathSolver:
        """The space's solver, for paths between such points."""
        return self._space.solver.around(self.draw)

    def _scaled(self, x: Tensor) -> Array:
        domain = self._space.domain
        inside = (
            domain.wrap(x.detach().cpu().double()) - domain.low
        ) / self._space.close_pairs.yardstick
        return inside.clamp(0, 1 - 1e-12).numpy()

    @built_once
    def _tree(self) -> KDTree:
        periods = self._space.domain.wraps.double().numpy() if self._space.domain.periodic else None
        return KDTree(self._scaled(self.points), boxsize=periods)

    @built_once
    def _gaps(self) -> Array:
        gaps: Array = self._tree.query(self._tree.data[:: max(1, self._tree.n // 4096)], [2])[0]
        return gaps.clip(1e-3)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Data with enough noise to fill the gaps between them, where new data will fall."""
        x = self.points[torch.randint(len(self.points), (count,), generator=generator)]
        spread = (
            float(np.median(self._gaps)) / self._space.dim**0.5 * self._space.close_pairs.yardstick
        )
        noise = torch.empty_like(x).normal_(generator=generator) * spread
        # Some new data fall much further out than most.
        noise *= torch.empty_like(x[:, :1]).uniform_(0.5, 2.0, generator=generator)
        return self._space.points.project(x + noise)

    def _far(self, x: Tensor) -> Tensor:
        limit = max(_FAR * float(np.median(self._gaps)), 1.5 * float(np.quantile(self._gaps, 0.99)))
        gaps = self._tree.query(self._scaled(x), eps=0.2, distance_upper_bound=1.2 * limit)[0]
        return torch.from_numpy(np.isinf(gaps)).to(x.device)

    def warn_if_far(self, x: Tensor, name: str) -> None:
        flat = x.reshape(-1, x.shape[-1])
        if (far := without_tracking(self._far, flat)).any():
            warn(
                f"{int(far.sum())} of the {len(flat)} points of {name}, such as "
                f"{show_point(flat[far][0])}, are far from the points that this field was trained "
                "on, so its reported error does not hold for them. Use refine=True, or train again "
                "with them among points=.",
                AccuracyWarning,
            )
