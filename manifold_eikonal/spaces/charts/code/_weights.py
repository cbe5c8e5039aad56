"""The weights of a user's functions, as the parameters of a space."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from manifold_eikonal.geodesics import arc_lengths, doubled, suits_first_order
from manifold_eikonal.geometry import Geometry, Parameters
from manifold_eikonal.spaces.charts.code._capture import tracking_weights
from manifold_eikonal.spaces.charts.code._function import UserFunction

_SEGMENTS, _EXPENSIVE_SEGMENTS = 128, 64
# In widths of the box: nodes this near to the boundary of `inside` move with it. That is harmless
# for those that do not touch it, as no force acts on them.
_NEAR_BOUNDARY = 1e-2
# A path whose nodes miss its length by more than this share is too coarse for a gradient.
_MOST_MISMATCH, _MOST_SEGMENTS = 3e-4, 8192


class Weights(Parameters):
    def __init__(
        self, geometry: Geometry, functions: Sequence[UserFunction], trainable: bool
    ) -> None:
        self._geometry, self._functions, self._trainable = geometry, functions, trainable

    @property
    def tensors(self) -> list[Tensor]:
        return [x for function in self._functions for x in function.tensors]

    @property
    def are_learned(self) -> bool:
        return self._trainable or any(
            x.requires_grad and not isinstance(x, nn.Parameter) for x in self.tensors
        )

    def have_changed(self) -> bool:
        return any(function.has_changed() for function in self._functions)

    @property
    def path_segments(self) -> int:
        return _EXPENSIVE_SEGMENTS if suits_first_order(self._geometry) else _SEGMENTS

    def _carried(self, paths: Tensor) -> Tensor:
        """The same nodes, which move as the level set or the boundary under them does."""
        constraints = self._geometry.constraints
        if constraints is None:
            return paths
        hold = None
        if constraints.inside is not None:
            hold = constraints.boundary(paths).gaps < _NEAR_BOUNDARY * constraints.unit
            hold[:, [0, -1]] = False
        moved = constraints.project(paths, hold=hold).nan_to_num(0)
        return paths + (moved - moved.detach())

    def length_changes(self, paths: Tensor, length: Tensor) -> Tensor:
        # Where a path has no length, it has no gradient.
        rows = ((length > 0) & length.isfinite()).nonzero()[:, 0]
        changes, paths = torch.zeros_like(length), paths[rows]
        # No fineness settles a kink.
        allowed = _MOST_MISMATCH * (1 if self._geometry.kink is None else 100)
        while len(rows):
            with tracking_weights():
                measured = arc_lengths(self._geometry, self._carried(paths)).sum(1)
            # Nodes that miss the length are too few to show the metric along the path.
            coarse = (measured.detach() / length[rows] - 1).abs() > allowed
            coarse &= paths.shape[1] < _MOST_SEGMENTS
            changes = changes.index_put((rows[~coarse],), (measured - measured.detach())[~coarse])
            rows, paths = rows[coarse], doubled(self._geometry, paths[coarse])
        return changes

    def evaluate(self, function: Callable[[], Tensor], what: str) -> Tensor:
        with tracking_weights():
            return function()
