"""The spaces that are drawn as bodies, with no chart: meshes, clouds and level sets."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from manifold_eikonal.fields import DistanceField, are_covered
from manifold_eikonal.geodesics import shortest_path
from manifold_eikonal.geometry import ArrayLike, Manifold, are_joined, space_of
from manifold_eikonal.plots._clouds import CloudView
from manifold_eikonal.plots._meshes import MeshView

View = MeshView | CloudView


def view_of(manifold: Manifold, ax: Axes | None, title: str, towards: ArrayLike) -> View | None:
    space = space_of(manifold)
    if space.body is None:
        return None
    body = space.body()
    if body.faces is None:
        return CloudView(body, ax, title, towards)
    return MeshView(body, space.points, ax, title, towards)


def distances_in_view(field: DistanceField, source: Tensor, ax: Axes | None) -> Figure | None:
    """The distance from `source` with a few paths, if the field's space has a view."""
    space = space_of(field.manifold)
    view = view_of(field.manifold, ax, "Distance and shortest paths", source)
    if view is None:
        return None
    vertices = view.vertices.astype(np.float32) if space.domain.suits_float32 else view.vertices
    x = torch.from_numpy(vertices)
    distance, covered = torch.full_like(x[:, 0], torch.inf), are_covered(field, x)
    distance[covered] = field.distance(source, x[covered]).to(x)
    view.surface(distance.numpy(), "distance")
    targets = space.points.spread(8)
    targets = targets[are_joined(space.points, targets, source[None])]
    view.lines(shortest_path(field.manifold, source, targets, n_points=129).points, color="crimson")
    view.points(source, False, marker="*", s=170, color="red", edgecolors="white")
    return view.figure
