"""Tables whose rows are points of a manifold, or pairs of them."""

from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._atomic import PathLike
from manifold_eikonal._errors import InputError
from manifold_eikonal.geometry import Manifold, show_point, space_of
from manifold_eikonal.io._tables import Table, read_table


def _point_namings(manifold: Manifold) -> list[list[str]]:
    axes = range(manifold.dim)
    namings = [list(manifold.coordinate_names), [f"x{k}" for k in axes]]
    return namings + [list(names) for names in space_of(manifold).coordinate_aliases]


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
    beyond = (~space.admits(points)).nonzero()
    if len(beyond):
        index = int(beyond[0])
        raise InputError(
            f"{table.name}, row {table.rows[index].number}: the point {show_point(points[index])} "
            f"{space.fault(points[index])}. "
            "Correct or remove that row."
        )
    return points


def read_points_table(manifold: Manifold, path: PathLike, **options: Any) -> tuple[Table, Tensor]:
    """A table and its points `(rows, dim)`. The options are `read_table`'s."""
    table = read_table(path, _point_namings(manifold), **options)
    return table, _inside(table, manifold, torch.from_numpy(table.values[:, : manifold.dim]))


def read_pairs_table(
    manifold: Manifold, path: PathLike, **options: Any
) -> tuple[Table, Tensor, Tensor]:
    table = read_table(path, _pair_namings(manifold), **options)
    p, q = torch.from_numpy(table.values[:, : 2 * manifold.dim]).chunk(2, 1)
    return table, _inside(table, manifold, p), _inside(table, manifold, q)
