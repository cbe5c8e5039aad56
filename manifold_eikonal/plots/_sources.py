"""The picture of a distance map."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.nearest import DistanceMap
from manifold_eikonal.nearest import distance_map as solve_map
from manifold_eikonal.plots._canvas import chart_axes, draw_obstacles, xy
from manifold_eikonal.plots._views import View, view_of

_TITLE = "Distance to the nearest source"
_MOST_NODES_ACROSS = 1000
_BORDER = {"color": "black", "linewidth": 0.9, "zorder": 2.5}


def _markers(found: DistanceMap) -> dict[str, object]:
    size = 170 / len(found.sources) ** 0.4
    return {"marker": "*", "s": size, "color": "red", "edgecolors": "white", "linewidths": 0.4}


def _borders(x: Array, source: Array) -> Array:
    """Pieces `(k, 2, 2)` between the nodes `(n, m, 2)` of different sources."""
    pieces = []
    for axis in (0, 1):
        places, labels = np.moveaxis(x, axis, 0), np.moveaxis(source, axis, 0)
        apart = (labels[1:] != labels[:-1]) & (np.minimum(labels[1:], labels[:-1]) >= 0)
        middle = (places[1:] + places[:-1])[apart] / 2
        across = np.gradient(places, axis=1)[1:][apart]
        pieces.append(np.stack([middle - across / 2, middle + across / 2], 1))
    return np.concatenate(pieces)


def _in_view(found: DistanceMap, view: View) -> Figure:
    # The surface may have other vertices than the file.
    fine = solve_map(found.manifold, found.sources, view.vertices, found.offsets, found.cutoff)
    view.surface(fine.distance.numpy(), "distance")
    view.borders(fine.source.numpy(), **_BORDER)
    view.points(found.sources, len(found.sources) > 1, **_markers(found))
    return view.figure


@torch.no_grad()
def distance_map(found: DistanceMap, *, ax: Axes | None = None) -> Figure:
    """Draw a distance map with contours, its sources, and the borders between their regions.

    A volume is cut along its last axis, through the first source.

    Parameters
    ----------
    found : DistanceMap
        One that covers a whole space, with no `targets`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, for `save`.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> room = me.from_occupancy(np.zeros((8, 8)))
    >>> figure = me.plots.distance_map(me.distance_map(room, [[1, 1], [6, 7]]))
    >>> figure.axes[0].get_title()
    'Distance to the nearest source'
    """
    manifold = found.manifold
    if view := view_of(manifold, ax, _TITLE, found.sources):
        return _in_view(found, view)
    x, distance, source = (
        part.detach().cpu().numpy() for part in (found.points, found.distance, found.source)
    )
    if manifold.dim not in (2, 3) or distance.ndim != manifold.dim or min(distance.shape) < 2:
        raise InputError(
            "Only a distance map over a grid or a mesh can be drawn. Leave out targets."
        )
    if manifold.dim == 3:
        depth = int(np.argmax([np.ptp(x[..., 2], axis=k).max() for k in range(3)]))
        gaps = np.moveaxis(np.abs(x[..., 2] - float(found.sources[0, 2])), depth, 0)[:, 0, 0]
        x, distance, source = (a.take(gaps.argmin(), depth) for a in (x[..., :2], distance, source))
    every = (slice(None, None, 1 + max(distance.shape) // _MOST_NODES_ACROSS),) * 2
    x, distance, source = x[every], np.ma.masked_invalid(distance[every]), source[every]
    figure, axes = chart_axes(manifold, ax, _TITLE)
    if distance.count():
        filled = axes.contourf(x[..., 0], x[..., 1], distance, 24, cmap="viridis")
        figure.colorbar(filled, ax=axes, label="distance")
        axes.contour(filled, colors="white", linewidths=0.3)
    axes.add_collection(LineCollection(list(_borders(x, source)), **_BORDER))  # type: ignore[arg-type]
    draw_obstacles(axes, manifold)
    axes.scatter(*xy(manifold, found.sources), zorder=3, **_markers(found))
    return figure
