"""Tables whose rows are points of a manifold, or pairs of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError, PathLike
from manifold_eikonal.geometry import Axes, Manifold, named_columns, show_point, space_of
from manifold_eikonal.io.tables._cells import Dialect
from manifold_eikonal.io.tables._headers import is_index_column
from manifold_eikonal.io.tables._table import Table, read_table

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


class PointTable(NamedTuple):
    """A `table`, its `chosen` columns of coordinates, and any `extra` one, `(rows,)`."""

    table: Table
    chosen: list[int]
    extra: Array | None = None

    @property
    def carried(self) -> Table:
        """The other columns."""
        return self.table.taken(
            columns=[k for k in range(len(self.table.header)) if k not in self.chosen]
        )


def _inside(table: Table, manifold: Manifold, points: Tensor) -> Tensor:
    space = space_of(manifold)
    try:
        return space.points.reachable(points, table.name)
    except InputError:
        # Only now are the points located again, to name the row at fault.
        index, *others = (~space.points.admits(points)).nonzero()[:, 0].tolist()
        rows = ", ".join(str(table.lines[k]) for k in others[:20])
        also = f" {len(others):,} more fail, among them row {rows}." if others else ""
        raise InputError(
            f"{table.name}, row {table.lines[index]}: the point {show_point(points[index])} "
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


def _unnamed(table: Table, namings: list[list[str]]) -> list[int]:
    """The only columns that can be the coordinates, or else the vertex numbers."""
    every, needed, fewest = range(len(table.header)), len(namings[0]), len(namings[-1])
    numeric = [k for k in every if table.is_numeric(k) and not is_index_column(table.header, k)]
    if len(numeric) == needed + 1 or (len(numeric) == fewest + 1 != needed):
        numeric = numeric[table.is_index(numeric[0]) :]
    if (
        len(every) == needed
        and not len(numeric) == fewest < needed
        and not is_index_column(table.header, 0)
    ):
        return list(every)
    if len(numeric) not in (needed, fewest):
        other = f" (or {', '.join(namings[-1])})" if fewest < needed else ""
        raise InputError(
            f"{table.name} holds numbers of shape {(len(table), len(numeric))}, but shape "
            f"{(len(table), needed)} is needed: {', '.join(namings[0])}, in chart coordinates"
            f"{other}. Name the columns so, or choose them with --columns."
        )
    return numeric


def _chosen(table: Table, axes: Axes, ends: int, namings: list[list[str]]) -> list[int]:
    named = axes.columns(table.header, ends, table.name)
    for numbering in namings[1:]:
        named = named or named_columns(table.header, numbering, table.name)
    return named or _unnamed(table, namings)


def _read(
    manifold: Manifold,
    path: PathLike,
    numberings: list[list[str]],
    columns: Sequence[str] | None = None,
    extra: str | None = None,
    **dialect: Any,
) -> tuple[PointTable, list[Tensor]]:
    space, ends = space_of(manifold), len(numberings[0])
    axes, numbered = space.domain.axes, space.nodes.numbered is not None
    assert axes is not None
    own = [f"{end}{k}" for end in "pq" for k in range(space.dim)] if ends == 2 else axes.namings[0]
    namings = [list(own), *numberings * numbered]
    if columns is not None and len(columns) not in (len(own), len(namings[-1])):
        raise InputError(
            f"--columns needs {len(own)} names ({', '.join(own)}), not {len(columns)}."
        )
    table = read_table(path, len(own), Dialect(**dialect), [*namings, *axes.namings])
    table, others = table.without_counted_header(dialect.get("margins")), []
    if extra is not None:
        distance = named_columns(table.header, ["distance"], table.name)
        others = [table.position(extra)] if extra else distance or [len(table.header) - 1]
    rest = [k for k in range(len(table.header)) if k not in others]
    chosen = [*map(table.position, columns or ())] or [
        rest[k] for k in _chosen(table.taken(columns=rest), axes, ends, namings)
    ]
    table, names = table.without_total(chosen), namings[0 if len(chosen) == len(own) else -1]
    values = table.numbers(chosen + others).astype(np.float64)
    if not any(table.header):
        labels = dict(zip(chosen, names, strict=True))
        table.header = [labels.get(k, f"column{k + 1}") for k in range(len(table.header))]
    found = PointTable(table, chosen + others, values[:, -1] if others else None)
    x = torch.from_numpy(values[:, : len(chosen)])
    if len(chosen) == len(own):
        x = x * x.new_tensor(axes.factors([table.header[k] for k in chosen], table.name))
        return found, [_inside(table, manifold, end) for end in x.chunk(ends, 1)]

    def where(index: int) -> str:
        return f"{table.name}, row {table.lines[index]}"

    return found, [numbered_points(manifold, numbers, where) for numbers in x.T]


def read_points_table(
    manifold: Manifold, path: PathLike, **options: Any
) -> tuple[PointTable, Tensor]:
    """A table and its points `(rows, dim)`, in the manifold's units.

    They are the `columns`, or else those that are named so, or else the only numeric ones. An empty
    name for the `extra` column is `distance`, or else the last. Other options are a `Dialect`'s.
    """
    table, (points,) = _read(manifold, path, _VERTEX, **options)
    return table, points


def read_pairs_table(
    manifold: Manifold, path: PathLike, **options: Any
) -> tuple[PointTable, Tensor, Tensor]:
    table, (p, q) = _read(manifold, path, _VERTEX_PAIRS, **options)
    return table, p, q
