"""The straight line between two places of a mesh, and with it, a graph's route as a path."""

import numpy as np

from manifold_eikonal._core import Array, compiled, compiled_inner
from manifold_eikonal.graphs import grown
from manifold_eikonal.spaces.meshes._unfolding import (
    Surface,
    Wedges,
    cross,
    cross_face,
    ends_of,
    first_wedges,
    is_narrow,
    new_wedges,
    size,
    start_of,
    turned,
)

# Wedges to spend on a shortcut, and on finding again a line that the graph is known to have.
_SHORTCUT_WORK = 6000
_EDGE_WORK = 200_000
_CLOSE_WORK = 4000
_NARROWEST = 0.02


@compiled_inner
def _holds(surface: Surface, face: int, place: int) -> bool:
    corners = surface.faces[face]
    return bool(
        face == place or ~place == corners[0] or ~place == corners[1] or ~place == corners[2]
    )


@compiled_inner
def _swung(surface: Surface, edge: int, a: complex, b: complex, target: Array) -> complex:
    """The target, turned about the edge into the plane beyond it. No path reaches it sooner."""
    first, second = start_of(surface, edge), start_of(surface, turned(edge, 1))
    span = along = square = 0.0
    for k in range(3):
        side = surface.vertices[second, k] - surface.vertices[first, k]
        span, along = span + side * side, along + side * (target[k] - surface.vertices[first, k])
    span = max(span, 1e-300)
    for k in range(3):
        side = surface.vertices[second, k] - surface.vertices[first, k]
        square += (target[k] - surface.vertices[first, k] - along / span * side) ** 2
    off = np.sqrt(square / span)
    return a + (b - a) * complex(along / span, -off if cross(a, b) > 0 else off)


@compiled_inner
def _meeting(a: complex, b: complex, ray: complex) -> float:
    """Where the ray meets the edge from a to b, as a share of it."""
    share = cross(a, ray) / cross(ray, b - a)
    return min(1.0, share) if share > 0 else 0.0


@compiled_inner
def _through(ends: tuple[complex, ...], target: complex) -> tuple[float, complex]:
    """The shortest way through a wedge to a target beyond its edge, and the side it bends at."""
    a, b, low, high = ends
    best, bend = np.inf, 0j
    if cross(low, target) >= 0 and cross(target, high) >= 0:
        return size(target), bend
    for side in (low, high):
        at = a + (b - a) * _meeting(a, b, side)
        if size(at) + size(target - at) < best:
            best, bend = size(at) + size(target - at), side
    return best, bend


@compiled_inner
def _gap_to_window(ends: tuple[complex, ...]) -> float:
    """From the source to the part of its edge that a wedge passes through."""
    a, b, low, high = ends
    first, second = _meeting(a, b, low), _meeting(a, b, high)
    foot = -(a / (b - a)).real
    return float(size(a + (b - a) * min(max(foot, min(first, second)), max(first, second))))


@compiled_inner
def _laid_down(
    surface: Surface,
    left_by: int,
    entered_by: int,
    a: complex,
    b: complex,
    place: int,
    weights: Array,
) -> complex:
    """Where a point of the face beyond an edge lies in the plane."""
    if start_of(surface, entered_by) != start_of(surface, left_by):
        a, b = b, a
    apex = surface.apex[entered_by]
    corners, flat = (a, b, a + (b - a) * (apex.conjugate() if cross(a, b) > 0 else apex)), 0j
    for k in range(3):
        edge = turned(entered_by, k)
        flat += corners[k] * (
            weights[edge % 3] if place >= 0 else start_of(surface, edge) == ~place
        )
    return flat


