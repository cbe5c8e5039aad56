"""A cloud on a map that no one scale fits. It is fitted on the globe, and keeps its own columns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import Array, beside, without_tracking
from manifold_eikonal.geometry import (
    ArrayLike,
    Body,
    Change,
    Connection,
    Domain,
    FunctionGeometry,
    PointFunction,
    PointSet,
    Space,
    jacobian,
    pull_back,
    solve_small,
    value_and_differences,
)
from manifold_eikonal.spaces.charts import through_change
from manifold_eikonal.spaces.clouds._points import checked_near
from manifold_eikonal.spaces.surfaces import Ellipsoid

_GUESSES, _STEPS = 65, 5


class Globe(Change):
    """From a map's columns to metres in space. `order` lists the map's two columns, which lie in
    the `box`, and then any of heights, whose unit is `height` metres."""

    # Set once the cloud has been fitted in space.
    inner: Space

    def __init__(
        self, box: list[list[float]], order: list[int], height: float, ellipsoid: dict[str, Any]
    ) -> None:
        self._box, self._order, self._height = Domain(box), order, height
        self._ellipsoid = Ellipsoid(self._box, **ellipsoid)
        self._guesses = torch.nn.functional.pad(self._box.lattice(_GUESSES).flatten(0, 1), (0, 1))
        self._tree = KDTree(self._placed(self._guesses).numpy())

    def _placed(self, u: Tensor) -> Tensor:
        return self._ellipsoid.surface(u[..., :2], u[..., 2] * self._height)

    def inward(self, x: Tensor) -> Tensor:
        # Without heights, the points lie on the ellipsoid.
        return self._placed(torch.nn.functional.pad(x[..., self._order], (0, 3 - x.shape[-1])))

    def places_of(self, points: Array) -> Array:
        """As `inward`, with NaN for a row that has one."""
        x = torch.from_numpy(points).double()
        return (
            self.inward(x.nan_to_num(0, 0, 0))
            .masked_fill(~x.isfinite().all(1, True), np.nan)
            .numpy()
        )

    def _guess(self, y: Tensor) -> Tensor:
        return self._guesses[self._tree.query(y.nan_to_num(0).cpu().numpy())[1]].to(y.device)

    def outward(self, y: Tensor) -> Tensor:
        """By Newton's method, as a projection's inverse is known only as a table."""
        aim = y.double().reshape(-1, 3)
        u = without_tracking(self._guess, aim)
        steps = beside((*(1e-7 * self._box.width).tolist(), 1 / self._height), u).expand_as(u)
        for _ in range(_STEPS):
            at, frame = value_and_differences(self._placed, u := u.detach(), steps)
            # A longitude has no direction at a pole.
            metric = frame.mT @ frame + torch.diag_embed(1e-12 / steps.square())
            u = u + solve_small(metric, (frame.mT @ (aim - at)[..., None])[..., 0])
        x = u[:, np.argsort(self._order).tolist()]
        return x.to(y.dtype).view(*y.shape[:-1], len(self._order))

    def outward_covectors(self, y: Tensor, covectors: Tensor) -> Tensor:
        return (covectors[..., None] * jacobian(self.inward, self.outward(y))).sum(-2)


class _Points(PointSet):
    def __init__(self, globe: Globe, domain: Domain, names: list[str] | None) -> None:
        self._globe, self._own, self.domain, self._names = globe, globe.inner.points, domain, names

    def _inward(self, x: Tensor) -> Tensor:
        return self._globe.inward(x.double())

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        return checked_near(self, self._names, values, name)

    def admits(self, x: Tensor) -> Tensor:
        return self._own.admits(self._inward(x))

    def fault(self, point: Tensor) -> str:
        return self._own.fault(self._inward(point))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._globe.draw(count, generator)

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self._globe.outward(self._own.spread(count, seed))

    def project(self, x: Tensor) -> Tensor:
        return self._globe.outward(self._own.project(self._inward(x))).to(x.dtype)

    def region(self, x: Tensor) -> Tensor | None:
        return self._own.region(self._inward(x))

    def forks(self, x: Tensor) -> Tensor | None:
        stops = self._own.forks(self._inward(x))
        return None if stops is None else self._globe.outward(stops).to(x.dtype)


class _Geometry(FunctionGeometry):
    def __init__(self, globe: Globe, points: PointSet) -> None:
        self._own, self._project = globe.inner.geometry, points.project
        super().__init__(points.domain, globe.inward, resolution=self._own.resolution)

    def check(self) -> None:
        return

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return self.raise_index(x, pull_back(lambda at: function(self._project(at)), x)[1])

    def connection(self, purpose: str) -> Connection:
        return self._own.connection(purpose)


def _body(globe: Globe, inner: Callable[[], Body]) -> Body:
    vertices = globe.outward(torch.from_numpy(inner().vertices)).numpy()
    return Body(vertices, centre=vertices.mean(0), axes=np.eye(vertices.shape[1]))


def on_globe(inner: Space, globe: Globe, points: Array, names: list[str] | None) -> Space:
    """The space of the `points` `(n, 2 or 3)`, whose places on the `globe` make the `inner` one."""
    globe.inner, real, body = inner, points[np.isfinite(points).all(1)], inner.body
    assert body is not None
    box = np.stack([real.min(0), real.max(0)], 1).astype(np.float64)
    margin = 0.02 * np.ptp(box, axis=1) + 1e-6 * (1 + np.abs(box).max(1))
    own = _Points(globe, Domain(box + np.outer(margin, [-1, 1])), names)
    return replace(
        through_change(inner, globe),
        geometry=_Geometry(globe, own),
        points=own,
        tags=replace(inner.tags, has_unit_metric=False),
        body=lambda: _body(globe, body),
    )
