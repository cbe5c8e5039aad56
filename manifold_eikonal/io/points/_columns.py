"""Points in a table: a text file, a spreadsheet, an array or a data frame."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from manifold_eikonal._core import DataWarning, InputError, warn
from manifold_eikonal.geometry import as_tensor, column_key
from manifold_eikonal.io.points._degrees import in_metres
from manifold_eikonal.io.tables import (
    Dialect,
    Row,
    Table,
    is_filled,
    is_index_column,
    is_whole,
    read_table,
    table_of_array,
    table_of_frame,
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
    margins: str | None = None


def _is_counter(table: Table, column: int, numeric: list[bool]) -> bool:
    """A place may be named for whole numbers that count, and a table needs some coordinate."""
    is_place = any(column_key(table.header[column]) in naming for naming in _PLACES)
    if is_place or sum(numeric) < 2 or not table.is_index(column):
        return False
    if not table.header[column] and (column > 0 or sum(numeric) == 2) and not any(table.header):
        raise InputError(
            f"{table.name}: column {column + 1} counts the rows, and has no name to say whether it "
            "is a coordinate. Choose the coordinates with columns=."
        )
    return True


def _chosen(table: Table, numeric: list[bool], choice: Choice) -> tuple[list[int], int | None]:
    """The columns of coordinates, and that of the labels."""
    header, keys = table.header, list(map(column_key, table.header))
    others = [
        k
        for k, key in enumerate(keys)
        if not numeric[k] or key in _LABELS or is_index_column(header, k)
    ]
    label = next(iter(others), None) if choice.label is None else table.position(choice.label)
    if choice.columns is not None:
        wanted = [choice.columns] if isinstance(choice.columns, str | int) else choice.columns
        return list(map(table.position, wanted)), label
    counters = [
        k for k in range(len(keys)) if k not in (*others, label) and _is_counter(table, k, numeric)
    ]
    columns = [k for k in range(len(keys)) if k not in (*others, label, *counters)]
    for naming in _PLACES:
        if set(naming) <= set(keys):
            columns = [keys.index(key) for key in naming]
    if not columns:
        raise InputError(
            f"{table.name} has no column of numbers. Give a row of numbers for each point."
        )
    # A label that is a named column of numbers might have been meant as a coordinate.
    guessed = (
        choice.label is None and label is not None and numeric[label] and keys[label] in _LABELS
    )
    unused = [
        k for k in range(len(keys)) if k not in columns + counters and (k != label or guessed)
    ]
    if unused := [k for k in unused if numeric[k] and not is_index_column(header, k)]:
        listed = ", ".join(header[k] or str(k + 1) for k in unused[:10])
        warn(
            f"{table.name}: column {listed} is not taken as a coordinate. Choose with columns=.",
            DataWarning,
        )
    return columns, label


def _rows_of(table: Table, numeric: list[bool], choice: Choice) -> Rows:
    columns, label = _chosen(table, numeric, choice)
    table = table.without_total(columns)
    names = [table.header[k] for k in columns]
    is_named = all(names) and len(set(names)) == len(names) and not all(map(is_whole, names))
    labels = (
        None if label is None else [str(cell).strip() for cell in table.columns[label].tolist()]
    )
    points = as_tensor(table.numbers(columns, gaps=True), table.name).numpy()
    return in_metres(Rows(points, names if is_named else None, labels), table.name)


def _without_counts(rows: Iterator[Row]) -> Iterator[Row]:
    """In PTS, each scan follows a line with its number of points."""
    for row in rows:
        first, *others = filter(is_filled, row.cells)
        if others or not is_whole(first):
            yield row
            yield from rows
        else:
            yield from itertools.islice(rows, abs(int(first)))


def read_text(file: Path, choice: Choice) -> Rows:
    """CSV, a spreadsheet, or XYZ, whose columns after the third are colours or normals."""
    is_scan, dialect = file.suffix.lower() in (".xyz", ".pts"), Dialect(margins=choice.margins)
    table = read_table(file, 2 + is_scan, dialect, cleaned=_without_counts if is_scan else iter)
    table = table if is_scan else table.without_counted_header(choice.margins)
    if not len(table):
        raise InputError(f"{file} has no rows of numbers.")
    table.require_rectangle()
    if is_scan and choice.columns is None and not any(table.header):
        choice = choice._replace(columns=range(1, min(3, len(table.header)) + 1))
    return _rows_of(table, list(map(table.is_numeric, range(len(table.header)))), choice)


def of_frame(frame: Any, choice: Choice, name: str) -> Rows:
    table = table_of_frame(frame, name)
    return _rows_of(table, [column.dtype != object for column in table.columns], choice)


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
    columns, label = _chosen(
        table_of_array(points.astype(float), name), [True] * points.shape[1], choice
    )
    labels = None if label is None else [f"{value:.12g}" for value in points[:, label]]
    return Rows(points[:, columns], names=None, labels=labels)


def read_array(file: Path, choice: Choice) -> Rows:
    return of_array(np.load(file, allow_pickle=False), choice, str(file))
