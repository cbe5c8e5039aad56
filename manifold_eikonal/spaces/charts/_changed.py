"""Parts that take points into other coordinates, ask the part there, and take its answer back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.geometry import (
    CAREFULLY,
    Branchless,
    Change,
    ClosePairs,
    DenseGraph,
    Geodesics,
    Guide,
    HubSites,
    Nodes,
    PathSolver,
    PointFunction,
    Probe,
    Request,
    Sampler,
    Space,
    Stencil,
    graph_of,
)
from manifold_eikonal.graphs import Nearest, Sources


def _inward_draw(change: Change, draw: Sampler) -> Sampler:
    return lambda count, generator: change.within(draw(count, generator))


class _Guide(Guide):
    def __init__(self, change: Change, outer: Guide) -> None:
        self._outward, self._outer = change.outward, outer

    @property
    def any_source(self) -> bool:
        return self._outer.any_source

    @property
    def scale(self) -> float:
        return self._outer.scale

    def from_source(self, p: Tensor) -> PointFunction:
        distance = self._outer.from_source(self._outward(p))
        return lambda y: distance(self._outward(y))


class _Solver(PathSolver):
    def __init__(self, change: Change, own: PathSolver) -> None:
        self._change, self._own = change, own

    def around(self, draw: Sampler) -> PathSolver:
        return _Solver(self._change, self._own.around(_inward_draw(self._change, draw)))

    def probe(self, draw: Sampler) -> Probe:
        found = self._own.probe(_inward_draw(self._change, draw))
        return found._replace(p=self._change.outward(found.p), q=self._change.outward(found.q))

    def solve(self, p: Tensor, q: Tensor, request: Request = CAREFULLY) -> Geodesics:
        change, guide, initial = self._change, request.guide, request.initial
        request = request._replace(
            guide=None if guide is None else _Guide(change, guide),
            initial=None if initial is None else change.within(initial),
        )
        paths = self._own.solve(change.within(p), change.within(q), request)
        covectors = change.outward_covectors(paths.points, paths.covectors)
        return replace(paths, points=change.outward(paths.points), covectors=covectors)


class _Stencil(Stencil):
    def __init__(self, change: Change, own: Stencil) -> None:
        self._within, self.own, self.size = change.within, own, own.size

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.own(self._within(x))


class _Graph(DenseGraph):
    def __init__(self, change: Change, nodes: Nodes | None) -> None:
        self._change, self._own, self._nodes = change, graph_of(change.inner), nodes

    def _within(self, x: Array) -> Array:
        return self._change.within(torch.from_numpy(x)).numpy()

    def _outward(self, y: Array) -> Array:
        return self._change.outward(torch.from_numpy(y)).numpy()

    def nearest(self, sources: Sources, targets: Array | None) -> Nearest:
        if targets is None and self._nodes is not None:
            targets = self._nodes.points().flatten(0, -2).numpy()
        starts = sources._replace(points=self._within(sources.points))
        return self._own.nearest(starts, None if targets is None else self._within(targets))

    def hub_layout(self, nodes: int) -> dict[str, Any]:
        return self._own.hub_layout(nodes)

    def stencil(self, layout: dict[str, Any]) -> Stencil:
        return _Stencil(self._change, self._own.stencil(layout))

    def hub_sites(self, layout: dict[str, Any]) -> HubSites:
        own, within = self._own.hub_sites(layout), self._change.within
        return own._replace(
            points=self._outward(own.points),
            route_nodes=lambda p, q: own.route_nodes(within(p), within(q)),
            places=None if own.places is None else self._outward(own.places),
        )


class ChangedClosePairs(ClosePairs):
    def __init__(self, change: Change) -> None:
        self._change, self._own = change, change.inner.close_pairs
        self.domain, self.yardstick = self._own.domain, self._own.yardstick
        self.holds_beyond = self._own.holds_beyond

    def placed(self, x: Tensor) -> Tensor:
        return self._change.inward(x)

    def radius(self, draw: Sampler, generator: torch.Generator, tolerance: float) -> float:
        return self._own.radius(_inward_draw(self._change, draw), generator, tolerance)

    def distance(self, p: Tensor, q: Tensor) -> Tensor:
        return self._own.distance(self._change.inward(p), self._change.inward(q))

    def reach(self, draw: Sampler, generator: torch.Generator) -> float:
        return self._own.reach(_inward_draw(self._change, draw), generator)

    def detour(self, p: Tensor, q: Tensor, most: Tensor) -> Tensor:
        return self._own.detour(self._change.inward(p), self._change.inward(q), most)


class _Branchless(Branchless):
    def __init__(self, change: Change, own: Branchless) -> None:
        self._inward, self._own = change.inward, own

    def located(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        return x, *self._own.located(self._inward(x))[1:]

    def close_distance(self, p: Tensor, q: Tensor) -> Tensor:
        return self._own.close_distance(self._inward(p), self._inward(q))

    def interpolation(self, stencil: Stencil) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        assert isinstance(stencil, _Stencil)
        own = self._own.interpolation(stencil.own)
        return lambda x: own(self._inward(x))


def through_change(space: Space, change: Change, nodes: Nodes | None = None) -> Space:
    """The `space` with the inner one's searches. A map lies on the `nodes`, or the inner ones."""
    inner = change.inner
    return replace(
        space,
        solver=_Solver(change, inner.solver),
        graph=None if inner.graph is None else _Graph(change, nodes),
        close_pairs=ChangedClosePairs(change),
        branchless=None if inner.branchless is None else _Branchless(change, inner.branchless),
    )
