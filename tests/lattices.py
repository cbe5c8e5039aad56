"""Many tests build the same graph from the same numbers, at seconds each. They share one."""

import joblib
import torch

from manifold_eikonal.spaces.charts.lattice import _graph as chart_graph
from manifold_eikonal.spaces.charts.lattice import _lattice
from manifold_eikonal.spaces.grids import _graph as grid_graph
from manifold_eikonal.spaces.grids import _routing

_KEPT = 24
# A graph this large is kept for good, as that of peaks is needed all through the tests.
_MANY_EDGES = 8_000_000
_built, _large = {}, {}


def _shared(ingredients, build):
    key = joblib.hash(ingredients)
    _built[key] = lattice = _built.pop(key, None) or _large.get(key) or build()
    for oldest in list(_built)[:-_KEPT]:
        _built.pop(oldest, None)
    if len(lattice.graph.edges.nodes) > _MANY_EDGES:
        _large[key] = lattice
    return lattice


def _chart_lattice(geometry, layout):
    # The metric is still evaluated in the caller's mode, so a wrong one gives another graph.
    with torch.no_grad():
        metric = _lattice._tabulated(geometry, layout)
    return _shared((metric, layout), lambda: _lattice.chart_lattice(geometry, layout))


def _grid_lattice(medium, layout, factor, obstacles, metric_at, count):
    # The metric that a tensor grid adds is in its medium too.
    blocked, rest = obstacles and obstacles.blocked, (obstacles, metric_at, count)
    ingredients = (medium, layout, factor, blocked, metric_at is None, count)
    return _shared(ingredients, lambda: _routing.grid_lattice(medium, layout, factor, *rest))


def share_lattices(patch):
    patch.setattr(chart_graph, "chart_lattice", _chart_lattice)
    patch.setattr(grid_graph, "grid_lattice", _grid_lattice)
