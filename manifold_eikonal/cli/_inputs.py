"""The model and the points that a query command is given."""

import importlib
import inspect
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor

from manifold_eikonal._core import InputError, checked_device
from manifold_eikonal.cli._own_modules import allow_imports
from manifold_eikonal.cli._untrained import Untrained
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io import (
    PointTable,
    kind_of_file,
    load,
    model_path,
    numbered_points,
    open_space,
    read_node_mask,
    read_pairs_table,
    read_point_file,
    read_points_table,
    with_own_fields,
)

_MASKS = (
    ".tif",
    ".tiff",
    ".asc",
    ".nc",
    ".img",
    ".vrt",
    ".gii",
    ".gii.gz",
    ".label",
    ".nii",
    ".nii.gz",
    ".png",
)
Answerer = DistanceField | Untrained


def _reader_options(arguments: Namespace) -> dict[str, Any]:
    options = {}
    for entry in arguments.set:
        key, _, text = entry.removeprefix("manifold.").partition("=")
        try:
            options[key] = yaml.safe_load(
                re.sub(
                    r"(?<![\w.])(\d+)e([-+]?)(\d+)\b",
                    lambda m: f"{m[1]}.0e{m[2] or '+'}{m[3]}",
                    text,
                )
            )
        except yaml.YAMLError:
            options[key] = None
        if options[key] is None:
            raise InputError(f"--set needs key=value, such as spacing=[0.5,2], not {entry!r}.")
    return options


def own_file(arguments: Namespace) -> Manifold | None:
    """The space, if its own file was given in place of a model."""
    kind = arguments.kind_of_space or kind_of_file(arguments.model)
    if (
        kind is None
        and arguments.set
        and not (getattr(arguments, "cloud", None) or arguments.manifold)
    ):
        raise InputError("--set is for a space's own file; a model keeps what it was trained with.")
    return None if kind is None else open_space(arguments.model, kind, _reader_options(arguments))


def open_answerer(arguments: Namespace) -> Answerer:
    arguments.device = checked_device(arguments.device)
    manifold = own_file(arguments)
    return open_field(arguments) if manifold is None else Untrained(manifold)


def _made(make: Callable[..., Any], arguments: Namespace) -> Any:
    """With the arguments that the run gave it, and those of --set."""
    file, known = model_path(arguments.model).with_name("config.yaml"), inspect.signature(make)
    stored = yaml.safe_load(file.read_text())["manifold"] if file.is_file() else None
    stored = stored if isinstance(stored, dict) else {}
    options = {k: v for k, v in stored.items() if k in known.parameters} | _reader_options(
        arguments
    )
    try:
        known.bind(**options)
    except TypeError as error:
        raise InputError(f"--manifold {arguments.manifold}: {error}. Give it with --set.") from None
    return make(**options)


def open_field(arguments: Namespace) -> DistanceField:
    if arguments.kind_of_space or kind_of_file(arguments.model):
        raise InputError(
            f"This needs a trained field, and {arguments.model} is a space's own file. Run "
            "manifold-eikonal train on it first, and give the run's folder."
        )
    arguments.device, manifold = checked_device(arguments.device), None
    if arguments.manifold:
        module, _, name = arguments.manifold.partition(":")
        allow_imports([module])
        try:
            manifold = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"--manifold needs module:name, and {arguments.manifold!r} failed: {error}"
            ) from None
        manifold = _made(manifold, arguments) if callable(manifold) else manifold
    if cloud := getattr(arguments, "cloud", None):
        stored = load(arguments.model).manifold
        manifold = with_own_fields(stored, cloud, _reader_options(arguments))
    return load(arguments.model, manifold)


def _options(arguments: Namespace, extra: str | None) -> dict[str, Any]:
    columns = arguments.columns and [column.strip() for column in arguments.columns.split(",")]
    given = {name: getattr(arguments, name) for name in ("decimal", "encoding", "sheet", "margins")}
    return {"columns": columns, "extra": extra, **given}


def read_points(
    arguments: Namespace, manifold: Manifold, path: str, extra: str | None = None
) -> tuple[PointTable, Tensor]:
    whole = None if extra is not None or arguments.columns else read_point_file(manifold, path)
    table, points = whole or read_points_table(manifold, path, **_options(arguments, extra))
    return table, points.to(arguments.device)


def read_pairs(
    arguments: Namespace, field: Answerer, extra: str | None = None
) -> tuple[PointTable, Tensor, Tensor]:
    """For a single-point field, a table of q alone serves too."""
    if field.source is not None and arguments.from_source:
        table, q = read_points(arguments, field.manifold, arguments.table, extra)
        return table, field.source.to(q).expand_as(q), q
    if arguments.from_source:
        raise InputError("--from-source needs a single-point model, trained with source=.")
    table, p, q = read_pairs_table(field.manifold, arguments.table, **_options(arguments, extra))
    return table, p.to(arguments.device), q.to(arguments.device)


def _point(text: str, manifold: Manifold) -> Tensor:
    space = space_of(manifold)
    try:
        values = [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise InputError(f"{text!r} is not a point. Write it as 0.5,-1.") from None
    if len(values) == 1 and space.nodes.numbered:
        numbers = torch.tensor(values, dtype=torch.float64)
        values = numbered_points(manifold, numbers, lambda _: "--source")[0].tolist()
    return space.points.checked(values, "--source")


def read_source(arguments: Namespace, field: Answerer) -> Tensor | None:
    """The point or the vertex that --source gives, or else a single-point field's own."""
    return _point(arguments.source[-1], field.manifold) if arguments.source else field.source


def read_sources(arguments: Namespace, manifold: Manifold) -> tuple[Any, Any]:
    """Those of --sources, or else of every --source; and their offsets."""
    path, column = arguments.sources, arguments.offsets
    if bool(path) == bool(arguments.source):
        raise InputError(
            "Say where distances start: with --source=X,Y or a vertex's number, or else with "
            "--sources FILE."
        )
    is_mask = bool(path) and Path(path).name.lower().endswith(_MASKS)
    if column and (is_mask or not path):
        raise InputError("--offsets names a column, so it needs a table as --sources.")
    if is_mask:
        return read_node_mask(manifold, path), None
    if not path:
        return torch.stack([_point(text, manifold) for text in arguments.source]), None
    table, points = read_points(arguments, manifold, path, column)
    return points, table.extra
