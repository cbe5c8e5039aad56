"""Pictures of a mesh, with what lies behind it hidden."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from scipy import ndimage

from manifold_eikonal._core import Array
from manifold_eikonal.geometry import ArrayLike, Body, PointSet
from manifold_eikonal.plots._canvas import new_axes, on_cpu
from manifold_eikonal.spaces import area_vectors

_DEPTH_PIXELS = 220


class MeshView:
    """The mesh seen along its thinnest direction, from the side of the point `towards`."""

    def __init__(
        self, body: Body, points: PointSet, ax: Axes | None, title: str, towards: ArrayLike
    ) -> None:
        self.figure, self.ax = new_axes(ax)
        self.ax.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
        assert body.faces is not None
        self._faces, samples = body.faces, points.spread(2**18).numpy()
        self.vertices, self._centre = body.vertices, samples.mean(0)
        self._axes = self._facing(samples, on_cpu(towards).numpy().reshape(-1, 3).mean(0))
        self._flat, seen = self._project(body.vertices), self._project(samples)
        self._low = self._flat[:, :2].min(0)
        self._pixel = np.ptp(self._flat[:, :2], axis=0).max() / (_DEPTH_PIXELS - 1)
        nearest = np.full((_DEPTH_PIXELS, _DEPTH_PIXELS), -np.inf)
        np.maximum.at(nearest, self._pixels(seen), seen[:, 2])
        self._depth = ndimage.minimum_filter(ndimage.maximum_filter(nearest, 2), 3)

    def _facing(self, samples: Array, towards: Array) -> Array:
        """Rows right, up and towards the eye. Up is as near to the y or z axis as it can be."""
        eye = np.linalg.eigh(np.cov(samples.T))[1][:, 0]
        eye = eye if eye @ (towards - self._centre) >= 0 else -eye
        up = np.eye(3)[1 if abs(eye[1]) < 0.8 else 2]
        right = np.cross(up, eye) / np.linalg.norm(np.cross(up, eye))
        return np.stack([right, np.cross(eye, right), eye])

    def _project(self, x: Array) -> Array:
        flat: Array = (x - self._centre) @ self._axes.T
        return flat

    def _pixels(self, flat: Array) -> tuple[Array, ...]:
        index = np.rint((flat[..., :2] - self._low) / self._pixel).clip(0, _DEPTH_PIXELS - 1)
        return tuple(np.moveaxis(index.astype(int), -1, 0))

    def _visible(self, flat: Array) -> Array:
        visible: Array = flat[..., 2] >= self._depth[self._pixels(flat)] - 2 * self._pixel
        return visible

    def surface(self, values: Array | None = None, label: str = "") -> None:
        """Shaded faces, coloured by the `values` at the `vertices`, with contours."""
        faces = self._faces[self._flat[self._faces, 2].mean(1).argsort()]
        normals = area_vectors(self._flat, faces)
        light = np.abs(normals @ [-0.3, 0.4, 0.87]) / np.linalg.norm(normals, axis=1).clip(1e-300)
        colours = np.full((len(faces), 3), 0.9)
        if values is not None:
            real = np.isfinite(values)
            scale = ScalarMappable(
                Normalize(0, values[real].max(initial=1e-9)), colormaps["viridis"]
            )
            joined = real[faces].all(1)
            colours[joined] = scale.to_rgba(values[faces[joined]].mean(1))[:, :3]
            self.figure.colorbar(scale, ax=self.ax, label=label, shrink=0.8)
            self._contours(values, faces[joined])
        colours *= (0.45 + 0.55 * light)[:, None]
        corners = self._flat[faces, :2]
        self.ax.add_collection(PolyCollection(corners, color=colours, lw=0.3, rasterized=True))  # type: ignore[arg-type]
        self.ax.autoscale_view()

    def _contours(self, values: Array, faces: Array) -> None:
        start, stop = faces, np.roll(faces, -1, 1)
        for level in np.linspace(0, values[faces].max(initial=0), 24)[1:-1]:
            crossed = (values[start] < level) != (values[stop] < level)
            a, b = start[crossed], stop[crossed]
            share = ((level - values[a]) / (values[b] - values[a]))[:, None]
            pieces = (self._flat[a] + share * (self._flat[b] - self._flat[a])).reshape(-1, 2, 3)
            shown = pieces[self._visible(pieces).all(1), :, :2]
            self.ax.add_collection(LineCollection(list(shown), color="white", lw=0.4, zorder=2))

    def borders(self, labels: Array, **style: Any) -> None:
        """Draw where the `labels` at the `vertices` change."""
        faces = self._faces[(labels[self._faces] >= 0).all(1)]
        face, corner = np.nonzero(labels[faces] != labels[np.roll(faces, -1, 1)])
        middles = (self._flat[faces[face, corner]] + self._flat[faces[face, (corner + 1) % 3]]) / 2
        sums = np.stack([np.bincount(face, column) for column in middles.T], 1)
        pieces = np.stack([middles, sums[face] / np.bincount(face)[face, None]], 1)
        self.ax.add_collection(
            LineCollection(list(pieces[self._visible(pieces).all(1), :, :2]), **style)
        )

    def lines(self, lines: ArrayLike, **style: Any) -> None:
        """Draw `(..., nodes, 3)`, faintly where they are hidden."""
        points = on_cpu(lines).numpy()
        for flat in self._project(points.reshape(-1, *points.shape[-2:])):
            self.ax.plot(*flat[:, :2].T, **{**style, "alpha": 0.3, "linestyle": ":"})
            self.ax.plot(*np.where(self._visible(flat)[:, None], flat, np.nan)[:, :2].T, **style)

    def points(self, x: ArrayLike, hide: bool = True, c: Any = None, **style: Any) -> Any:
        flat = self._project(on_cpu(x).numpy().reshape(-1, 3))
        shown = self._visible(flat) | (not hide)
        colours = None if c is None else np.ravel(c)[shown]
        return self.ax.scatter(*flat[shown, :2].T, c=colours, **{"zorder": 3, **style})
