"""The nearest point of a mesh, by a tree of bounding boxes."""

import numpy as np
from scipy.spatial import KDTree

from manifold_eikonal._core import Array, Vector, compiled, compiled_inner, in_threads, spans
from manifold_eikonal.spaces.meshes.preparation import has_area

_LEAF = 4


@compiled_inner
def _nearest_in_face(corners: Array, face: int, x: Vector) -> tuple[float, float, float]:
    """The squared gap, and the weights of the second and third corner."""
    ee = ef = ff = xe = xf = 0.0
    for k in range(3):
        origin = corners[face, 0, k]
        e, f = corners[face, 1, k] - origin, corners[face, 2, k] - origin
        ee, ef, ff = ee + e * e, ef + e * f, ff + f * f
        xe, xf = xe + (x[k] - origin) * e, xf + (x[k] - origin) * f
    u, v = (ff * xe - ef * xf) / (ee * ff - ef * ef), (ee * xf - ef * xe) / (ee * ff - ef * ef)
    inside = u >= 0 and v >= 0 and u + v <= 1
    across = min(1.0, max(0.0, (xf - xe + ee - ef) / (ee + ff - 2 * ef)))
    options = (
        (u, v),
        (min(1.0, max(0.0, xe / ee)), 0.0),
        (0.0, min(1.0, max(0.0, xf / ff))),
        (1 - across, across),
    )
    best = (np.inf, 0.0, 0.0)
    for option in range(0 if inside else 1, 1 if inside else 4):
        (u, v), gap = options[option], 0.0
        for k in range(3):
            origin = corners[face, 0, k]
            along = u * (corners[face, 1, k] - origin) + v * (corners[face, 2, k] - origin)
            gap += (origin + along - x[k]) ** 2
        best = (gap, u, v) if gap < best[0] else best
    return best


@compiled_inner
def _gap_to_box(boxes: Array, node: int, x: Vector) -> float:
    gap = 0.0
    for k in range(3):
        gap += max(0.0, boxes[node, 0, k] - x[k], x[k] - boxes[node, 1, k]) ** 2
    return gap


@compiled
def _locate(
    corners: Array, boxes: Array, leaves: Array, x: Array, faces: Array, weights: Array
) -> None:
    stack, first_leaf = np.empty(128, np.int64), len(leaves) - 1
    for n in range(len(x)):
        point, least, top = (x[n, 0], x[n, 1], x[n, 2]), np.inf, 1
        stack[0] = 1
        while top:
            top -= 1
            node = stack[top]
            if _gap_to_box(boxes, node, point) >= least:
                continue
            if node < first_leaf:
                nearer = _gap_to_box(boxes, 2 * node + 1, point) < _gap_to_box(
                    boxes, 2 * node, point
                )
                stack[top], stack[top + 1], top = 2 * node + 1 - nearer, 2 * node + nearer, top + 2
                continue
            for face in range(leaves[node - first_leaf], leaves[node - first_leaf + 1]):
                gap, u, v = _nearest_in_face(corners, face, point)
                if gap < least:
                    least, faces[n] = gap, face
                    weights[n, 0], weights[n, 1], weights[n, 2] = 1 - u - v, u, v


class Locator:
    """Node k of the tree has the children 2k and 2k + 1. Faces without area are left out."""

    def __init__(self, vertices: Array, faces: Array) -> None:
        real = has_area(vertices, faces).nonzero()[0]
        # A k-d tree's order halves space as this tree halves the list.
        self._faces = real[KDTree(vertices[faces[real]].mean(1), 1).indices]
        self._corners = vertices[faces[self._faces]]
        leaves = np.array([0, len(real)])
        while len(real) > _LEAF * (len(leaves) - 1):
            leaves = np.sort(np.append(leaves, (leaves[:-1] + leaves[1:]) // 2))
        low = [np.minimum.reduceat(self._corners.min(1), leaves[:-1])]
        high = [np.maximum.reduceat(self._corners.max(1), leaves[:-1])]
        while len(low[0]) > 1:
            low.insert(0, low[0].reshape(-1, 2, 3).min(1))
            high.insert(0, high[0].reshape(-1, 2, 3).max(1))
        self._boxes = np.stack([np.concatenate([side[0], *side]) for side in (low, high)], 1)
        self._leaves = leaves

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """For points `(n, 3)`: the nearest face `(n,)`, and the weights `(n, 3)` of its corners."""
        x = np.ascontiguousarray(x, np.float64)
        faces, weights = np.zeros(len(x), np.int64), np.full((len(x), 3), 1 / 3)
        tree = self._corners, self._boxes, self._leaves
        in_threads(lambda s: _locate(*tree, x[s], faces[s], weights[s]), spans(len(x), 2048))
        return self._faces[faces], weights
