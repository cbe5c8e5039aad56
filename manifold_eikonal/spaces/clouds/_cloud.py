"""A cloud's points with what was fitted to them, and where other points lie on that."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, OnDevices, without_tracking
from manifold_eikonal.geometry import Body, Domain
from manifold_eikonal.graphs import Routes
from manifold_eikonal.spaces.clouds.fitting import Subspace
from manifold_eikonal.spaces.clouds.supports import Support

MOST_COLUMNS = 20_000
# A point is near the data within this many times the radius of a neighbourhood there.
NEAR = 1.5
_MOST_DRAWN = 30_000


def gaps_to_support(x: Array, subspace: Subspace, support: Support) -> tuple[Array, Array]:
    """How far points `(n, columns)` are from the support, and the radius of its neighbourhoods."""
    gaps, radii = np.empty((2, len(x)))
    size = max(1, 2**22 // x.shape[1])
    for rows in (slice(first, first + size) for first in range(0, len(x), size)):
        places = support.places(y := subspace.reduced(x[rows]))
        foot = support.foot(torch.from_numpy(y), torch.from_numpy(places)).numpy()
        gaps[rows] = np.linalg.norm(subspace.on_ground(x[rows] - subspace.restored(foot)), axis=1)
        radii[rows] = support.radius[support.homes(places)]
    return gaps, radii


class Cloud:
    """The `given` points `(n, dim)` lie within about `blur` of the `support`, which is in the
    `subspace`. Points `x` have the user's columns, and points `y` the subspace's."""

    def __init__(self, given: Array, subspace: Subspace, support: Support, blur: float) -> None:
        self.given, self.subspace, self.support, self.blur = given, subspace, support, blur
        self._centre, self._inward, self._outward = (
            OnDevices(torch.from_numpy(part))
            for part in (subspace.centre, subspace.inward, subspace.outward)
        )
        unit = subspace.unit
        # How long a step of 1 in each column is.
        self.strides = np.ones(given.shape[1]) if unit is None else np.linalg.norm(unit, axis=0)
        self._unit = None if unit is None else OnDevices(torch.from_numpy(unit))
        real, margin = given[np.isfinite(given).all(1)], NEAR * np.median(support.radius) + blur
        box = np.stack([real.min(0), real.max(0)], 1).astype(np.float64)
        self.domain = Domain(box + np.outer(margin / self.strides, [-1, 1]), most=MOST_COLUMNS)

    def reduced(self, x: Tensor) -> Tensor:
        return (x.double() - self._centre.on(x.device)) @ self._inward.on(x.device)

    def restored(self, y: Tensor) -> Tensor:
        return y @ self._outward.on(y.device) + self._centre.on(y.device)

    def unit(self, like: Tensor) -> Tensor | None:
        return None if self._unit is None else self._unit.on(like.device).to(like.dtype)

    def flat(self, x: Tensor) -> Array:
        """As `reduced`, for NumPy."""
        return self.subspace.reduced(x.cpu().double().numpy())

    def _places(self, y: Tensor) -> Tensor:
        return torch.from_numpy(self.support.places(y.nan_to_num(0).cpu().numpy())).to(y.device)

    def placed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Points `(..., dim)` in the subspace `(n, rank)`, and their places on the support."""
        y = self.reduced(x.reshape(-1, self.domain.dim))
        return y, without_tracking(self._places, y)

    def routes(self, p: Tensor, q: Tensor) -> Routes:
        return self.support.routes(self.flat(p), self.flat(q))

    def body(self) -> Body:
        vertices = self.subspace.restored(self.support.nodes[:_MOST_DRAWN])
        return Body(vertices, centre=self.subspace.centre, axes=self.subspace.inward)