@compiled_inner
def _search(
    surface: Surface,
    wedges: Wedges,
    stack: Array,
    rows: int,
    place: int,
    target: Array,
    weights: Array,
    bound: float,
    work: int,
    may_bend: bool,
    narrowest: float,
) -> tuple[float, int, complex, bool]:
    """The shortest line below `bound` from the first wedges to the target: its length, its last
    wedge (or -1), the target in the plane, and whether the search was complete.

    On a stretched surface nothing says which way the target lies, so the search spreads evenly,
    and gives up wedges that are narrower than `narrowest`.
    """
    top, last, aim = rows, -1, 0j
    for row in range(rows):
        stack[row] = row
    while top and rows < work:
        top -= 1
        row = stack[top]
        ends, edge = ends_of(wedges, row), wedges.record[row, 0]
        if surface.is_stretched:
            given_up = wedges.record[row, 1] > 0 and is_narrow(ends, narrowest)
            flat, least = 0j, np.inf if given_up else _gap_to_window(ends)
        else:
            flat = _swung(surface, edge, ends[0], ends[1], target)
            least = _through(ends, flat)[0]
        other = np.int64(surface.twin[edge])
        while least < bound and other != edge:
            if _holds(surface, other // 3, place):
                if surface.is_stretched:
                    flat = _laid_down(surface, edge, other, ends[0], ends[1], place, weights)
                length, bend = _through(ends, flat)
                if length < bound and (may_bend or length <= size(flat) * (1 + 1e-9)):
                    # A wedge's side is a vertex, and the true path turns there.
                    bound, last, aim = min(length, size(bend) + size(flat - bend)), row, flat
            before = rows
            rows = cross_face(surface, edge, other, ends, wedges.record[row, 1], row, wedges, rows)[
                0
            ]
            # The wedge that points at the target goes first, to lower the bound early.
            swap = rows - before == 2 and cross(flat, wedges.plane[before, 3]) > 0
            for child in range(before, rows):
                stack[top], top = before + rows - 1 - child if swap else child, top + 1
            other = np.int64(surface.twin[other])
    return bound, last, aim, top == 0


@compiled_inner
def _crossing(surface: Surface, wedges: Wedges, row: int, aim: complex, point: Array) -> None:
    edge, share = wedges.record[row, 0], _meeting(wedges.plane[row, 0], wedges.plane[row, 1], aim)
    first, second = start_of(surface, edge), start_of(surface, turned(edge, 1))
    for k in range(3):
        point[k] = (1 - share) * surface.vertices[first, k] + share * surface.vertices[second, k]


@compiled_inner
def _gap(a: Array, b: Array) -> float:
    return float(np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2))


