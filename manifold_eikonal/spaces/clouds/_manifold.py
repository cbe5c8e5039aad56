"""A cloud as users see it, and its stored form."""

from typing import Any

import numpy as np
from torch import Tensor

from manifold_eikonal._core import exact_derivatives
from manifold_eikonal.geometry import ArrayLike, Manifold
from manifold_eikonal.spaces.clouds._cloud import CloudSpace
from manifold_eikonal.spaces.clouds._fitting import support_of
from manifold_eikonal.spaces.clouds._subspace import Subspace


class PointCloud(Manifold):
    """The surface that points lie near. Its own points have their columns, so `dim` counts those.

    `intrinsic_dim` is the surface's dimension, and `noise` the deviation of each coordinate from
    it. A file holds the fitted support, under the key `ground`, so that no later release fits
    another under its hubs.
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
    ) -> None:
        self._cloud = CloudSpace(
            points.numpy(),
            Subspace(**{name: part.numpy() for name, part in subspace.items()}),
            support_of(**{name: part.numpy() for name, part in ground.items()}),
            blur,
            outliers.numpy(),
        )
        self._cloud.facts, self._cloud.crs = facts, crs
        self._cloud.names, self._cloud.labels = names, labels
        self._cloud.spec = {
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
        }
        super().__init__("PointCloud", self._cloud)
        self.intrinsic_dim: int = facts["dimension"]
        self.noise: float = facts["noise"]
        self.coordinate_names = tuple(names or self.coordinate_names)

    def __repr__(self) -> str:
        size = f"{len(self._cloud.given):,} points in {self.dim} columns"
        return f"<{self.name}: {self.intrinsic_dim}-dimensional, from {size}>"

    @property
    def points(self) -> Tensor:
        """`(n, dim)` float64, numbered as they were given."""
        return self._cloud.nodes()

    @property
    def labels(self) -> np.ndarray | None:
        """`(n,)` strings: the label column of a table, or the names of an AnnData's rows."""
        return None if self._cloud.labels is None else np.array(self._cloud.labels)

    def project(self, x: ArrayLike) -> Tensor:
        """`(..., dim)`: the points of the surface that these stand for, without their noise."""
        return self._evaluate(self._cloud.project, x, "projection")
