"""What is drawn of a level set."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal.geometry import Body, PointSet, regular_nodes
from manifold_eikonal.spaces.charts.implicit._geometry import ConstrainedGeometry

_DOTS = 4096
_CELLS = 72


def _surface(geometry: ConstrainedGeometry, points: PointSet, x: Tensor) -> Body:
    """By marching cubes, in a box around the set's points `x`."""
    from skimage.measure import marching_cubes

    low, high = x.aminmax(dim=0)
    step = float((high - low).max()) / _CELLS
    first, shape = low - 2.5 * step, ((high - low) / step).ceil().long() + 6
    nodes = regular_nodes(first, first.new_full((3,), step), shape.tolist())
    values = geometry.constraints.values(nodes)[..., 0].nan_to_num(1e30, 1e30, -1e30)
    corners, faces, *_ = marching_cubes(values.numpy(), 0, allow_degenerate=False)
    corners = first + step * torch.from_numpy(corners.copy())
    vertices = points.project(corners)
    # Not the faces beyond a wall or a boundary.
    is_near = ((vertices - corners).norm(dim=1) < step).numpy()
    return Body(vertices.numpy(), faces[is_near[faces].all(1)].astype(np.int64))


def level_set_body(geometry: ConstrainedGeometry, points: PointSet) -> Body:
    """A mesh of a surface in space, and dots of anything else."""
    x = points.spread(_DOTS)
    if geometry.dim == 3 and geometry.constraints.level(x[:1]).gaps.shape[1] == 1:
        return _surface(geometry, points, x)
    axes = torch.linalg.svd(x - x.mean(0), full_matrices=False)[2].T
    return Body(x.numpy(), centre=x.mean(0).numpy(), axes=axes.numpy())
