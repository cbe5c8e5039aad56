"""Points in a table: a text file, a spreadsheet, an array or a data frame."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import as_tensor
from manifold_eikonal.io.points._degrees import on_the_globe
from manifold_eikonal.io.tables import (
    Row,
    column_key,
    is_index_column,
    looks_numeric,
    names_a_total,
    parse_numbers,
    read_rows,
    split_header,
)
from manifold_eikonal.spaces import Rows, check_cloud_shape

_LABELS = {"label", "labels", "class", "cluster", "id", "index", "name", "target", "celltype"}
_PLACES = (["x", "y", "z"], ["easting", "northing", "elevation"])
# A sparse matrix is filled in, and beyond this it would not fit.
_MOST_SPARSE_ENTRIES = 3 * 10**8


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
    others = [
        k
        for k, key in enumerate(keys)
        if not numeric[k] or key in _LABELS or is_index_column(header, k)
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
    guessed = (
        choice.label is None and label is not None and numeric[label] and keys[label] in _LABELS
    )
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


def _without_counts(rows: list[Row]) -> list[Row]:
    """In PTS, each scan follows a line with its number of points."""
    kept, at = [], 0
    while at < len(rows):
        first, *others = filter(None, map(str.strip, rows[at].cells))
        if others or not first.isdecimal() or at + int(first) >= len(rows):
            break
        kept += rows[at + 1 : at + 1 + int(first)]
        at += 1 + int(first)
    return kept + rows[at:]


def _ends_in_sums(points: Array) -> bool:
    others, last = points[:-1], points[-1]
    if len(others) < 3 or not (np.abs(last) > 2 * np.abs(others).max(0)).any():
        return False
    return np.allclose(np.nansum(others, 0), last, rtol=1e-3, atol=1e-3 * np.abs(last).max())


def _as_meant(rows: Rows, choice: Choice, name: str) -> Rows:
    """Without a last row of totals, and on the globe if the columns' names say so."""
    if _ends_in_sums(rows.points):
        warn(f"{name}: skipped the last row, which is the total of the others.", DataWarning)
        rows = rows._replace(points=rows.points[:-1], labels=rows.labels and rows.labels[:-1])
    for column, values in zip(rows.names or (), rows.points.T, strict=False):
        counts = len(values) > 10 and values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts and choice.columns is None and column_key(column) not in ("x", "y", "z"):
            warn(
                f"{name}: column {column} counts the rows, but is taken as a coordinate. Choose "
                "with columns=.",
                DataWarning,
            )
    return on_the_globe(rows, name)


def read_text(file: Path, choice: Choice) -> Rows:
    """CSV, a spreadsheet, or XYZ, whose columns after the third are colours or normals."""
    name, is_scan = str(file), file.suffix.lower() in (".xyz", ".pts")
    needed = 3 if is_scan else 2
    if not (rows := read_rows(file, needed)):
        raise InputError(f"{name} is empty.")
    rows = _without_counts(rows) if is_scan else rows
    header, rows = split_header(rows, needed, name)
    if not rows:
        raise InputError(f"{name} has no rows of numbers.")
    if len(rows) > 1 and names_a_total(rows[-1].cells) and not names_a_total(rows[-2].cells):
        warn(f"{name}: skipped row {rows.pop().number} as a total.", DataWarning)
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
    return _as_meant(
        Rows(values.reshape(len(rows), -1), _names(header, columns), labels), choice, name
    )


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
    return _as_meant(Rows(points, _names(header, columns) if named else None, labels), choice, name)


def _filled_in(values: Any, name: str) -> Any:
    """A sparse matrix as an array. That of a backed AnnData is still in its file."""
    if not (issparse(values) or hasattr(values, "to_memory")):
        return values
    check_cloud_shape(values.shape, name)
    if math.prod(values.shape) > _MOST_SPARSE_ENTRIES:
        raise InputError(
            f"{name} is sparse, of shape {values.shape}, and the limit is {_MOST_SPARSE_ENTRIES:,} "
            "entries with the zeros. Reduce it by PCA first, as scanpy.pp.pca does."
        )
    return (values if issparse(values) else values.to_memory()).toarray()


def of_array(values: Any, choice: Choice, name: str) -> Rows:
    points = as_tensor(_filled_in(values, name), name).detach().cpu().numpy()
    if points.ndim != 2 or (choice.columns is None and choice.label is None):
        return Rows(points)
    columns, label = _chosen([""] * points.shape[1], [True] * points.shape[1], choice, name)
    labels = None if label is None else [f"{value:.12g}" for value in points[:, label]]
    return Rows(points[:, columns], names=None, labels=labels)


def read_array(file: Path, choice: Choice) -> Rows:
    return of_array(np.load(file, allow_pickle=False), choice, str(file))
