"""Tables of points: finding the header and the coordinate columns, and writing results."""

import csv
import io
import itertools
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from manifold_eikonal._core import DataWarning, InputError, PathLike, atomic_write, warn
from manifold_eikonal.io.tables._cells import Row, display_name, read_rows
from manifold_eikonal.io.tables._headers import (
    column_key,
    is_index_column,
    names_a_total,
    split_header,
)
from manifold_eikonal.io.tables._numbers import is_number, looks_numeric, parse_numbers

# Endings under which another program would take CSV for a format of its own.
_OTHER_FORMATS = re.compile(
    r"\.(asc|fgb|feather|geojson|gii|gpkg|gpx|gz|h5|h5ad|hdf5?|json|kml|la[sz]|mat|nc|nii|np[yz]|obj"
    r"|off|parquet|pcd|pdf|pkl|ply|png|pt|shp|stl|tiff?|vt[ikpu]|xlsx?|zarr|zip)"
)
# A spreadsheet may end a cell at any of these, unless it is quoted.
_BREAKS = re.compile("[\r;\t]")


@dataclass
class Table:
    """The `values` `(rows, columns)` of the `chosen` columns, and every cell's text."""

    name: str
    header: list[str]
    rows: list[Row]
    values: NDArray[np.float64]
    chosen: list[int]


def _named(header: list[str], wanted: Sequence[str], name: str) -> list[int] | None:
    keys = [column_key(cell) for cell in header]
    if not all(column_key(column) in keys for column in wanted):
        return None
    chosen = []
    for column in wanted:
        matches = [k for k, key in enumerate(keys) if key == column_key(column)]
        exact = [k for k in matches if header[k] == column]
        if len(matches) > 1 and len(exact) != 1:
            raise InputError(f"{name} has several columns named {column!r}. Choose them by number.")
        chosen.append((exact or matches)[0])
    return chosen


def _asked_for(header: list[str], width: int, column: str, name: str) -> int:
    if found := _named(header, [column or "distance"], name):
        return found[0]
    if not column:
        return width - 1
    if column.isdecimal() and 1 <= int(column) <= width:
        return int(column) - 1
    known = f"one of {', '.join(header)}, or " if header else ""
    raise InputError(f"{name} has no column {column!r}. Give {known}a number from 1 to {width}.")


def _choose(
    header: list[str], rows: list[Row], width: int, namings: Sequence[Sequence[str]], name: str
) -> list[int]:
    for naming in namings:
        if chosen := _named(header, naming, name):
            return chosen
    needed, fewest = len(namings[0]), len(namings[-1])
    sample = [row.cells for row in rows[:1000]]
    used = [k for k in range(width) if (header and header[k]) or any(c[k].strip() for c in sample)]
    numeric = [k for k in used if 2 * sum(looks_numeric(c[k]) for c in sample) >= len(sample)]
    numeric = [k for k in numeric if not (header and is_index_column(header, k))]
    if len(used) == needed and not len(numeric) == fewest < needed:
        return used
    if len(numeric) not in (needed, fewest):
        other = f" (or {', '.join(namings[-1])})" if fewest < needed else ""
        raise InputError(
            f"{name} holds numbers of shape {(len(rows), len(numeric))}, but shape "
            f"{(len(rows), needed)} is needed: {', '.join(namings[0])}, in chart coordinates"
            f"{other}. Name the columns so, or choose them with --columns."
        )
    return numeric


