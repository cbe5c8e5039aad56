"""Faces in the forms that people give them, checked and cut into triangles."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import ArrayLike, as_tensor
from manifold_eikonal.graphs import ranks_within, starts_of
from manifold_eikonal.spaces.meshes.preparation._faces import area_vectors

MAX_FACES = 2_000_000


class Polygons(NamedTuple):
    """Face i has the next `counts[i]` of the vertex numbers in `corners`."""

    counts: Array
    corners: Array

    @classmethod
    def of_rows(cls, rows: Array) -> "Polygons":
        return cls(np.full(len(rows), rows.shape[1]), rows.ravel())

    @classmethod
    def of_padded(cls, padded: Array) -> "Polygons":
        """From VTK's flat list, in which each face follows its number of corners."""
        width = int(padded[0]) + 1 if len(padded) else 1
        if width > 1 and len(padded) % width == 0 and (padded[::width] == width - 1).all():
            return cls.of_rows(padded.reshape(-1, width)[:, 1:])
        heads, at, numbers = [], 0, padded.tolist()
        while at < len(numbers) and 3 <= numbers[at] < len(numbers):
            heads.append(at)
            at += int(numbers[at]) + 1
        if at != len(numbers):
            raise InputError(
                f"faces has shape {padded.shape}, and is not in PyVista's form [3, i, j, k, ...]. "
                "It needs (m, 3) vertex numbers: try faces.reshape(-1, 3)."
            )
        return cls(padded[heads].astype(int), np.delete(padded, heads))


class Triangles(NamedTuple):
    """Triangle i has the vertices `corners[i]`, which are at `slots[i]` of the face `owners[i]`."""

    corners: Array
    owners: Array
    slots: Array

    @classmethod
    def whole(cls, corners: Array) -> "Triangles":
        """Of faces that were triangles already."""
        return cls(corners, np.arange(len(corners)), np.broadcast_to(np.arange(3), corners.shape))


def checked_vertices(vertices: ArrayLike) -> Array:
    """Float64 `(n, 3)`."""
    points = as_tensor(vertices, "vertices").detach().cpu().double().numpy()
    if points.size == 0:
        raise InputError("The mesh is empty: it has no vertices.")
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"vertices has shape {points.shape}; it needs (n, 3).")
    if not (finite := np.isfinite(points).all(1)).all():
        raise InputError(f"Vertex {finite.argmin()} has a NaN or infinite coordinate. Correct it.")
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _leads_with_its_count(rows: Array, vertices: int) -> bool:
    """Whether rows like [3, i, j, k] are PyVista's, and not quads that all meet at vertex 3."""
    count = rows.shape[1] - 1
    if count < 3 or not (rows[:, 0] == count).all():
        return False
    sides_at_an_edge = np.unique(rows[:, [1, -1]], return_counts=True)[1].max()
    return bool(count >= vertices or (rows[:, 1:] == count).any() or sides_at_an_edge > 2)


def _is_ragged(faces: Any) -> bool:
    if isinstance(faces, Tensor) or (isinstance(faces, np.ndarray) and faces.dtype != object):
        return False
    try:
        return len({len(face) for face in faces}) > 1
    except TypeError:
        return False


def _as_polygons(faces: Any, vertices: int) -> Polygons:
    if isinstance(faces, Polygons):
        return faces
    if _is_ragged(faces):
        corners = as_tensor([corner for face in faces for corner in face], "faces").cpu().numpy()
        return Polygons(np.array([len(face) for face in faces]), corners.ravel())
    rows = np.zeros(0) if faces is None else as_tensor(faces, "faces").cpu().numpy()
    if rows.ndim == 1 or rows.size == 0:
        return Polygons.of_padded(rows.ravel())
    if rows.ndim != 2 or rows.shape[1] < 3:
        raise InputError(f"faces has shape {rows.shape}; it needs (m, 3) vertex numbers.")
    return Polygons.of_rows(rows[:, 1:] if _leads_with_its_count(rows, vertices) else rows)


def _checked_polygons(faces: Any, vertices: int) -> Polygons:
    counts, corners = _as_polygons(faces, vertices)
    if len(counts) == 0:
        raise InputError(
            f"The mesh has {vertices:,} vertices and no faces: it is a point cloud, or its file "
            "is cut off. For a cloud, use from_points or manifold=points."
        )
    if counts.min() < 3:
        raise InputError(f"Face {counts.argmin()} has fewer than three corners. Remove it.")
    if (wrong := ~((corners >= 0) & (corners < vertices) & (corners % 1 == 0))).any():
        face = np.searchsorted(counts.cumsum(), wrong.argmax(), "right")
        raise InputError(
            f"Face {face} has the vertex index {corners[wrong][0]:g}, which is out of range: "
            f"indices are whole numbers from 0 to {vertices - 1}."
        )
    check_face_count(int(counts.sum()) - 2 * len(counts))
    return Polygons(counts.astype(np.int64), corners.astype(np.int32))


