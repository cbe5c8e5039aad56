"""Pictures of paths, means and clusters."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from manifold_eikonal.geodesics import Paths
from manifold_eikonal.geometry import ArrayLike, Manifold, are_joined, space_of
from manifold_eikonal.plots._canvas import (
    chart_axes,
    draw_lines,
    draw_relief,
    new_axes,
    on_cpu,
    plane,
    where_defined,
    xy,
)
from manifold_eikonal.plots._views import view_of


@torch.no_grad()
def paths(manifold: Manifold, paths: Paths | ArrayLike, *, ax: Axes | None = None) -> Figure:
    """Draw paths on a surface in 3-D, or else in the chart.

    Parameters
    ----------
    manifold : Manifold
        The space.
    paths : Paths or array_like (..., n_points, dim)
        The paths. Pairs that no path joins are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Flat axes show the chart even for a surface. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, for `save`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> plane = me.Hyperbolic(2)
    >>> figure = me.plots.paths(plane, me.shortest_path(plane, [-1, 1], [1, 1]))
    >>> figure.axes[0].get_title()
    'Shortest paths'
    """
    points = on_cpu(
        paths.points if isinstance(paths, Paths) else space_of(manifold).domain.as_rows(paths)
    )
    points = points.reshape(-1, *points.shape[-2:])
    points = points[are_joined(space_of(manifold).points, points[:, 0], points[:, -1])]
    if view := view_of(manifold, ax, "Shortest paths", points):
        view.surface()
        view.lines(points, color="crimson")
        view.points(points[:, [0, -1]], color="black", s=16)
        return view.figure
    surface = manifold.has_immersion and (
        manifold.dim,
        space_of(manifold).geometry.output_size,
    ) == (2, 3)
    if not surface or (ax is not None and ax.name != "3d"):
        figure, ax = chart_axes(manifold, ax, "Shortest paths")
        draw_relief(ax, manifold)
        draw_lines(ax, manifold, points, color="crimson")
        ax.scatter(*xy(manifold, points[:, [0, -1]]), color="black", s=16, zorder=3)
        return figure
    figure, space = new_axes(ax, projection="3d")
    chart = plane(manifold, 100, inset=0)
    mesh = where_defined(manifold, chart, manifold.immerse).movedim(-1, 0).numpy()
    # Matplotlib cannot hide a line behind a surface, so the view is steep and the lines on top.
    space.computed_zorder = False
    space.plot_surface(
        *np.where(space_of(manifold).points.admits(chart).numpy(), mesh, np.nan),
        rcount=100,
        ccount=100,
        cmap="YlGnBu_r",
        linewidth=0,
        antialiased=False,
        rasterized=True,
    )
    for line in manifold.immerse(points).numpy():
        space.plot(
            *line.T,
            color="crimson",
            linewidth=1.8,
            marker="o",
            markevery=[0, -1],
            markersize=4,
            markerfacecolor="black",
        )
    span = np.ptp(mesh, axis=(1, 2))
    space.set_box_aspect(
        [
            *span[:2].clip(span.max() / 10),
            np.clip(span[2], span[:2].max() / 6, span[:2].max() * 0.6),
        ]
    )
    space.locator_params(axis="z", nbins=3)
    space.view_init(elev=55, azim=-60)
    space.set_title("Shortest paths")
    return figure


def mean_trajectories(
    manifold: Manifold, X: ArrayLike, estimator: Any, *, ax: Axes | None = None
) -> Figure:
    """Draw points, and how each start of their mean or median moved.

    Parameters
    ----------
    manifold : Manifold
        The space.
    X : array_like (n, dim)
        Points.
    estimator : FrechetMean or GeometricMedian
        One that was fitted to them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, for `save`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> plane = me.Hyperbolic(2)
    >>> X = plane.sample(20)
    >>> figure = me.plots.mean_trajectories(plane, X, me.FrechetMean(plane).fit(X))
    >>> figure.axes[0].get_title()
    'Descent from each start'
    """
    if view := view_of(manifold, ax, "Descent from each start", estimator.estimate_):
        view.surface()
        view.points(X, s=4, color="steelblue", linewidths=0)
        view.points(estimator.trajectories_, s=8, color="darkorange")
        view.points(estimator.estimate_, False, marker="*", s=220, color="red", edgecolors="black")
        return view.figure
    figure, ax = chart_axes(manifold, ax, "Descent from each start")
    draw_relief(ax, manifold)
    ax.scatter(*xy(manifold, X), s=4, color="steelblue", alpha=0.5, linewidths=0)
    draw_lines(
        ax,
        manifold,
        estimator.trajectories_,
        color="darkorange",
        linewidth=1,
        marker=".",
        markersize=4,
    )
    ax.plot(
        *xy(manifold, estimator.estimate_), "*", color="red", markersize=15, markeredgecolor="black"
    )
    return figure


def clusters(manifold: Manifold, X: ArrayLike, estimator: Any, *, ax: Axes | None = None) -> Figure:
    """Draw points coloured by cluster, with the centres.

    Parameters
    ----------
    manifold : Manifold
        The space.
    X : array_like (n, dim)
        Points.
    estimator : estimator
        Any that was fitted to them and has `labels_`, such as `KMeans` or DBSCAN.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, for `save`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> plane = me.Hyperbolic(2)
    >>> X = plane.sample(20)
    >>> figure = me.plots.clusters(plane, X, me.KMeans(plane, 2, random_state=0).fit(X))
    >>> figure.axes[0].get_title()
    'Clusters'
    """
    view = view_of(manifold, ax, "Clusters", X)
    figure, ax = (view.figure, view.ax) if view else chart_axes(manifold, ax, "Clusters")
    view.surface() if view else draw_relief(ax, manifold)

    def scatter(points: ArrayLike, **style: Any) -> None:
        view.points(points, **style) if view else ax.scatter(*xy(manifold, points), **style)

    labels = np.asarray(estimator.labels_) % 10
    scatter(X, c=labels, cmap="tab10", vmin=-0.5, vmax=9.5, s=9, linewidths=0)
    centres = getattr(estimator, "cluster_centers_", None)
    if centres is not None and centres.shape[1] == manifold.dim:
        scatter(centres, marker="*", s=200, color="white", edgecolors="black", zorder=3)
    return figure
