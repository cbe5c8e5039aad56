"""Point clouds, from arrays, data frames or files."""

import os
from collections.abc import Sequence
from typing import Any

from manifold_eikonal.io.points import Choice, rows_of
from manifold_eikonal.spaces import PointCloud, new_cloud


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
) -> PointCloud:
    """The surface that points lie near, from an array `(n, columns)`, a data frame or a file.

    Its dimension `dim` and the `noise` of each coordinate are estimated unless given; `facts` says
    what was found. Separate parts are inf apart, unless `bridge` joins them by their shortest gaps.

    `columns` and `label` choose among a table's columns, by name or by number from 1. `classes`
    chooses among LiDAR points, and `representation` among an AnnData's, such as "X_pca".

    >>> import numpy as np, manifold_eikonal as me
    >>> turn = np.linspace(0, 5, 400)
    >>> arc = from_points(np.column_stack([np.cos(turn), np.sin(turn)]))
    >>> arc.intrinsic_dim, round(float(me.shortest_path(arc, *arc.points[[0, -1]]).length), 4)
    (1, 5.0)
    """
    rows = rows_of(X, Choice(columns, label, classes, representation))
    return new_cloud(rows, str(X) if isinstance(X, str | os.PathLike) else "X", dim, noise, bridge)
