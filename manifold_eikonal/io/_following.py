"""Grids that are given as tensors which require gradients: the manifold follows them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from manifold_eikonal._core import without_tracking
from manifold_eikonal.geometry import Manifold, Space, follow_parameters, space_of
from manifold_eikonal.spaces import GridValues

# Makes a grid's manifold, and the function that takes a tensor of it to the manifold's values.
Builder = Callable[[Any], tuple[Manifold, Callable[[Tensor], Tensor]]]


def _remade(build: Builder, grid: Tensor) -> Space:
    return space_of(_followed(build, grid))


def _followed(build: Builder, grid: Tensor) -> Manifold:
    manifold, select = without_tracking(build, grid)
    parameters = GridValues(space_of(manifold), grid, select)
    return follow_parameters(manifold, parameters, partial(_remade, build, grid))


def grid_manifold(build: Builder, grid: Any) -> Manifold:
    is_learned = isinstance(grid, Tensor) and grid.requires_grad
    return _followed(build, grid) if is_learned else build(grid)[0]
