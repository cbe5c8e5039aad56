"""Which coordinates are points of a cloud, and its rows as nodes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError, OnDevices, without_tracking
from manifold_eikonal.geometry import (
    ArrayLike,
    Axes,
    Nodes,
    Numbered,
    PointSet,
    first_point,
    unit_box,
)
from manifold_eikonal.graphs import nearest_among
from manifold_eikonal.spaces.clouds._cloud import NEAR, Cloud, gaps_to_support

# Enough numbers for a node and a place around it.
_UNIT = unit_box(8)


def checked_near(points: PointSet, names: list[str] | None, values: Any, name: str) -> Tensor:
    """If both have `names`, a data frame's columns are never taken by their order."""
    header = [column for column in getattr(values, "columns", ()) if isinstance(column, str)]
    if names and header and not Axes([names]).columns(header, 1, name):
        lacking = next(column for column in names if column not in header)
        raise InputError(f"{name} has no column {lacking!r}, which the cloud has. Add it.")
    x = points.domain.coordinates(values, name)
    points.domain.warn_if_unresolved(x, name)
    if not (near := points.admits(x)).all():
        raise InputError(
            f"{first_point(x, ~near, name)} {points.fault(x[~near][0])}. Give it in the data's "
            "own columns and units, or make the cloud again with such points among them."
        )
    return x


class CloudPoints(PointSet):
    """Noise takes a point up to `blur` off the support. The rows `outliers` are further off, but
    are admitted too, as the user's own. Each point stands for the nearest one of the support."""

    def __init__(self, cloud: Cloud, outliers: Array, names: list[str] | None) -> None:
        self._cloud, self.domain, self._names = cloud, cloud.domain, names
        self._outliers = cloud.given[outliers].astype(np.float64)
        self._parts = OnDevices(torch.from_numpy(cloud.support.parts).long())

    def project(self, x: Tensor) -> Tensor:
        foot = self._cloud.support.foot(*self._cloud.placed(x))
        return self._cloud.restored(foot).to(x.dtype).view(x.shape)

    def _excess(self, x: Tensor) -> Tensor:
        """`(..., 2)`: how far points are from the support, and how far they may be."""
        cloud = self._cloud
        flat = x.reshape(-1, self.domain.dim).nan_to_num(0).cpu().double().numpy()
        gaps, radii = gaps_to_support(flat, cloud.subspace, cloud.support)
        rounding = self.domain.rounding(x.dtype) * torch.from_numpy(cloud.strides)
        allowed = np.hypot(NEAR * radii, cloud.blur) + float(rounding.norm())
        if len(self._outliers) and (far := gaps > allowed).any():
            outliers, asked = (
                cloud.subspace.on_ground(some - cloud.subspace.centre)
                for some in (self._outliers, flat[far])
            )
            to_outlier = nearest_among(outliers, asked, k=1)[0][:, 0]
            allowed[far] += np.where(to_outlier <= 0.1 * allowed[far], np.inf, 0)
        return torch.from_numpy(np.stack([gaps, allowed], 1)).to(x.device).view(*x.shape[:-1], 2)

    def admits(self, x: Tensor) -> Tensor:
        gap, allowed = without_tracking(self._excess, x).unbind(-1)
        return (gap <= allowed) & x.isfinite().all(-1)

    def fault(self, point: Tensor) -> str:
        gap, allowed = without_tracking(lambda x: self._excess(x).tolist(), point)
        return f"is {gap:.3g} away from the data, and only {allowed:.3g} passes as near"

    def checked(self, values: ArrayLike, name: str) -> Tensor:
        return checked_near(self, self._names, values, name)

    def region(self, x: Tensor) -> Tensor | None:
        if self._cloud.support.parts.max() == 0:
            return None

        def homes(places: Tensor) -> Tensor:
            return (
                torch.from_numpy(self._cloud.support.homes(places.cpu().numpy()))
                .to(x.device)
                .long()
            )

        nodes = without_tracking(homes, self._cloud.placed(x.detach())[1])
        return self._parts.on(x.device)[nodes].view(x.shape[:-1])

    def forks(self, x: Tensor) -> Tensor | None:
        cloud, support = self._cloud, self._cloud.support
        if not support.only_corners:
            return None
        links, homes = support.links, support.nearest_nodes(cloud.flat(x))
        turns = np.arange(np.diff(links.starts)[homes].max())
        chosen = np.minimum(links.starts[homes, None] + turns, links.starts[homes + 1, None] - 1)
        return torch.from_numpy(cloud.subspace.restored(support.nodes[links.nodes[chosen]])).to(x)

    def _from_unit(self, unit: Tensor) -> Tensor:
        y = self._cloud.support.projected(self._cloud.support.from_unit(unit.numpy()))
        return torch.from_numpy(self._cloud.subspace.restored(y))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        return self._from_unit(_UNIT.uniform(count, generator))

    def spread(self, count: int, seed: int = 0) -> Tensor:
        return self._from_unit(_UNIT.spread(count, seed))


class CloudNodes(Nodes):
    numbered: Numbered

    def __init__(self, numbered: Numbered) -> None:
        self.numbered = numbered

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbered.given.shape[:1]

    def points(self) -> Tensor:
        return torch.tensor(self.numbered.given, dtype=torch.float64, device="cpu")