def read_table(
    path: PathLike,
    namings: Sequence[Sequence[str]],
    columns: Sequence[str] | None = None,
    extra: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read `columns`, or else those with one of the `namings`, or else the only numeric ones.

    The `extra` columns are read after them; an empty name is `distance`, or else the last column.
    The last namings may be shorter than the first, as vertex numbers are than coordinates.
    """
    name, needed = display_name(path), len(namings[0])
    if columns is not None and len(columns) not in (needed, len(namings[-1])):
        raise InputError(
            f"--columns needs {needed} names ({', '.join(namings[0])}), not {len(columns)}."
        )
    rows = read_rows(path, needed, encoding, sheet)
    if not rows:
        raise InputError(f"{name} is empty.")
    header, rows = split_header(rows, needed, name, namings)
    width = max([len(header or ()), *(len(row.cells) for row in rows)])
    _require_aligned(rows, header, name)
    if rows and names_a_total(rows[-1].cells):
        message = f"{name}, row {rows[-1].number}: this looks like a total, but is read as data."
        warn(message, DataWarning)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    header = [*header, *[""] * (width - len(header))] if header else []
    others = [_asked_for(header, width, column, name) for column in extra]
    if columns is not None:
        chosen = [_asked_for(header, width, column, name) for column in columns]
    else:
        kept = [k for k in range(width) if k not in others]
        visible = (
            [Row(row.number, [row.cells[k] for k in kept]) for row in rows] if others else rows
        )
        names = [header[k] for k in kept] if header else []
        chosen = [kept[k] for k in _choose(names, visible, len(kept), namings, name)]
    labels = dict(zip(chosen, namings[0 if len(chosen) == needed else -1], strict=True))
    chosen += others

    def where(index: int) -> str:
        row, column = rows[index // len(chosen)], chosen[index % len(chosen)]
        label = f" ({header[column]})" if header and header[column] else ""
        return f"{name}, row {row.number}, column {column + 1}{label}"

    values, texts = parse_numbers([row.cells[k] for row in rows for k in chosen], where, decimal)
    plain = iter(texts)
    for row in rows:
        for k in chosen:
            row.cells[k] = next(plain)
    shown = [
        k
        for k in range(width)
        if k in chosen or (header and header[k]) or any(r.cells[k].strip() for r in rows)
    ]
    if len(shown) < width:
        rows = [Row(row.number, [row.cells[k] for k in shown]) for row in rows]
    header = [header[k] if header else labels.get(k, f"column{k + 1}") for k in shown]
    return Table(
        name, header, rows, values.reshape(len(rows), len(chosen)), [shown.index(k) for k in chosen]
    )


def _require_aligned(rows: list[Row], header: list[str] | None, name: str) -> None:
    """A row with extra cells has its values under the wrong columns."""
    width = (
        len(header)
        if header
        else Counter(len(row.cells) for row in rows).most_common(1)[0][0]
        if rows
        else 0
    )
    for row in rows:
        if len(row.cells) > width and any(cell.strip() for cell in row.cells[width:]):
            raise InputError(
                f"{name}, row {row.number}: it has {len(row.cells)} cells where the table has "
                f"{width} columns. Quote cells that hold the delimiter, such as decimal commas."
            )


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running the cell as a formula."""
    risky = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    return f"'{cell}" if risky and not is_number(cell) else cell


@contextmanager
def output_stream(path: PathLike | None) -> Iterator[IO[bytes]]:
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with atomic_write(path) as stream:
            yield stream


def require_table_ending(path: PathLike | None) -> None:
    if _OTHER_FORMATS.fullmatch(ending := Path(path or "").suffix.lower()):
        raise InputError(f"This result cannot be written as {ending}. Write a .csv file instead.")


def write_table(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write UTF-8 CSV to a file, or to standard output. A `.tsv` has tabs."""
    require_table_ending(path)
    delimiter = "\t" if Path(path or "").suffix.lower() == ".tsv" else ","
    with output_stream(path) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        plain, quoting = (
            csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=style)
            for style in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
        )
        try:
            for row in itertools.chain([header], rows):
                cells = [as_text(cell) if isinstance(cell, str) else cell for cell in row]
                breaks = any(isinstance(cell, str) and _BREAKS.search(cell) for cell in cells)
                (quoting if breaks else plain).writerow(cells)
        finally:
            text.detach()