@compiled_inner
def _share_a_face(surface: Surface, first: int, second: int) -> bool:
    if max(first, second) >= 0:
        return bool(_holds(surface, max(first, second), min(first, second)))
    for k in range(surface.first_leaving[~first], surface.first_leaving[~first + 1]):
        if _holds(surface, surface.leaving[k] // 3, second):
            return True
    return False


@compiled
def straightened(
    surface: Surface, starts: Array, points: Array, places: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Routes as polylines on the surface: each one's number of points, the points, and whether
    all its pieces were found. A straight line replaces pieces where it can.

    Route i has the `points[starts[i]:starts[i + 1]]`, which are at `places` (see `first_wedges`).
    A point's row of `weights` holds its corner weights, then the length of the piece before it.
    """
    rows = _EDGE_WORK + np.diff(surface.first_leaving).max()
    wedges, stack = new_wedges(rows), np.empty(rows, np.int64)
    counts, whole = np.zeros(len(starts) - 1, np.int64), np.ones(len(starts) - 1, np.bool_)
    line, used = np.empty((1024, 3)), 0
    for route in range(len(counts)):
        here, first = starts[route], used
        while here < starts[route + 1] - 1:
            ahead, reached, length, inner = here + 1, here + 1, 0.0, 0
            while ahead < starts[route + 1]:
                if _share_a_face(surface, places[here], places[ahead]):
                    length += weights[ahead, 3]
                    length = length if surface.is_stretched else _gap(points[here], points[ahead])
                    reached, inner, ahead = ahead, 0, ahead + 1
                    continue
                chord, known = _gap(points[ahead - 1], points[ahead]), ahead == here + 1
                bound = (length + weights[ahead, 3]) * (1 + 1e-6) + 1e-6 * surface.usual_edge
                found, last, aim = np.inf, -1, 0j
                for narrowest in (_NARROWEST, 0.0):
                    if last < 0 and (narrowest > 0 or (known and surface.is_stretched)):
                        found, last, aim, _ = _search(
                            surface,
                            wedges,
                            stack,
                            first_wedges(surface, places[here], weights[here], wedges),
                            places[ahead],
                            points[ahead],
                            weights[ahead],
                            bound,
                            _EDGE_WORK if known else _SHORTCUT_WORK,
                            False,
                            narrowest,
                        )
                if last < 0:
                    is_chord = weights[ahead, 3] <= chord * (1 + 1e-5) and not surface.is_stretched
                    whole[route] &= not known or is_chord
                    break
                reached, length, inner, ahead = ahead, found, wedges.record[last, 1] + 1, ahead + 1
                while used + inner + 2 > len(line):
                    line = grown(line)
                for k in range(inner, 0, -1):
                    _crossing(surface, wedges, last, aim, line[used + k])
                    last = wedges.record[last, 2]
            while used + inner + 2 > len(line):
                line = grown(line)
            line[used, 0] = points[here, 0]
            line[used, 1] = points[here, 1]
            line[used, 2] = points[here, 2]
            here, used = reached, used + 1 + inner
        line[used, 0] = points[here, 0]
        line[used, 1] = points[here, 1]
        line[used, 2] = points[here, 2]
        used += 1
        counts[route] = used - first
    return counts, line[:used], whole


@compiled_inner
def _flattening(
    surface: Surface, wedges: Wedges, row: int, point: Array, flat: complex, frame: Array
) -> None:
    """Write into `frame` `(3,)` how far in the plane a step along each axis moves a `point` that
    lies at `flat`, in a face beside the wedge's edge."""
    edge, a, b = wedges.record[row, 0], wedges.plane[row, 0], wedges.plane[row, 1]
    first = surface.vertices[start_of(surface, edge)]
    second = surface.vertices[start_of(surface, turned(edge, 1))]
    # In units of the edge: how far along it the point lies, and how far off it.
    place, ss, so, oo = (flat - a) / (b - a), 0.0, 0.0, 0.0
    for k in range(3):
        side = second[k] - first[k]
        off = (point[k] - first[k] - place.real * side) / place.imag if place.imag else 0.0
        frame[k], ss, so, oo = complex(side, off), ss + side * side, so + side * off, oo + off * off
    # The dual of those two steps, which under a metric are neither square nor equally long.
    if not (surface.is_stretched and ss * oo > so * so):
        ss, so, oo = ss, 0.0, ss
    for k in range(3):
        side, off = frame[k].real, frame[k].imag
        frame[k] = (
            (b - a) * complex(oo * side - so * off, ss * off - so * side) / (ss * oo - so * so)
        )


@compiled
def close_lines(
    surface: Surface, points: Array, places: Array, weights: Array, lengths: Array, plane: Array
) -> None:
    """For close pairs `(n, 2, ...)`, replace estimates of their `lengths` by the true ones, or
    inf, and write how they lie in the plane.

    A row of `plane` `(n, 8)` holds q's place, with p at 0; the vertex at which the path bends, or
    0; and the `_flattening` at p and at q. It is left alone for a pair in one face.
    """
    wedges, stack = new_wedges(_CLOSE_WORK + 64), np.empty(_CLOSE_WORK + 64, np.int64)
    for n in range(len(lengths)):
        if places[n, 0] == places[n, 1]:
            continue
        rows = first_wedges(surface, places[n, 0], weights[n, 0], wedges)
        bound = 1.5 * lengths[n] + 1e-4 * surface.usual_edge
        length, last, aim, complete = _search(
            surface,
            wedges,
            stack,
            rows,
            places[n, 1],
            points[n, 1],
            weights[n, 1],
            bound,
            _CLOSE_WORK,
            True,
            0.0,
        )
        lengths[n] = length if last >= 0 and complete else np.inf
        if last >= 0:
            plane[n, 0], plane[n, 1] = aim, _through(ends_of(wedges, last), aim)[1]
            _flattening(surface, wedges, last, points[n, 1], aim, plane[n, 5:])
            while wedges.record[last, 2] >= 0:
                last = wedges.record[last, 2]
            _flattening(surface, wedges, last, points[n, 0], 0j, plane[n, 2:5])
