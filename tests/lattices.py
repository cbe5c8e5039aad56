"""Many tests build the same graph from the same numbers, at seconds each. They share one."""

import joblib
import torch

from manifold_eikonal.spaces.charts import _chart, _lattice
from manifold_eikonal.spaces.grids import _grid, _routing, _tensors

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


def _chart_lattice(space, layout):
    # The metric is still evaluated in the caller's mode, so a wrong one gives another graph.
    with torch.no_grad():
        metric = _lattice._tabulated(space, layout)
    return _shared((metric, layout), lambda: _lattice.chart_lattice(space, layout))


def _grid_lattice(medium, layout, factor, obstacles, *more):
    # The metric that a tensor grid adds is in its medium too.
    ingredients = (medium, layout, factor, obstacles and obstacles.blocked, len(more))
    return _shared(
        ingredients, lambda: _routing.grid_lattice(medium, layout, factor, obstacles, *more)
    )


def share_lattices(patch):
    patch.setattr(_chart, "chart_lattice", _chart_lattice)
    patch.setattr(_grid, "grid_lattice", _grid_lattice)
    patch.setattr(_tensors, "grid_lattice", _grid_lattice)
