"""Points in a table: a text file, a spreadsheet, an array or a data frame."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from manifold_eikonal._core import DataWarning, InputError, warn
from manifold_eikonal.geometry import as_tensor
from manifold_eikonal.io.tables import (
    column_key,
    looks_numeric,
    parse_numbers,
    read_rows,
    split_header,
)
from manifold_eikonal.spaces import Rows

_LABELS = {"label", "labels", "class", "cluster", "id", "index", "name", "target", "celltype"}
_PLACES = (["x", "y", "z"], ["easting", "northing", "elevation"])


class Choice(NamedTuple):
    """What a user chose of a file. Each reader takes some of these."""

    columns: Sequence[str | int] | None = None
    label: str | int | None = None
    classes: Sequence[int] | None = None
    representation: str | None = None


def _position(header: list[str], column: str | int, name: str) -> int:
    """Of a column's name, or of its number from 1."""
    if str(column) in header:
        return header.index(str(column))
    if str(column).isdecimal() and 1 <= int(column) <= len(header):
        return int(column) - 1
    known = ", ".join(filter(None, header[:20]))
    raise InputError(
        f"{name} has no column {column!r}. Give {known or 'a number'}, or from 1 to {len(header)}."
    )


def _chosen(
    header: list[str], numeric: list[bool], choice: Choice, name: str
) -> tuple[list[int], int | None]:
    """The columns of coordinates, and that of the labels."""
    keys = [column_key(cell) for cell in header]
    # An unnamed first column under a header is a data frame's index.
    others = [
        k
        for k, key in enumerate(keys)
        if not numeric[k] or key in _LABELS or (k == 0 and not key and any(keys))
    ]
    label = (
        next(iter(others), None) if choice.label is None else _position(header, choice.label, name)
    )
    if choice.columns is not None:
        wanted = [choice.columns] if isinstance(choice.columns, str | int) else choice.columns
        return [_position(header, column, name) for column in wanted], label
    columns = [k for k in range(len(header)) if k not in others and k != label]
    for naming in _PLACES:
        if set(naming) <= set(keys):
            columns = [keys.index(key) for key in naming]
    if not columns:
        raise InputError(f"{name} has no column of numbers. Give a row of numbers for each point.")
    # A label that is a named column of numbers might have been meant as a coordinate.
    guessed = choice.label is None and label is not None and numeric[label] and keys[label]
    if unused := [k for k in range(len(header)) if k not in columns and (k != label or guessed)]:
        listed = ", ".join(header[k] or str(k + 1) for k in unused[:10])
        warn(
            f"{name}: column {listed} is not taken as a coordinate. Choose with columns=.",
            DataWarning,
        )
    return columns, label


def _names(header: list[str], columns: list[int]) -> list[str] | None:
    names = [header[k] for k in columns]
    return names if all(names) and len(set(names)) == len(names) else None


def read_text(file: Path, choice: Choice) -> Rows:
    """CSV, a spreadsheet, or XYZ, whose columns after the third are colours or normals."""
    name, is_scan = str(file), file.suffix.lower() in (".xyz", ".pts")
    needed = 3 if is_scan else 2
    if not (rows := read_rows(file, needed)):
        raise InputError(f"{name} is empty.")
    if is_scan and len(rows[0].cells) == 1 and rows[0].cells[0].strip() == str(len(rows) - 1):
        rows = rows[1:]
    header, rows = split_header(rows, needed, name)
    if not rows:
        raise InputError(f"{name} has no rows of numbers.")
    width = len(rows[0].cells)
    if ragged := next((row for row in rows if len(row.cells) != width), None):
        raise InputError(
            f"{name}, row {ragged.number}: it has {len(ragged.cells)} cells where the first has "
            f"{width}. Correct or remove that row."
        )
    # R writes no name above the row labels.
    header = [""] * (header is not None and len(header) == width - 1) + (header or [])
    header = (header + [""] * width)[:width]
    filled = [[row.cells[k] for row in rows[:1000] if row.cells[k].strip()] for k in range(width)]
    numeric = [2 * sum(map(looks_numeric, cells)) > len(cells) for cells in filled]
    if is_scan and choice.columns is None and not any(header):
        choice = choice._replace(columns=range(1, min(3, width) + 1))
    columns, label = _chosen(header, numeric, choice, name)

    def where(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"{name}, row {rows[row].number}, column {columns[column] + 1}"

    values = parse_numbers([row.cells[k] for row in rows for k in columns], where, gaps=True)[0]
    labels = None if label is None else [row.cells[label].strip() for row in rows]
    return Rows(values.reshape(len(rows), -1), _names(header, columns), labels)


def of_frame(frame: Any, choice: Choice, name: str) -> Rows:
    header = [str(column) for column in frame.columns]
    series = [
        frame.iloc[:, k] if hasattr(frame, "iloc") else frame[own]
        for k, own in enumerate(frame.columns)
    ]
    numeric = [
        np.asarray(part).dtype.kind in "fiub" and str(part.dtype) != "category" for part in series
    ]
    columns, label = _chosen(header, numeric, choice, name)
    points = as_tensor(np.stack([np.asarray(series[k]) for k in columns], 1), name).numpy()
    named = any(isinstance(column, str) for column in frame.columns)
    labels = None if label is None else [str(value) for value in series[label]]
    return Rows(points, _names(header, columns) if named else None, labels)


def of_array(values: Any, choice: Choice, name: str) -> Rows:
    points = (
        as_tensor(values.toarray() if issparse(values) else values, name).detach().cpu().numpy()
    )
    if points.ndim != 2 or (choice.columns is None and choice.label is None):
        return Rows(points)
    columns, label = _chosen([""] * points.shape[1], [True] * points.shape[1], choice, name)
    labels = None if label is None else [f"{value:.12g}" for value in points[:, label]]
    return Rows(points[:, columns], names=None, labels=labels)


def read_array(file: Path, choice: Choice) -> Rows:
    return of_array(np.load(file, allow_pickle=False), choice, str(file))
