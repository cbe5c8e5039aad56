"""The model and the points that a query command is given."""

import importlib
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from manifold_eikonal._errors import InputError
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geometry import Manifold, show_point, space_of
from manifold_eikonal.io import Table, load, read_table


def open_field(arguments: Namespace) -> DistanceField:
    manifold = None
    if arguments.manifold:
        module, _, name = arguments.manifold.partition(":")
        sys.path.append(str(Path.cwd()))
        try:
            manifold = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"--manifold needs module:name, and {arguments.manifold!r} failed: {error}"
            ) from None
        manifold = manifold() if callable(manifold) else manifold
    return load(arguments.model, manifold)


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


def _read(arguments: Namespace, path: str, namings: list[list[str]], extra: Sequence[str]) -> Table:
    columns = arguments.columns and [column.strip() for column in arguments.columns.split(",")]
    return read_table(path, namings, columns, extra, arguments.decimal)


def read_points(
    arguments: Namespace, manifold: Manifold, path: str, extra: Sequence[str] = ()
) -> tuple[Table, Tensor]:
    table = _read(arguments, path, _point_namings(manifold), extra)
    return table, _inside(table, manifold, torch.from_numpy(table.values[:, : manifold.dim]))


def read_pairs(
    arguments: Namespace, field: DistanceField, extra: Sequence[str] = ()
) -> tuple[Table, Tensor, Tensor]:
    """For a single-point field, a table of q alone serves too."""
    manifold, dim = field.manifold, field.manifold.dim
    if field.source is not None and arguments.from_source:
        table, q = read_points(arguments, manifold, arguments.table, extra)
        return table, field.source.expand_as(q), q
    if arguments.from_source:
        raise InputError("--from-source needs a single-point model, trained with source=.")
    table = _read(arguments, arguments.table, _pair_namings(manifold), extra)
    values = torch.from_numpy(table.values)
    return (
        table,
        _inside(table, manifold, values[:, :dim]),
        _inside(table, manifold, values[:, dim : 2 * dim]),
    )


def parse_point(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise InputError(f"{text!r} is not a point. Write it as 0.5,-1.") from None
