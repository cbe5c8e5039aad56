"""Tables whose rows are points of a manifold, or pairs of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._core import InputError, PathLike
from manifold_eikonal.geometry import Manifold, show_point, space_of
from manifold_eikonal.io.tables._tables import Table, read_table

_VERTEX = [[name] for name in ("vertex_id", "vertex_index", "v", "index", "i", "vertex")]
_VERTEX_PAIRS = [
    ["source", "target"],
    ["from", "to"],
    ["start", "end"],
    ["i", "j"],
    ["v0", "v1"],
    ["v1", "v2"],
    ["vertex0", "vertex1"],
    ["vertex1", "vertex2"],
    ["p", "q"],
]


def _point_namings(manifold: Manifold) -> list[list[str]]:
    axes = range(manifold.dim)
    namings = [list(manifold.coordinate_names), [f"x{k}" for k in axes]]
    return namings + [list(names) for names in space_of(manifold).nodes.coordinate_aliases]


def _pair_namings(manifold: Manifold) -> list[list[str]]:
    forms = [
        ("p{}", "q{}"),
        ("{}p", "{}q"),
        ("{}1", "{}2"),
        ("{}0", "{}1"),
        ("from{}", "to{}"),
        ("start{}", "end{}"),
    ]
    numbered = [[f"{end}{k}" for end in "pq" for k in range(manifold.dim)]]
    named = [
        [end.format(name) for end in form for name in names]
        for names in _point_namings(manifold)
        for form in forms
    ]
    return numbered + named


def _inside(table: Table, manifold: Manifold, points: Tensor) -> Tensor:
    space = space_of(manifold)
    try:
        return space.points.checked(points, table.name)
    except InputError:
        # Only now are the points located again, to name the row at fault.
        index, *others = (~space.points.admits(points)).nonzero()[:, 0].tolist()
        rows = ", ".join(str(table.rows[k].number) for k in others[:20])
        also = f" {len(others):,} more fail, among them row {rows}." if others else ""
        raise InputError(
            f"{table.name}, row {table.rows[index].number}: the point {show_point(points[index])} "
            f"{space.points.fault(points[index])}. Correct or remove that row.{also}"
        ) from None


def numbered_points(manifold: Manifold, numbers: Tensor, where: Callable[[int], str]) -> Tensor:
    """`(n, dim)` vertices with these `numbers` `(n,)`. `where(index)` names a bad one."""
    vertices = space_of(manifold).nodes.points()
    wrong = ((numbers != numbers.round()) | (numbers < 0) | (numbers >= len(vertices))).nonzero()
    if len(wrong):
        raise InputError(
            f"{where(int(wrong[0]))}: {float(numbers[wrong[0]]):.12g} is no vertex. Vertices are "
            f"numbered from 0 to {len(vertices) - 1}."
        )
    return vertices[numbers.long()]


def _read(
    manifold: Manifold,
    path: PathLike,
    namings: list[list[str]],
    numberings: list[list[str]],
    options: dict[str, Any],
) -> tuple[Table, list[Tensor]]:
    ends, numbered = len(numberings[0]), space_of(manifold).nodes.numbered is not None
    table = read_table(path, namings + numberings * numbered, **options)
    values = torch.from_numpy(table.values[:, : len(table.chosen) - len(options.get("extra", ()))])
    if values.shape[1] == ends * manifold.dim:
        return table, [_inside(table, manifold, x) for x in values.chunk(ends, 1)]

    def where(index: int) -> str:
        return f"{table.name}, row {table.rows[index].number}"

    return table, [numbered_points(manifold, numbers, where) for numbers in values.T]


def read_points_table(manifold: Manifold, path: PathLike, **options: Any) -> tuple[Table, Tensor]:
    """A table and its points `(rows, dim)`. The options are `read_table`'s."""
    table, (points,) = _read(manifold, path, _point_namings(manifold), _VERTEX, options)
    return table, points


def read_pairs_table(
    manifold: Manifold, path: PathLike, **options: Any
) -> tuple[Table, Tensor, Tensor]:
    table, (p, q) = _read(manifold, path, _pair_namings(manifold), _VERTEX_PAIRS, options)
    return table, p, q
