"""Straight lines on a mesh, by laying the faces that a wedge of rays crosses flat in the plane.

The plane is the complex numbers, with the source at 0. Half-edge 3 f + k runs from corner k of
face f to the next. Nothing depends on how the faces are oriented.
"""

from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array, compiled, compiled_inner
from manifold_eikonal.graphs import grown, starts_of
from manifold_eikonal.spaces.meshes.preparation import area_vectors, edge_keys, edge_lengths

_STACK = 4096
_DEEPEST = 600
# A wedge ends after this many faces, unless slivers have kept it short.
_USUAL_DEPTH = 24
_LEAST_DEPTH = 6


class Surface(NamedTuple):
    """`twin` leads round the half-edges that share an edge: one, two or more.

    `apex` is where each half-edge's third corner lies if the half-edge runs from 0 to 1. The
    half-edges that leave vertex v are `leaving[first_leaving[v]:first_leaving[v + 1]]`. If
    `is_stretched`, the half-edges' `lengths` are a metric's, and not those between the vertices.
    """

    vertices: Array
    faces: Array
    twin: Array
    apex: Array
    first_leaving: Array
    leaving: Array
    usual_edge: float
    lengths: Array
    is_stretched: bool


def surface_of(vertices: Array, faces: Array, stretched: Array | None) -> Surface:
    keys = edge_keys(faces).ravel()
    order = np.argsort(keys, stable=True)
    first = np.searchsorted(keys[order], keys[order])
    following = np.arange(1, len(order) + 1)
    twin = np.empty(len(order), np.int32)
    twin[order] = order[np.where(np.append(np.diff(first) == 0, False), following, first)]
    # A hair more on every edge gives faces without area a shape.
    exact = edge_lengths(vertices, faces) if stretched is None else stretched
    lengths = exact + 1e-12 * exact.max()
    onward, back = np.roll(lengths, -1, 1) / lengths, np.roll(lengths, 1, 1) / lengths
    along = (1 + (back - onward) * (back + onward)) / 2
    height = 2 * np.linalg.norm(area_vectors(vertices, faces), axis=1)[:, None] / lengths**2
    if stretched is not None:
        height = np.sqrt(((back - along) * (back + along)).clip(0))
    apex = (along + 1j * height.clip(1e-9)).ravel()
    starts = starts_of(np.bincount(faces.ravel(), minlength=len(vertices)))
    leaving = np.argsort(faces.ravel(), stable=True)
    usual = float(np.median(lengths.max(1)))
    return Surface(
        vertices=vertices,
        faces=faces,
        twin=twin,
        apex=apex,
        first_leaving=starts,
        leaving=leaving,
        usual_edge=usual,
        lengths=exact.ravel(),
        is_stretched=stretched is not None,
    )


class Wedges(NamedTuple):
    """Row i: rays between the directions `plane[i, 2:]` that leave a face by half-edge
    `record[i, 0]`, whose ends lie at `plane[i, :2]`. `record[i, 1:]` is the depth and the parent.
    """

    plane: Array
    record: Array


@compiled
def new_wedges(rows: int) -> Wedges:
    return Wedges(np.empty((rows, 4), np.complex128), np.empty((rows, 3), np.int64))


@compiled_inner
def cross(a: complex, b: complex) -> float:
    return a.real * b.imag - a.imag * b.real


@compiled_inner
def size(a: complex) -> float:
    return float(np.sqrt(a.real * a.real + a.imag * a.imag))


@compiled_inner
def turned(edge: int, by: int) -> int:
    return edge - edge % 3 + (edge + by) % 3


