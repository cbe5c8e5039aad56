"""Point clouds and densities, from arrays, data frames or files."""

import os
from collections.abc import Sequence
from typing import Any

from manifold_eikonal.geometry import ArrayLike, Manifold, copies_its_input
from manifold_eikonal.io.points import Choice, rows_of
from manifold_eikonal.spaces import PointCloud, density, new_cloud


@copies_its_input
def from_points(
    X: Any,
    dim: int | None = None,
    *,
    noise: float | None = None,
    bridge: bool = False,
    columns: Sequence[str | int] | None = None,
    label: str | int | None = None,
    classes: Sequence[int] | None = None,
    representation: str | None = None,
    margins: str | None = None,
) -> PointCloud:
    """Make the surface that points lie near: a scan, or a table of data.

    There is no number of neighbours to choose. Outliers, separate parts and unstable distances
    raise warnings, and `facts` says what was found. With a coordinate system, or columns of
    longitude and latitude, distances are metres on the ground.

    Parameters
    ----------
    X : array_like (n, columns), data frame, AnnData, str or path
        A row for each point, or a file: a table, XYZ, PLY, LAS, PCD or `.h5ad`.
    dim : int, optional
        The surface's dimension. By default it is estimated.
    noise : float, optional
        The standard deviation of each coordinate from the surface. By default it is estimated.
    bridge : bool
        Whether to join separate parts by their shortest gaps. Otherwise they are inf apart.
    columns : sequence of str or int, optional
        A table's coordinate columns, by name or by number from 1.
    label : str or int, optional
        The column that labels the rows.
    classes : sequence of int, optional
        Which classes of LiDAR points to keep, such as [2] for the ground.
    representation : str, optional
        Which matrix of an AnnData to use: "X", a layer, or an entry of `obsm`. By default "X_pca"
        if it has one.
    margins : {"none", "header"}, optional
        Whether a table's first row, if it counts 0, 1, 2 and so on, is data or a header.

    Returns
    -------
    PointCloud
        A manifold that also has `points`, `labels` and `project`. Its points keep their columns.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> turn = np.linspace(0, 5, 400)
    >>> arc = me.from_points(np.column_stack([np.cos(turn), np.sin(turn)]))
    >>> arc.intrinsic_dim, round(float(me.shortest_path(arc, *arc.points[[0, -1]]).length), 4)
    (1, 5.0)
    """
    rows = rows_of(X, Choice(columns, label, classes, representation, margins))
    return new_cloud(rows, str(X) if isinstance(X, str | os.PathLike) else "X", dim, noise, bridge)


@copies_its_input
def from_density(
    X: Any,
    bandwidth: float | None = None,
    power: float = 1.0,
    floor: float = 0.02,
    kind: str = "conformal",
    *,
    bounds: ArrayLike = None,
    columns: Sequence[str | int] | None = None,
    label: str | int | None = None,
    representation: str | None = None,
    margins: str | None = None,
) -> Manifold:
    """Make the manifold whose paths keep to where data are dense.

    Unlike a cloud, it has a smooth metric between the points too. A field is trained around the
    data, and its model file holds them.

    Parameters
    ----------
    X : array_like (n, columns), data frame, AnnData, str or path
        As for `from_points`, with up to 50,000 rows and 128 columns.
    bandwidth : float, optional
        The standard deviation of the Gaussian kernel. By default half the usual distance to the
        √n-th neighbour; `facts` has it.
    power : float
        The metric is 1 / (ρ + floor) to this power. A higher one keeps paths closer to the data.
    floor : float
        What limits the metric far from the data.
    kind : {"conformal", "land"}
        With "conformal", ρ is the kernel estimate, scaled to a mean of 1 over the data. With
        "land" the metric is diagonal, and ρ is Σ w (xₙ - x)² along each axis, with the kernel's w.
    bounds : array_like (dim, 2), optional
        By default the data's box, widened by three bandwidths.
    columns : sequence of str or int, optional
        A table's coordinate columns, by name or by number from 1.
    label : str or int, optional
        The column that labels the rows, which is left out.
    representation : str, optional
        Which matrix of an AnnData to use, as for `from_points`.
    margins : {"none", "header"}, optional
        Whether a table's first row, if it counts 0, 1, 2 and so on, is data or a header.

    Returns
    -------
    Manifold
        Its points have the data's columns.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> turn = np.linspace(0, np.pi, 100)
    >>> arch = me.from_density(np.column_stack([np.cos(turn), np.sin(turn)]))
    >>> round(float(me.shortest_path(arch, [1, 0], [-1, 0]).at(0.5)[1]), 1)
    1.0
    """
    rows = rows_of(X, Choice(columns, label, None, representation, margins))
    return density(rows.points, bandwidth, power, floor, kind, bounds, rows.names)
