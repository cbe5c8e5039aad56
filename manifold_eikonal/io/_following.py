"""Grids that are given as tensors which require gradients: the manifold follows them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from manifold_eikonal._core import without_tracking
from manifold_eikonal.geometry import Manifold, Space, space_of, with_space
from manifold_eikonal.spaces import GridValues

# Makes the manifold of some grids, and the function that takes them to its values. That is given
# None for each grid which is not followed.
Builder = Callable[..., tuple[Manifold, Callable[..., Tensor]]]


def _is_learned(grid: Any) -> bool:
    return isinstance(grid, Tensor) and grid.requires_grad


def _selected(select: Callable[..., Tensor], learned: list[bool], *tensors: Tensor) -> Tensor:
    given = iter(tensors)
    return select(*(next(given) if is_learned else None for is_learned in learned))


def _followed(
    build: Builder, grids: Sequence[Any], learned: list[bool], reverse: bool = False
) -> Manifold:
    manifold, select = without_tracking(build, *grids)
    space = space_of(manifold.reversed() if reverse else manifold)
    tensors = [grid for grid, is_learned in zip(grids, learned, strict=True) if is_learned]
    again = partial(_remade, build, grids, learned)
    space = replace(
        space,
        parameters=GridValues(space, tensors, partial(_selected, select, learned)),
        remade=partial(again, reverse),
        reversed=partial(again, not reverse) if manifold.directed else None,
    )
    return with_space(manifold, space)


def _remade(build: Builder, grids: Sequence[Any], learned: list[bool], reverse: bool) -> Space:
    return space_of(_followed(build, grids, learned, reverse))


def grid_manifold(build: Builder, *grids: Any) -> Manifold:
    learned = list(map(_is_learned, grids))
    return _followed(build, grids, learned) if any(learned) else build(*grids)[0]