def _refuse_tetrahedra(vertices: Array, rows: Array) -> None:
    """For rows `(m, 4)`. Quads never share three corners with a neighbour; tetrahedra mostly do."""
    rows = np.unique(np.sort(rows, 1), axis=0)
    rows = rows[np.diff(rows).all(1)]
    triples = np.concatenate([np.delete(rows, corner, 1) for corner in range(4)])
    shared = len(triples) - len(np.unique(triples, axis=0))
    edges = vertices[rows[:, 1:]] - vertices[rows[:, :1]]
    solid = np.abs(np.linalg.det(edges)) > 0.01 * np.linalg.norm(edges, axis=2).prod(1)
    if 2 * shared >= len(rows) > 0 and solid.mean() > 0.5:
        raise InputError(
            "The faces are tetrahedra, and a mesh is a surface. For their surface, give "
            "meshio.Mesh(vertices, {'tetra': faces}). For their inside, give the vertices to "
            "from_points with dim=3."
        )


def _clipped_ears(outline: Array, normal: Array) -> Array | None:
    """The slots `(k - 2, 3)` of triangles inside an outline `(k, 3)`; None if it crosses itself."""
    from mapbox_earcut import triangulate_float64

    kept = np.delete(np.arange(3), np.abs(normal).argmax())
    flat = np.ascontiguousarray((outline - outline[0])[:, kept])
    slots = triangulate_float64(flat, np.array([len(flat)], np.uint32)).astype(int).reshape(-1, 3)
    areas = area_vectors(np.pad(flat, [(0, 0), (0, 1)]), slots)[:, 2]
    if not np.isclose(np.abs(areas).sum(), np.abs(normal).max(), rtol=1e-6, atol=0):
        return None
    # A corner in the middle of a straight side may be skipped, but a neighbour can need it.
    used = np.unique(slots)
    skipped = np.setdiff1d(np.arange(len(flat)), used)
    before = used[np.searchsorted(used, skipped) - 1]
    slots = np.concatenate([slots, np.stack([before, skipped, (skipped + 1) % len(flat)], 1)])
    # Sorted slots run the same way round as the outline.
    slots = np.sort(slots, 1)[: len(flat) - 2]
    return np.pad(slots, [(0, len(flat) - 2 - len(slots)), (0, 0)])


def triangulated(vertices: Array, faces: Any) -> Triangles:
    """Each face as a fan from its first corner, or where that leaves its outline, by ears."""
    counts, corners = _checked_polygons(faces, len(vertices))
    if counts.max() == 3:
        return Triangles.whole(corners.reshape(-1, 3))
    if (counts == 4).all():
        _refuse_tetrahedra(vertices, corners.reshape(-1, 4))
    owners, step = np.repeat(np.arange(len(counts)), counts - 2), ranks_within(counts - 2)
    slots = np.stack([0 * step, step + 1, step + 2], 1)
    starts, firsts = starts_of(counts), starts_of(counts - 2)
    areas = area_vectors(vertices, corners[starts[owners, None] + slots])
    normals = np.add.reduceat(areas, firsts[:-1])
    sizes = np.add.reduceat(np.linalg.norm(areas, axis=1), firsts[:-1])
    forward = (areas * normals[owners]).sum(1) > 1e-7 * sizes[owners] ** 2
    crossed = []
    for face in np.unique(owners[~forward & (counts[owners] > 3) & (sizes[owners] > 0)]):
        outline = vertices[corners[starts[face] : starts[face + 1]]]
        ears = _clipped_ears(outline, normals[face]) if normals[face].any() else None
        if ears is None:
            crossed.append(face)
        else:
            slots[firsts[face] : firsts[face + 1]] = ears
    if crossed:
        warn(
            f"The outlines of {len(crossed):,} face(s) cross themselves, first that of face "
            f"{crossed[0]}, and were cut into fans. List each face's corners in order round it.",
            DataWarning,
        )
    return Triangles(corners[starts[owners, None] + slots], owners, slots)


def check_face_count(triangles: int) -> None:
    if triangles > MAX_FACES:
        raise InputError(
            f"The mesh has {triangles:,} faces, and the limit is {MAX_FACES:,}. Simplify it."
        )
