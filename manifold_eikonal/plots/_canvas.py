"""The plane that pictures are drawn on."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from manifold_eikonal._core import InputError, PathLike, atomic_write
from manifold_eikonal.fields import DistanceField, are_covered
from manifold_eikonal.geometry import (
    ArrayLike,
    Manifold,
    PointFunction,
    are_joined,
    as_tensor,
    space_of,
)


def new_axes(ax: Axes | None, **options: Any) -> tuple[Figure, Any]:
    # Not through pyplot, which would need a display and keep every figure alive.
    if ax is None:
        ax = Figure(figsize=(6.4, 5.2), layout="constrained").add_subplot(**options)
    if ax.name == "3d" and options.get("projection") != "3d":
        raise InputError('This picture is flat. Make its axes without projection="3d".')
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax


def chart_axes(manifold: Manifold, ax: Axes | None, title: str) -> tuple[Figure, Any]:
    figure, ax = new_axes(ax)
    bounds, names = manifold.bounds.tolist(), manifold.coordinate_names
    ax.set(title=title, xlabel=names[0], xlim=bounds[0])
    if manifold.dim > 1:
        ax.set(ylabel=names[1], ylim=bounds[1])
        if 1 / 4 < np.ptp(bounds[0]) / np.ptp(bounds[1]) < 4:
            ax.set_aspect("equal")
    return figure, ax


def plane(
    manifold: Manifold, size: int, through: Tensor | None = None, inset: float = 1e-3
) -> Tensor:
    """`(size, size, dim)` points over the first two axes, or `(size, 1)` on a curve.

    The inset keeps clear of a boundary where the chart degenerates.
    """
    domain = space_of(manifold).domain
    shown = min(2, manifold.dim)
    points = (domain.centre if through is None else through.to(domain.centre)).repeat(
        *[size] * shown, 1
    )
    ticks = torch.linspace(inset, 1 - inset, size, dtype=points.dtype)
    unit = torch.stack(torch.meshgrid([ticks] * shown, indexing="ij"), -1)
    points[..., :shown] = domain.low[:shown] + unit * domain.width[:shown]
    return points


def on_cpu(values: ArrayLike) -> Tensor:
    return as_tensor(values, "points").detach().cpu().double()


def xy(manifold: Manifold, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The two drawn coordinates of points `(..., dim)`; on a curve the second is zero."""
    x = (
        space_of(manifold)
        .domain.wrap(space_of(manifold).domain.coordinates(on_cpu(points), "points"))
        .numpy()
    )
    return x[..., 0], x[..., 1] if manifold.dim > 1 else np.zeros_like(x[..., 0])


def draw_lines(ax: Axes, manifold: Manifold, lines: ArrayLike, **style: Any) -> None:
    """Draw `(..., nodes, dim)`. At a seam, a line leaves by one side and returns by the other."""
    domain = space_of(manifold).domain
    points = on_cpu(lines)
    for line in domain.unwrap(points.reshape(-1, *points.shape[-2:])):
        turns = (line - domain.wrap(line)).div(domain.width).round().unique(dim=0)
        for turn in turns:
            piece = (line - turn * domain.width).numpy()
            (drawn,) = ax.plot(
                piece[:, 0], piece[:, 1] if manifold.dim > 1 else 0 * piece[:, 0], **style
            )
    if style.get("label"):
        for other in ax.lines:
            if other.get_label() == style["label"] and other is not drawn:
                other.set_label("")


def are_shown(field: DistanceField, source: Tensor, points: Tensor) -> Tensor:
    """`(...)`: which of `points` `(..., dim)` are free, joined to `source`, and covered."""
    own, flat = space_of(field.manifold).points, points.flatten(0, -2)
    shown = own.admits(flat) & are_joined(own, flat, source[None])
    shown[shown.clone()] = are_covered(field, flat[shown])
    return shown.view(points.shape[:-1])


def where_shown(
    field: DistanceField, source: Tensor, points: Tensor, function: PointFunction
) -> np.ndarray:
    """`(...)` values of `function`, and elsewhere NaN, which is left blank."""
    values, shown = torch.full_like(points[..., 0], torch.nan), are_shown(field, source, points)
    values[shown] = function(points[shown])
    return values.numpy()


def where_defined(manifold: Manifold, points: Tensor, function: PointFunction) -> Tensor:
    """`(..., *out)` values of a function of the geometry, and NaN where `inside` rules it out."""
    constraints = space_of(manifold).geometry.constraints
    if constraints is None:
        return function(points)
    known = function(points[inside := constraints.is_inside(points)])
    values = known.new_full((*inside.shape, *known.shape[1:]), torch.nan)
    return values.index_put((inside,), known)


def draw_obstacles(ax: Axes, manifold: Manifold) -> None:
    space = space_of(manifold)
    if space.tags.has_obstacles:
        # Two samples to a cell, so that a wall one cell thick shows.
        size = min(2048, max(512, 2 * space.geometry.resolution))
        blocked = ~space.points.admits(plane(manifold, size, inset=0.5 / size)).numpy().T
        if blocked.any():
            left, right, bottom, top = manifold.bounds[:2].flatten().tolist()
            ink = blocked[..., None] * np.array([60, 60, 60, 255], np.uint8)
            placing = {"origin": "lower", "extent": (left, right, bottom, top), "zorder": 1.9}
            ax.imshow(ink, aspect=ax.get_aspect(), label="obstacles", **placing)  # type: ignore[arg-type]


def draw_relief(ax: Axes, manifold: Manifold) -> None:
    """Grey contours of the height of a surface, or else of the volume element. Obstacles."""
    draw_obstacles(ax, manifold)
    if manifold.dim > 1:
        points = plane(manifold, 120)
        surface = manifold.has_immersion and space_of(manifold).geometry.output_size == 3
        values = where_defined(
            manifold, points, manifold.immerse if surface else manifold.volume_element
        )
        values = values[..., 2] if surface else values.log()
        real = values[values.isfinite()]
        if len(real) and real.max() - real.min() > 1e-9:
            ax.contour(
                *xy(manifold, points),
                values.numpy(),
                14,
                colors="0.6",
                linewidths=0.5,
                linestyles="solid",
            )


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure to a file, whole or not at all.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure.
    path : str or path
        The file, whose ending names the format: `.png`, `.pdf`, `.svg` or `.jpg`.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> import pathlib
    >>> me.plots.save(me.plots.curvature(me.Torus()), "curvature.png")
    >>> pathlib.Path("curvature.png").read_bytes()[1:4]
    b'PNG'
    """
    kind = Path(path).suffix[1:].lower()
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(
            f"Cannot tell the picture format of {path}. End it in .png, .pdf, .svg or .jpg."
        )
    titled: Any = (
        {"metadata": {"Title": figure.get_label()}} if kind == "png" and figure.get_label() else {}
    )
    with atomic_write(path) as stream:
        figure.savefig(stream, format=kind, dpi=130, **titled)
