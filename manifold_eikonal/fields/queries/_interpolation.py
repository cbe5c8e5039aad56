"""Points and velocities on many geodesics at once, for use inside a loss."""

from collections.abc import Callable

import torch
from torch import Tensor

from manifold_eikonal.geodesics import along_flow
from manifold_eikonal.geometry import Guide, SmoothGeometry, Space

# The steps of each try, and the share of its distance by which a point may then miss its place.
_TRIES = ((5, 4e-3), (9, 9e-3))
# With one end known, the field sees only half of a miss.
_FOR_ONE_SOURCE = 1


def has_flow(space: Space) -> bool:
    """Whether steps down a field's gradient stay in the space."""
    return isinstance(space.geometry, SmoothGeometry) and not space.tags.has_obstacles


def interpolated(
    space: Space,
    guide: Guide,
    ends: tuple[Tensor, Tensor],
    shares: Tensor,
    flowing: Tensor,
    solved: Callable[[Tensor], Tensor],
) -> Tensor:
    """`(n, 2, dim)`. The pairs that are not `flowing` `(n,)`, and those that still miss after many
    steps, are `solved` by their rows."""
    (p, q), rows = ends, flowing.nonzero()[:, 0]
    states, is_found = p.new_empty(len(p), 2, space.dim), torch.zeros_like(flowing)
    for steps, allowed in _TRIES[0 if guide.any_source else _FOR_ONE_SOURCE :]:
        if len(rows) == 0:
            break
        assert isinstance(space.geometry, SmoothGeometry)
        states[rows], miss = along_flow(
            space.geometry, guide, p[rows], q[rows], shares[rows], steps
        )
        is_found[rows] = miss <= allowed
        rows = rows[miss > allowed]
    if len(rows := (~is_found).nonzero()[:, 0]):
        states[rows] = solved(rows).to(states)
    return states
