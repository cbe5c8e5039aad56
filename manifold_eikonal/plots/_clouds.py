"""Pictures of a cloud, in the plane of its two main directions."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from scipy.spatial import KDTree

from manifold_eikonal._core import Array
from manifold_eikonal.geometry import ArrayLike, Body
from manifold_eikonal.plots._canvas import new_axes, on_cpu

_BANDS = 12


class CloudView:
    """As `MeshView`, with a dot for each of its `vertices`. Nothing is hidden but by other dots."""

    def __init__(self, body: Body, ax: Axes | None, title: str, towards: ArrayLike) -> None:
        self.figure, self.ax = new_axes(ax)
        self.ax.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
        x, basis = body.vertices, body.axes
        assert body.centre is not None and basis is not None
        self._centre, self._axes = body.centre, np.eye(x.shape[1], 3)
        if x.shape[1] > 2:
            self._axes = np.pad(basis[:, :3], [(0, 0), (0, max(0, 3 - basis.shape[1]))])
        if self._project(towards)[:, 2].sum() < 0:
            self._axes = self._axes * [-1, 1, -1]
        self.vertices = x[self._project(x)[:, 2].argsort()]
        self._flat = self._project(self.vertices)
        self._size = float(np.clip(1.2e5 / len(x), 4, 24))

    def _project(self, x: ArrayLike) -> Array:
        flat: Array = (on_cpu(x).numpy().reshape(-1, len(self._centre)) - self._centre) @ self._axes
        return flat

    def surface(self, values: Array | None = None, label: str = "") -> None:
        """Dots, darker further back, and coloured by the `values` in bands like contours."""
        depth = self._flat[:, 2]
        light, colours = 0.7 + 0.3 * Normalize()(depth), np.full((len(depth), 3), 0.85)
        if values is not None:
            real = np.isfinite(values)
            scale = ScalarMappable(
                Normalize(0, values[real].max(initial=1e-9)), colormaps["viridis"]
            )
            colours[real] = scale.to_rgba(values[real])[:, :3]
            light[real] *= 1 - 0.18 * (
                np.floor(2 * _BANDS * np.asarray(scale.norm(values[real]))) % 2
            )
            self.figure.colorbar(scale, ax=self.ax, label=label, shrink=0.8)
        shaded = colours * np.asarray(light)[:, None]
        self.ax.scatter(*self._flat[:, :2].T, self._size, shaded, linewidths=0, rasterized=True)

    def borders(self, labels: Array, **style: Any) -> None:
        """Mark the dots in front whose neighbours have other `labels`."""
        near = KDTree(self.vertices).query(self.vertices, [2, 3, 4][: len(labels) - 1])[1]
        edge = ((labels[near] != labels[:, None]) & (labels[near] >= 0)).any(1) & (labels >= 0)
        over = KDTree(self._flat[:, :2]).query(self._flat[:, :2], range(1, min(9, len(labels))))[1]
        edge &= self._flat[:, 2] >= self._flat[over, 2].max(1) - np.ptp(self._flat[:, 0]) / 20
        self.ax.scatter(*self._flat[edge, :2].T, self._size / 2, style["color"], linewidths=0)

    def lines(self, lines: ArrayLike, **style: Any) -> None:
        """Draw `(..., nodes, dim)`."""
        for flat in self._project(lines).reshape(-1, on_cpu(lines).shape[-2], 3):
            self.ax.plot(*flat[:, :2].T, **style)

    def points(self, x: ArrayLike, hide: bool = True, c: Any = None, **style: Any) -> Any:
        flat = self._project(x)
        order = flat[:, 2].argsort()
        colours = None if c is None else np.ravel(c)[order]
        return self.ax.scatter(*flat[order, :2].T, c=colours, **{"zorder": 3, **style})
