"""Shortest paths on a mesh: routes on its unfolding graph, then straightened."""

import numpy as np

from manifold_eikonal._compiled import Array, in_threads, spans
from manifold_eikonal._lazy import built_once
from manifold_eikonal.graphs import Graph, Links, Polylines, Routes, starts_of
from manifold_eikonal.spaces.meshes._locator import Locator
from manifold_eikonal.spaces.meshes._straightening import close_lines, straightened
from manifold_eikonal.spaces.meshes._unfolding import surface_of, visible_vertices

# The narrowest wedge that is followed. A vertex gets about 12 / angle edges.
_ANGLE = 0.04
_MOST_EDGES = 60_000_000
# How far inside its face a point is moved, so that it sees past all three edges.
_INSIDE = 1e-8


def chords(start: Array, stop: Array) -> Array:
    lengths: Array = np.linalg.norm(stop - start, axis=-1)
    return lengths


class PathFinder:
    """Works in NumPy on the CPU. Points are `(n, 3)` on the surface."""

    def __init__(self, vertices: Array, faces: Array, locator: Locator) -> None:
        self._surface, self._locator = surface_of(vertices, faces), locator
        self.angle = max(_ANGLE, 12 * len(vertices) / _MOST_EDGES)

    def links(self, places: Array, weights: Array) -> Links:
        """The vertices seen from faces' points, or from the vertices `~places`."""
        inside = weights * (1 - 3 * _INSIDE) + _INSIDE

        def some(part: slice) -> Links:
            return Links.of(
                *visible_vertices(self._surface, places[part], inside[part], self.angle)
            )

        return Links.joined(in_threads(some, spans(len(places), 64, 4096)))

    @built_once
    def graph(self) -> Graph:
        vertices = self._surface.vertices
        edges = self.links(~np.arange(len(vertices)), np.zeros_like(vertices))
        return Graph(vertices, edges, lambda x: self.links(*self._locator(x)))

    def _placed(self, x: Array) -> tuple[Array, Array, Array]:
        """The points just inside their faces, the faces, and the weights."""
        faces, weights = self._locator(x)
        weights = weights * (1 - 3 * _INSIDE) + _INSIDE
        corners = self._surface.vertices[self._surface.faces[faces]]
        return np.einsum("nk,nkd->nd", weights, corners), faces, weights

    def routes(self, p: Array, q: Array, joined: Array) -> Routes:
        same = (self._locator(p)[0] == self._locator(q)[0]) & joined
        return self.graph.routes(p, q, np.where(same, chords(p, q), np.inf), joined & ~same)

    def polylines(self, routes: Routes) -> tuple[Polylines, Array]:
        """The routes on the surface, and for each whether all its pieces were found."""
        starts, given = routes.lines
        ends, inner = np.concatenate([starts[:-1], starts[1:] - 1]), np.ones(len(given), bool)
        inner[ends] = False
        points, places, weights = (
            given.copy(),
            np.empty(len(given), np.int64),
            np.zeros((len(given), 4)),
        )
        points[ends], places[ends], weights[ends, :3] = self._placed(given[ends])
        places[inner], weights[:, 3] = ~routes.nodes.points, routes.steps

        def some(part: slice) -> tuple[Array, Array, Array]:
            span = starts[part.start : part.stop + 1]
            found: tuple[Array, Array, Array]
            found = straightened(self._surface, span, points, places, weights)
            return found

        parts = in_threads(some, spans(len(starts) - 1, 8))
        counts, line, whole = map(np.concatenate, zip(*parts, strict=True))
        lines = Polylines(starts_of(counts), line)
        line[np.concatenate([lines.starts[:-1], lines.starts[1:] - 1])] = given[ends]
        return lines, whole

    def close(self, p: Array, q: Array) -> tuple[Array, Array]:
        """The distances `(n,)`, inf if not found nearby, and `close_lines`' plane `(n, 8, 2)`."""
        points, places, weights = (
            np.stack(ends, 1) for ends in zip(self._placed(p), self._placed(q), strict=True)
        )
        lengths, plane = np.empty(len(p)), np.zeros((len(p), 8), np.complex128)
        given = points, places, weights, lengths, plane
        in_threads(
            lambda some: close_lines(self._surface, *(part[some] for part in given)),
            spans(len(p), 512),
        )
        lengths = np.where((p != q).any(1), np.maximum(lengths, chords(p, q)), 0)
        return lengths, plane.view(np.float64).reshape(-1, 8, 2)
