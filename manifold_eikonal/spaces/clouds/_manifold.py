"""A cloud as users see it, and its stored form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from manifold_eikonal._core import exact_derivatives
from manifold_eikonal.geometry import ArrayLike, Manifold, Numbered, Space, Tags
from manifold_eikonal.spaces.clouds._close_pairs import CloudClosePairs
from manifold_eikonal.spaces.clouds._cloud import Cloud
from manifold_eikonal.spaces.clouds._geometry import CloudGeometry
from manifold_eikonal.spaces.clouds._globe import Globe, on_globe
from manifold_eikonal.spaces.clouds._graph import CloudGraph
from manifold_eikonal.spaces.clouds._points import CloudNodes, CloudPoints
from manifold_eikonal.spaces.clouds._solver import CloudSolver
from manifold_eikonal.spaces.clouds.fitting import Subspace, support_of


class PointCloud(Manifold):
    """The surface that points lie near, as `from_points` returns it.

    Its own points have the data's columns, so `dim` counts those.

    Attributes
    ----------
    intrinsic_dim : int
        The surface's dimension.
    noise : float
        The standard deviation of each coordinate from the surface.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> turn = np.linspace(0, 5, 400)
    >>> arc = me.from_points(np.column_stack([np.cos(turn), np.sin(turn)]))
    >>> arc.dim, arc.intrinsic_dim
    (2, 1)
    """

    @exact_derivatives
    def __init__(
        self,
        points: Tensor,
        subspace: dict[str, Tensor],
        ground: dict[str, Tensor],
        blur: float,
        outliers: Tensor,
        facts: dict[str, Any],
        names: list[str] | None,
        labels: list[str] | None,
        crs: str | None,
        extras: Mapping[str, Any] | None = None,
        globe: dict[str, Any] | None = None,
    ) -> None:
        given, change = points.numpy(), None if globe is None else Globe(**globe)
        # A file holds the fitted support, under the key `ground`, so that no later release fits
        # another under its hubs.
        cloud = Cloud(
            given if change is None else change.places_of(given),
            Subspace(**{name: part.numpy() for name, part in subspace.items()}),
            support_of(**{name: part.numpy() for name, part in ground.items()}),
            blur,
        )
        point_set = CloudPoints(cloud, outliers.numpy(), names)
        spec = {
            "kind": "points",
            "points": points,
            "subspace": subspace,
            "ground": ground,
            "blur": blur,
            "outliers": outliers,
            "facts": facts,
            "names": names,
            "labels": labels,
            "crs": crs,
            **({"extras": extras} if extras else {}),
            **({"globe": globe} if globe else {}),
        }
        space = Space(
            geometry=CloudGeometry(cloud, point_set),
            points=point_set,
            solver=CloudSolver(cloud, point_set),
            close_pairs=CloudClosePairs(cloud),
            nodes=CloudNodes(Numbered(given, names=names, labels=labels, crs=crs, extras=extras)),
            graph=CloudGraph(cloud),
            tags=Tags(is_surface=True, has_folds=True, has_unit_metric="unit" not in subspace),
            body=cloud.body,
            spec=spec,
            facts=facts,
        )
        space = space if change is None else on_globe(space, change, given, names)
        super().__init__("PointCloud", space, names=names)
        self.intrinsic_dim: int = facts["dimension"]
        self.noise: float = facts["noise"]

    def __repr__(self) -> str:
        size = f"{self._space.nodes.shape[0]:,} points in {self.dim} columns"
        return f"<{self.name}: {self.intrinsic_dim}-dimensional, from {size}>"

    @property
    def points(self) -> Tensor:
        """The data, numbered as they were given.

        Returns
        -------
        Tensor (n, dim)
            Float64 points, with their noise.

        Examples
        --------
        >>> import numpy as np
        >>> import manifold_eikonal as me
        >>> turn = np.linspace(0, 5, 400)
        >>> arc = me.from_points(np.column_stack([np.cos(turn), np.sin(turn)]))
        >>> arc.points[0].tolist()
        [1.0, 0.0]
        """
        return self._space.nodes.points()

    @property
    def labels(self) -> np.ndarray | None:
        """The label column of a table, or the names of an AnnData's rows.

        Returns
        -------
        ndarray (n,) of str, or None
            None if the input had no labels.

        Examples
        --------
        >>> import numpy as np
        >>> import manifold_eikonal as me
        >>> turn = np.linspace(0, 5, 400)
        >>> arc = me.from_points(np.column_stack([np.cos(turn), np.sin(turn)]))
        >>> arc.labels is None
        True
        """
        numbered = self._space.nodes.numbered
        return None if numbered is None or numbered.labels is None else np.array(numbered.labels)

    def project(self, x: ArrayLike) -> Tensor:
        """Take the noise off points.

        Parameters
        ----------
        x : array_like (..., dim)
            Points near the data.

        Returns
        -------
        Tensor (..., dim)
            The points of the surface that they stand for.

        Examples
        --------
        >>> import numpy as np
        >>> import manifold_eikonal as me
        >>> turn = np.linspace(0, 5, 400)
        >>> arc = me.from_points(np.column_stack([np.cos(turn), np.sin(turn)]))
        >>> arc.project([0.61, 0.81]).round(decimals=2).tolist()
        [0.6, 0.8]
        """
        return self._evaluate(self._space.points.project, x, "projection")
