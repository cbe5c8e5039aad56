"""A cloud of points as a space. Its points keep the user's coordinates."""

import math
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    InputError,
    OnDevices,
    built_once,
    is_tracked,
    without_tracking,
)
from manifold_eikonal.geometry import (
    CAREFUL_STARTS,
    ArrayLike,
    Domain,
    Geodesics,
    HubSites,
    PointFunction,
    Probe,
    Sampler,
    Space,
    dot,
    first_point,
    pull_back,
)
from manifold_eikonal.graphs import Links, Nearest, Sources, nearest_to_nodes, nearest_to_points
from manifold_eikonal.spaces.clouds._neighbourhoods import nearest_among
from manifold_eikonal.spaces.clouds._paths import paths_along
from manifold_eikonal.spaces.clouds._subspace import Subspace
from manifold_eikonal.spaces.clouds._support import Support

MOST_COLUMNS = 20_000
# A point is near the data within this many times the radius of a neighbourhood there.
NEAR = 1.5
# The share of random pairs that count as close.
_CLOSE_SHARE = 0.006
# The most, as a share, by which a close way on a smooth support exceeds its chord.
_SMOOTH_EXCESS = 0.01
_UNIT = Domain([[0, 1]] * 8)


def gaps_to_support(x: Array, subspace: Subspace, support: Support) -> tuple[Array, Array]:
    """How far points `(n, columns)` are from the support, and the radius of its neighbourhoods."""
    gaps, radii = np.empty((2, len(x)))
    size = max(1, 2**22 // x.shape[1])
    for rows in (slice(first, first + size) for first in range(0, len(x), size)):
        places = support.places(y := subspace.reduced(x[rows]))
        foot = support.foot(torch.from_numpy(y), torch.from_numpy(places)).numpy()
        gaps[rows] = np.linalg.norm(x[rows] - subspace.restored(foot), axis=1)
        radii[rows] = support.radius[support.homes(places)]
    return gaps, radii


class _CloudStencil:
    def __init__(self, space: "CloudSpace", layout: dict[str, Any]) -> None:
        self._space, self._layout, self.size = space, layout, space.support.table_size(layout)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        nodes, weights = self._space.support.weights(self._layout, *self._space.placed(x))
        shape = (*x.shape[:-1], nodes.shape[1])
        return nodes.view(shape), weights.to(x.dtype).view(shape)


class CloudSpace(Space):
    """The `given` points `(n, dim)` lie near the `support`, which is in the `subspace`.

    Noise takes a point up to `blur` off the support. The rows `outliers` are further off, but are
    admitted too, as the user's own. Each point stands for the nearest one of the support.
    """

    has_numbered_nodes = True
    has_unit_metric = True
    # What the input said of itself: its columns' names, its rows' labels, and its CRS as WKT.
    names: list[str] | None = None
    labels: list[str] | None = None
    crs: str | None = None

    def __init__(
        self, given: Array, subspace: Subspace, support: Support, blur: float, outliers: Array
    ) -> None:
        self.given, self.subspace, self.support = given, subspace, support
        self._blur, self._outliers = blur, given[outliers].astype(np.float64)
        self._centre, self._basis = (OnDevices(torch.from_numpy(part)) for part in subspace)
        real, margin = given[np.isfinite(given).all(1)], NEAR * np.median(support.radius) + blur
        box = np.stack([real.min(0), real.max(0)], 1).astype(np.float64) + np.array(
            [-margin, margin]
        )
        super().__init__(Domain(box, most=MOST_COLUMNS), self._immersion)
        self.resolution = math.isqrt(len(support.nodes)) + 1
        self._parts = OnDevices(torch.from_numpy(support.parts).long())

    def check(self) -> None:
        """There is no function of the user's to probe."""

    def _reduced(self, x: Tensor) -> Tensor:
        return (x.double() - self._centre.on(x.device)) @ self._basis.on(x.device)

    def _immersion(self, x: Tensor) -> Tensor:
        return self._reduced(x).to(x.dtype)

    def _flat(self, x: Tensor) -> Array:
        return self.subspace.reduced(x.cpu().double().numpy())

    def _places(self, y: Tensor) -> Tensor:
        return torch.from_numpy(self.support.places(y.nan_to_num(0).cpu().numpy())).to(y.device)

    def placed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Points `(..., dim)` in the subspace `(n, rank)`, and their places on the support."""
        y = self._reduced(x.reshape(-1, self.dim))
        return y, without_tracking(self._places, y)

    def project(self, x: Tensor) -> Tensor:
        foot = self.support.foot(*self.placed(x))
        restored = foot @ self._basis.on(x.device).T + self._centre.on(x.device)
        return restored.to(x.dtype).view(x.shape)

    def canonical(self, x: Tensor) -> Tensor:
        return self.project(x)

    def _excess(self, x: Tensor) -> Tensor:
        """`(..., 2)`: how far points are from the support, and how far they may be."""
        flat = x.reshape(-1, self.dim).nan_to_num(0).cpu().double().numpy()
        gaps, radii = gaps_to_support(flat, self.subspace, self.support)
        allowed = np.hypot(NEAR * radii, self._blur) + float(self.domain.rounding(x.dtype).norm())
        if len(self._outliers) and (far := gaps > allowed).any():
            to_outlier = nearest_among(
                self._outliers - self.subspace.centre, flat[far] - self.subspace.centre, 1
            )[0][:, 0]
            allowed[far] += np.where(to_outlier <= 0.1 * allowed[far], np.inf, 0)
        return torch.from_numpy(np.stack([gaps, allowed], 1)).to(x.device).view(*x.shape[:-1], 2)

    def admits(self, x: Tensor) -> Tensor:
        gap, allowed = without_tracking(self._excess, x).unbind(-1)
        return (gap <= allowed) & x.isfinite().all(-1)

    def fault(self, point: Tensor) -> str:
        gap, allowed = without_tracking(lambda x: self._excess(x).tolist(), point)
        return f"is {gap:.3g} away from the data, and only {allowed:.3g} passes as near"

    def _by_name(self, values: Any, name: str) -> Any:
        """A data frame's columns in the cloud's order, if both have names."""
        given = {str(column): column for column in getattr(values, "columns", ())}
        if self.names is None or not any(isinstance(column, str) for column in given.values()):
            return values
        if lacking := [column for column in self.names if column not in given]:
            raise InputError(f"{name} has no column {lacking[0]!r}, which the cloud has. Add it.")
        return values[[given[column] for column in self.names]]

    def points(self, values: ArrayLike, name: str) -> Tensor:
        x = self.domain.coordinates(self._by_name(values, name), name)
        self.domain.warn_if_unresolved(x, name)
        if not (near := self.admits(x)).all():
            raise InputError(
                f"{first_point(x, ~near, name)} {self.fault(x[~near][0])}. Give it in the data's "
                "own columns and units, or make the cloud again with such points among them."
            )
        return x

    def region(self, x: Tensor) -> Tensor | None:
        if self.support.parts.max() == 0:
            return None

        def homes(places: Tensor) -> Tensor:
            return torch.from_numpy(self.support.homes(places.cpu().numpy())).to(x.device).long()

        nodes = without_tracking(homes, self.placed(x.detach())[1])
        return self._parts.on(x.device)[nodes].view(x.shape[:-1])

    def jumps(self, x: Tensor) -> Tensor | None:
        if not self.support.only_corners:
            return None
        links, homes = self.support.links, self.support.nearest_nodes(self._flat(x))
        turns = np.arange(np.diff(links.starts)[homes].max())
        chosen = np.minimum(links.starts[homes, None] + turns, links.starts[homes + 1, None] - 1)
        return torch.from_numpy(self.subspace.restored(self.support.nodes[links.nodes[chosen]])).to(
            x
        )

    def nodes(self) -> Tensor:
        return torch.tensor(self.given, dtype=torch.float64, device="cpu")

    @property
    def node_shape(self) -> tuple[int, ...]:
        return self.given.shape[:1]

    @property
    def is_surface(self) -> bool:
        return True

    @property
    def pairs_per_chunk(self) -> int:
        return max(32, 2**13 // max(4, self.dim))

    @built_once
    def point_cost(self) -> float:
        return self.subspace.basis.size / 2e4

    def _from_unit(self, unit: Tensor) -> Tensor:
        y = self.support.projected(self.support.from_unit(unit.numpy()))
        return torch.from_numpy(self.subspace.restored(y))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._from_unit(_UNIT.uniform(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self._from_unit(_UNIT.spread(count, seed))

    def metric(self, x: Tensor) -> Tensor:
        # A view, as a matrix for each point of a wide table would not fit.
        return torch.eye(self.dim, dtype=x.dtype, device=x.device).expand(*x.shape, self.dim)

    def regular_metric(self, x: Tensor) -> Tensor:
        return self.metric(x)

    def lower(self, x: Tensor, v: Tensor) -> Tensor:
        return v

    def raise_index(self, x: Tensor, covectors: Tensor) -> Tensor:
        return covectors

    def require_smooth(self, what: str) -> NoReturn:
        raise InputError(
            f"A cloud is known only near its points, so it cannot offer {what}. Distances, paths, "
            "log, means and clusters work without."
        )

    def christoffel(self, x: Tensor) -> NoReturn:
        self.require_smooth("Christoffel symbols")

    def gradient(self, function: PointFunction, x: Tensor) -> Tensor:
        return pull_back(lambda at: function(self.project(at)), x)[1]

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        support, x = self.support, self.given if targets is None else targets
        real = np.flatnonzero(np.isfinite(x).all(1))
        starts, ends = (self.subspace.reduced(a) for a in (sources.points, x[real]))
        ends = support.projected(ends) if targets is None else ends
        search = sources._replace(points=starts)
        at_nodes = nearest_to_nodes(
            support.graph.edges, support.access_edges, search, np.full(len(starts), -1)
        )
        found = Nearest.nowhere(len(x))
        found.put(
            real, nearest_to_points(at_nodes, support.access_edges, support.direct, search, ends)
        )
        return found

    def _paths(self, p: Tensor, q: Tensor, segments: int, off_bridges: bool) -> Geodesics:
        routes = self.support.routes(self._flat(p), self._flat(q))
        return paths_along(routes, self.support, self.subspace, segments, off_bridges).to(p.device)

    def solve(
        self,
        p: Tensor,
        q: Tensor,
        segments: int = 1,
        tolerance: float | None = None,
        starts: int = CAREFUL_STARTS,
    ) -> Geodesics:
        return self._paths(p, q, segments, False)

    def solve_many(
        self, p: Tensor, q: Tensor, segments: int, tolerance: float, routes: int
    ) -> Geodesics:
        return self._paths(p, q, segments, True)

    def probe(self, draw: Sampler) -> Probe:
        return self.rough_probe(draw)

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        return self.support.table_layout(nodes)

    def stencil(self, layout: dict[str, Any]) -> _CloudStencil:
        return _CloudStencil(self, layout)

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        support, points = self.support, self.subspace.restored(self.support.nodes)
        return HubSites(
            points,
            lambda p, q: support.routes(self._flat(p), self._flat(q)).nodes,
            lambda hubs: support.table_rows(layout, support.graph.rows(Links.at(hubs))),
            support.only_corners,
            None if support.only_corners else points,
        )

    @property
    def yardstick(self) -> Tensor:
        return self.domain.width.norm().expand(self.dim)

    def close_radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        gaps = self.separation(*draw(2**13, generator).chunk(2))
        reach = 2.5 * float(np.median(self.support.radius) / self.yardstick[0])
        return min(float(gaps.quantile(_CLOSE_SHARE)), reach)

    def _close(self, p: Tensor, q: Tensor) -> Tensor:
        return torch.from_numpy(self.support.close(self._flat(p), self._flat(q))).to(p.device)

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        length = without_tracking(self._close, p, q)
        if not is_tracked(p, q):
            return length
        chord = (square := dot(q - p, q - p)).masked_fill(square == 0, 1).sqrt()
        stretch = (length / chord.detach()).nan_to_num(0, 0)
        # An arc exceeds its chord c by a term in c³, which grows thrice as fast. A crease does not.
        rate = stretch + 2 * (stretch - 1).clamp(0, _SMOOTH_EXCESS)
        return length + rate * (chord - chord.detach())
