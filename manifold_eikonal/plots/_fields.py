"""Pictures of functions over the chart."""

from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from manifold_eikonal.fields import DistanceField, are_covered, trial_pairs_of
from manifold_eikonal.geodesics import shortest_path
from manifold_eikonal.geometry import (
    ArrayLike,
    Manifold,
    middle_point,
    one_point,
    smooth_connection,
    space_of,
)
from manifold_eikonal.plots._canvas import (
    are_shown,
    chart_axes,
    draw_obstacles,
    on_cpu,
    plane,
    where_defined,
    where_shown,
    xy,
)
from manifold_eikonal.plots._views import View, distances_in_view, view_of


def _source(field: DistanceField, source: ArrayLike) -> torch.Tensor:
    space = space_of(field.manifold)
    if source is not None:
        return one_point(space.points, on_cpu(source), "source")
    if field.source is not None:
        return field.source
    if are_covered(field, (middle := middle_point(space.points))[None]):
        return middle
    known = trial_pairs_of(field)[0]
    return known[((known - known.mean(0)) / space.domain.width).norm(dim=1).argmin()]


@torch.no_grad()
def distance_field(
    field: DistanceField, source: ArrayLike = None, *, ax: Axes | None = None
) -> Figure:
    """Draw a field's distance from one point, with contours and the flow's arrows.

    A mesh or a cloud gets a few shortest paths in place of arrows. A field that was trained around
    data is drawn only there.

    Parameters
    ----------
    field : DistanceField
        The field.
    source : array_like (dim,), optional
        Where the distances start. By default a single-point field's own, or else the centre.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, for `save`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
    >>> figure = me.plots.distance_field(field, [0, 1])
    >>> figure.axes[0].get_title()
    'Distance and geodesic flow'
    """
    manifold, source = field.manifold, _source(field, source)
    if in_view := distances_in_view(field, source, ax):
        return in_view
    figure, ax = chart_axes(manifold, ax, "Distance and geodesic flow")
    points = plane(manifold, size=128, through=source)
    distance = where_shown(field, source, points, partial(field.distance, source))
    if manifold.dim == 1:
        ax.plot(points[:, 0].numpy(), distance)
        ax.set_ylabel("distance")
        return figure
    figure.colorbar(
        ax.contourf(*xy(manifold, points), distance, 24, cmap="viridis"), ax=ax, label="distance"
    )
    ax.contour(*xy(manifold, points), distance, 24, colors="white", linewidths=0.3)
    draw_obstacles(ax, manifold)
    sparse = plane(manifold, size=18, through=source, inset=0.03)
    width = space_of(manifold).domain.width[:2]
    sparse = sparse[are_shown(field, source, sparse)]
    arrows = (
        torch.nn.functional.normalize(field.flow(source, sparse)[..., :2] / width, dim=-1)
        * width
        / 28
    )
    ax.quiver(
        *xy(manifold, sparse),
        *arrows.movedim(-1, 0).numpy(),
        color="white",
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="mid",
    )
    ax.plot(*xy(manifold, source), "*", color="red", markersize=13, markeredgecolor="white")
    return figure


def _curvature_norm(values: np.ndarray) -> SymLogNorm:
    top = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    return SymLogNorm(10 ** np.floor(np.log10(top) - 2), vmin=-top, vmax=top)


def _curvature_in_view(manifold: Manifold, view: View, samples: ArrayLike) -> Figure:
    points = space_of(manifold).points.spread(4096 if manifold.dim <= 3 else 512)
    values = manifold.ricci_scalar(points).numpy()
    view.surface()
    drawn = view.points(points, c=values, s=30, cmap="RdBu_r", norm=_curvature_norm(values))
    view.figure.colorbar(drawn, ax=view.ax, label="R")
    if samples is not None:
        view.points(samples, s=2, color="black", alpha=0.6, linewidths=0)
    return view.figure


@torch.no_grad()
def curvature(manifold: Manifold, samples: ArrayLike = None, *, ax: Axes | None = None) -> Figure:
    """Draw the scalar curvature.

    Parameters
    ----------
    manifold : Manifold
        A smooth space.
    samples : array_like (n, dim), optional
        Points to draw over it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, for `save`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> figure = me.plots.curvature(me.Torus())
    >>> figure.axes[0].get_title()
    'Scalar curvature'
    """
    smooth_connection(space_of(manifold).geometry, "curvature")
    if view := view_of(manifold, ax, "Scalar curvature", middle_point(space_of(manifold).points)):
        return _curvature_in_view(manifold, view, samples)
    figure, ax = chart_axes(manifold, ax, "Scalar curvature")
    points = plane(manifold, 160 if manifold.dim <= 2 else 24)
    values = where_defined(manifold, points, manifold.ricci_scalar).numpy()
    draw_obstacles(ax, manifold)
    if manifold.dim == 1:
        ax.plot(points[:, 0].numpy(), values)
    else:
        norm = _curvature_norm(values)
        figure.colorbar(
            ax.pcolormesh(*xy(manifold, points), values, cmap="RdBu_r", norm=norm, rasterized=True),
            ax=ax,
            label="R",
        )
    if samples is not None:
        ax.scatter(*xy(manifold, samples), s=2, color="black", alpha=0.6, linewidths=0)
    return figure


@torch.no_grad()
def error_map(
    field: DistanceField,
    p: ArrayLike = None,
    q: ArrayLike = None,
    truth: ArrayLike = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draw a field's relative error, in percent.

    Parameters
    ----------
    field : DistanceField
        The field.
    p : array_like (n, dim) or (dim,), optional
        Where the pairs start. Without `q`, one point, by default the centre.
    q : array_like (n, dim), optional
        Where they end, which is where each error is drawn. By default all over the space.
    truth : array_like (n,), optional
        Their true distances. By default the closed form's, or else the solver's.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, for `save`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> field = me.fit(me.Hyperbolic(2), ["trainer.max_steps=200", "anchors.count=200"])
    >>> figure = me.plots.error_map(field)
    >>> figure.axes[0].get_title()
    'Relative error of the distance'
    """
    manifold = field.manifold
    whole, title = q is None, "Relative error of the distance"
    p = _source(field, p) if whole else p
    view = view_of(manifold, ax, title, p)
    figure, ax = (view.figure, view.ax) if view else chart_axes(manifold, ax, title)
    if whole:
        q = (
            manifold.sample(2000, seed=0)
            if view
            else plane(manifold, 48 if manifold.dim <= 3 else 16, p)
        )
    p, q = on_cpu(p), on_cpu(q)

    def percent(at: torch.Tensor) -> torch.Tensor:
        true = truth
        if true is None and manifold.has_exact_distance:
            true = manifold.exact_distance(p, at)
        elif true is None:
            true = shortest_path(manifold, p, at, n_points=2).length
        return (100 * (field.distance(p, at) / on_cpu(true) - 1)).nan_to_num(0, 0, 0)

    error = where_shown(field, p, q, percent) if whole and truth is None else percent(q).numpy()
    top = float(np.nanquantile(np.abs(error), 0.995)) or 1e-6
    colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -top, "vmax": top}
    if view:
        view.surface()
        drawn = view.points(q, c=error, s=12, **colours)
    elif whole and manifold.dim > 1:
        drawn = ax.pcolormesh(*xy(manifold, q), error, **colours)
    else:
        drawn = ax.scatter(*xy(manifold, q), c=error, s=12, **colours)
    draw_obstacles(ax, manifold)
    figure.colorbar(drawn, ax=ax, label="error (%)", extend="both")
    return figure
