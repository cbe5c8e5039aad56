"""The model and the points that a query command is given."""

import importlib
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manifold_eikonal._devices import checked_device
from manifold_eikonal._errors import InputError
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io import Table, load, numbered_points, read_pairs_table, read_points_table


def open_field(arguments: Namespace) -> DistanceField:
    arguments.device, manifold = checked_device(arguments.device), None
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


def _options(arguments: Namespace, extra: Sequence[str]) -> dict[str, Any]:
    columns = arguments.columns and [column.strip() for column in arguments.columns.split(",")]
    given = {name: getattr(arguments, name) for name in ("decimal", "encoding", "sheet")}
    return {"columns": columns, "extra": extra, **given}


def read_points(
    arguments: Namespace, manifold: Manifold, path: str, extra: Sequence[str] = ()
) -> tuple[Table, Tensor]:
    table, points = read_points_table(manifold, path, **_options(arguments, extra))
    return table, points.to(arguments.device)


def read_pairs(
    arguments: Namespace, field: DistanceField, extra: Sequence[str] = ()
) -> tuple[Table, Tensor, Tensor]:
    """For a single-point field, a table of q alone serves too."""
    if field.source is not None and arguments.from_source:
        table, q = read_points(arguments, field.manifold, arguments.table, extra)
        return table, field.source.to(q).expand_as(q), q
    if arguments.from_source:
        raise InputError("--from-source needs a single-point model, trained with source=.")
    table, p, q = read_pairs_table(field.manifold, arguments.table, **_options(arguments, extra))
    return table, p.to(arguments.device), q.to(arguments.device)


def read_source(arguments: Namespace, field: DistanceField) -> Tensor | None:
    """The point or the vertex that --source gives, or else a single-point field's own."""
    text, space = arguments.source, space_of(field.manifold)
    if text is None:
        return field.source
    try:
        values = [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise InputError(f"{text!r} is not a point. Write it as 0.5,-1.") from None
    if len(values) == 1 and space.has_numbered_nodes:
        numbers = torch.tensor(values, dtype=torch.float64)
        return numbered_points(field.manifold, numbers, lambda _: "--source")[0]
    return space.points(values, "--source")