@compiled_inner
def start_of(surface: Surface, edge: int) -> int:
    return np.int64(surface.faces[edge // 3, edge % 3])  # type: ignore[return-value]


@compiled_inner
def _put(
    wedges: Wedges, row: int, edge: int, ends: tuple[complex, ...], depth: int, parent: int
) -> int:
    """Add a wedge, unless it is empty; return the new number of rows."""
    if cross(ends[2], ends[3]) <= 0 or row == len(wedges.plane):
        return row
    for k in range(4):
        wedges.plane[row, k] = ends[k]
    wedges.record[row, 0], wedges.record[row, 1], wedges.record[row, 2] = edge, depth, parent
    return row + 1


@compiled_inner
def is_narrow(ends: tuple[complex, ...], angle: float) -> bool:
    return bool(cross(ends[2], ends[3]) < angle * (ends[2] * ends[3].conjugate()).real)


@compiled_inner
def first_wedges(surface: Surface, place: int, weights: Array, wedges: Wedges) -> int:
    """The wedges from a point of face `place` with these weights, or from vertex `~place`."""
    rows, none = np.int64(0), np.int64(-1)
    if place < 0:
        for k in range(surface.first_leaving[~place], surface.first_leaving[~place + 1]):
            edge = surface.leaving[k]
            b = complex(max(1e-150, surface.lengths[edge]))
            c = b * surface.apex[edge]
            rows = _put(wedges, rows, turned(edge, 1), (b, c, b, c), none + 1, none)
        return int(rows)
    side = complex(surface.lengths[3 * place])
    source = side * (weights[1] + weights[2] * surface.apex[3 * place])
    corners = (-source, side - source, side * surface.apex[3 * place] - source)
    for k in range(3):
        a, b = corners[k], corners[(k + 1) % 3]
        rows = _put(wedges, rows, 3 * place + k, (a, b, a, b), none + 1, none)
    return int(rows)


@compiled_inner
def cross_face(
    surface: Surface,
    left_by: int,
    entered_by: int,
    ends: tuple[complex, ...],
    depth: int,
    parent: int,
    wedges: Wedges,
    rows: int,
) -> tuple[int, complex]:
    """Lay down the face of `entered_by` and add the wedges that leave it.

    Returns the new number of rows, and the face's third corner if it is seen, or else 0.
    """
    a, b, low, high = ends
    if start_of(surface, entered_by) != start_of(surface, left_by):
        a, b = b, a
    apex, anticlockwise = surface.apex[entered_by], cross(a, b) > 0
    c = a + (b - a) * (apex.conjugate() if anticlockwise else apex)
    past_low, before_high = cross(low, c) > 0, cross(c, high) > 0
    onward, back = turned(entered_by, 1), turned(entered_by, 2)
    if past_low:
        stop = c if before_high else high
        wedge = (c, a, low, stop) if anticlockwise else (b, c, low, stop)
        rows = _put(wedges, rows, back if anticlockwise else onward, wedge, depth + 1, parent)
    if before_high:
        start = c if past_low else low
        wedge = (b, c, start, high) if anticlockwise else (c, a, start, high)
        rows = _put(wedges, rows, onward if anticlockwise else back, wedge, depth + 1, parent)
    return rows, c if past_low and before_high else 0j


@compiled_inner
def ends_of(wedges: Wedges, row: int) -> tuple[complex, ...]:
    return wedges.plane[row, 0], wedges.plane[row, 1], wedges.plane[row, 2], wedges.plane[row, 3]


@compiled_inner
def _look_around(
    surface: Surface,
    wedges: Wedges,
    top: int,
    angle: float,
    reach: float,
    seen: Array,
    gaps: Array,
    count: int,
) -> int:
    # Counted, as sheets that meet at an edge could multiply the wedges without end.
    for _ in range(64 * _STACK):
        if top == 0:
            break
        top -= 1
        ends, edge, depth = ends_of(wedges, top), wedges.record[top, 0], wedges.record[top, 1]
        narrow = is_narrow(ends, angle)
        far = depth >= _USUAL_DEPTH and size(ends[0]) > _USUAL_DEPTH / 4 * surface.usual_edge
        far |= depth >= _LEAST_DEPTH and min(size(ends[0]), size(ends[1])) > reach
        other = np.int64(surface.twin[edge])
        while other != edge and not (far or depth >= _DEEPEST or (narrow and depth)):
            top, corner = cross_face(surface, edge, other, ends, depth, top, wedges, top)
            if corner != 0 and count < len(seen):
                seen[count], gaps[count] = start_of(surface, turned(other, 2)), size(corner)
                count += 1
            other = np.int64(surface.twin[other])
    return count


@compiled
def visible_vertices(
    surface: Surface, places: Array, weights: Array, angle: float, reach: Array
) -> tuple[Array, Array, Array]:
    """For each source (see `first_wedges`): how many vertices it sees, which, and how far away.

    A wedge is followed until it is narrower than `angle`, or beyond its source's `reach`.
    """
    counts, used = np.zeros(len(places), np.int64), 0
    nodes, costs = np.empty(4 * _STACK, np.int32), np.empty(4 * _STACK, np.float32)
    wedges = new_wedges(max(_STACK, 2 * np.diff(surface.first_leaving).max()))
    for n in range(len(places)):
        top, count = first_wedges(surface, places[n], weights[n], wedges), used
        while used + 2 * top + 4 * _STACK > len(nodes):
            nodes, costs = grown(nodes), grown(costs)
        # The corners around the source are always linked, so that no sliver cuts the graph.
        if places[n] < 0:
            for k in range(
                surface.first_leaving[~places[n]], surface.first_leaving[~places[n] + 1]
            ):
                for by in (1, 2):
                    vertex = start_of(surface, turned(surface.leaving[k], by))
                    nodes[count] = vertex
                    costs[count] = surface.lengths[turned(surface.leaving[k], 0 if by == 1 else 2)]
                    count = count + 1
        for row in range(top if places[n] >= 0 else 0):
            nodes[count] = start_of(surface, wedges.record[row, 0])
            costs[count] = size(wedges.plane[row, 0])
            count += 1
        count = _look_around(surface, wedges, top, angle, reach[n], nodes, costs, count)
        counts[n], used = count - used, count
    return counts, nodes[:used], costs[:used]
