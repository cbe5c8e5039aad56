"""The one way in for tables: from text, a workbook, an array or a data frame, to named columns."""

import io
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from manifold_eikonal._core import Array, DataWarning, InputError, PathLike, warn
from manifold_eikonal.geometry import column_key, named_columns
from manifold_eikonal.io._files import MAX_ROWS, read_content, too_large
from manifold_eikonal.io.tables._cells import Dialect, Row, is_filled, rows_in
from manifold_eikonal.io.tables._headers import is_index_column, split_header
from manifold_eikonal.io.tables._numbers import is_whole, looks_numeric, parse_numbers

MARGINS = ("none", "header", "index", "both")
TOTALS = ("total", "totals", "grandtotal", "sum", "all", "average", "mean")
_SAMPLE_ROWS, _CELLS_AT_ONCE = 1000, 2**16


def counts_up(cells: Sequence[Any], starts: Sequence[int] = (0,)) -> bool:
    """Whether cells are written as whole numbers that count from one of the `starts`."""
    if len(cells) < 2 or not is_whole(cells[0]) or int(cells[0]) not in starts:
        return False
    return all(is_whole(cell) and int(cell) == n for n, cell in enumerate(cells, int(cells[0])))


@dataclass
class Table:
    """`columns` of text or numbers under their `header`, which is "" where there is none.

    `lines` has each row's number in its file, and `short` is the first row that lacks cells.
    """

    name: str
    header: list[str]
    columns: list[Array]
    lines: Array
    decimal: str | None = None
    short: int | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def taken(self, rows: Any = slice(None), columns: Iterable[int] | None = None) -> "Table":
        kept = list(range(len(self.header)) if columns is None else columns)
        cells, header = [self.columns[k][rows] for k in kept], [self.header[k] for k in kept]
        return replace(self, header=header, columns=cells, lines=self.lines[rows])

    def row(self, number: int) -> list[Any]:
        return [column[number:][:1].tolist()[0] for column in self.columns]

    def rows(self, *more: Array) -> Iterator[tuple[Any, ...]]:
        """Its cells, then those of `more` columns."""
        columns = [*self.columns, *more]
        size = max(1, _CELLS_AT_ONCE // max(1, len(columns)))
        for first in range(0, len(self), size):
            some = [column[first : first + size].tolist() for column in columns]
            yield from zip(*some, strict=True) if some else [()] * len(self.lines[first:][:size])

    def sample(self, column: int) -> list[Any]:
        """The filled ones among a column's first cells."""
        return list(filter(is_filled, self.columns[column][:_SAMPLE_ROWS].tolist()))

    def is_numeric(self, column: int) -> bool:
        cells = self.sample(column)
        return 2 * sum(map(looks_numeric, cells)) > len(cells)

    def is_index(self, column: int) -> bool:
        """Whether a column is a saved index by its name, or only counts the rows."""
        cells = self.columns[column]
        is_counter = len(cells) > 2 and counts_up(cells[:3].tolist(), (0, 1))
        return is_index_column(self.header, column) or (
            is_counter and counts_up(cells.tolist(), (0, 1))
        )

    def position(self, column: str | int) -> int:
        """Of a column's name, or of its number from 1."""
        if found := named_columns(self.header, [str(column)], self.name):
            return found[0]
        if str(column).isdecimal() and 1 <= int(column) <= len(self.header):
            return int(column) - 1
        known = f"one of {', '.join(self.header[:20])}, or " if any(self.header) else ""
        known += f"a number from 1 to {len(self.header)}"
        raise InputError(f"{self.name} has no column {column!r}. Give {known}.")

    def numbers(self, chosen: Sequence[int], gaps: bool = False) -> Array:
        """`(rows, chosen)`. With `gaps`, empty and missing cells are NaN instead of errors."""

        def where(index: int) -> str:
            row, k = divmod(index, len(chosen))
            label = f" ({self.header[chosen[k]]})" if self.header[chosen[k]] else ""
            return f"{self.name}, row {self.lines[row]}, column {chosen[k] + 1}{label}"

        cells = np.stack([self.columns[k] for k in chosen], 1)
        values = parse_numbers(cells, where, self.decimal, gaps)
        for k, plain in zip(chosen, cells.T, strict=True):
            self.columns[k] = plain
        return values

    def require_rectangle(self) -> None:
        if self.short is not None:
            raise InputError(
                f"{self.name}, row {self.short}: it has fewer cells than the table's "
                f"{len(self.header)}. Correct or remove that row."
            )

    def without_total(self, chosen: Sequence[int]) -> "Table":
        """Less a last row that sums up the `chosen` columns, or takes their means."""
        last = self.row(-1) if len(self) > 1 else []
        is_named = any(isinstance(cell, str) and column_key(cell) in TOTALS for cell in last)
        filled = [k for k in chosen if last and is_filled(last[k]) and looks_numeric(last[k])]
        if is_named and len(filled) < len(chosen):
            return self.taken(slice(-1))
        # With no name, only a sum that stands far out is no point.
        if not (is_named or (len(self) > 3 and len(filled) == len(chosen))):
            return self
        values = self.numbers(chosen, gaps=True)
        others, size = values[:-1], np.abs(values[-1]).max()
        is_sum, is_mean = (
            np.allclose(np.nansum(others, 0) / count, values[-1], rtol=1e-3, atol=1e-3 * size)
            for count in (1, len(others))
        )
        is_bare = len(self) > 10 or not all(map(is_filled, last))
        if not is_named and is_sum and is_bare and size > 2 * np.abs(others).max():
            warn(
                f"{self.name}: skipped the last row, which is the total of the others.", DataWarning
            )
            return self.taken(slice(-1))
        return self.taken(slice(-1)) if is_named and (is_sum or is_mean) else self

    def without_counted_header(self, margins: str | None) -> "Table":
        """Less the header 0, 1, 2, ... that pandas gives to columns with no names."""
        first = self.row(0) if len(self) and not any(self.header) else []
        has_index = bool(first) and not is_filled(first[0])
        if margins is None and counts_up(first[has_index:]) and not has_index and len(self) > 1:
            # It writes all of a column with decimals, or none of it. A workbook does not say.
            shares = [
                np.mean([*map(is_whole, self.sample(k)[1:] or "1")]) for k in range(len(first))
            ]
            is_by_hand = isinstance(first[0], str) and not set(shares) <= {0, 1}
            if not is_by_hand and min(shares) > 0:
                raise InputError(
                    f"{self.name}: row {self.lines[0]} counts from 0, and could be data or pandas' "
                    "header. Set the margins option to none or to header."
                )
            margins = "none" if is_by_hand else "header"
        is_header = margins in ("header", "both") or (has_index and counts_up(first[1:]))
        if not (first and is_header):
            return self
        return replace(self.taken(slice(1, None)), header=[str(cell).strip() for cell in first])


def table_of_array(values: Array, name: str) -> Table:
    return Table(name, [""] * values.shape[1], list(values.T), np.arange(len(values)) + 1)


def table_of_frame(frame: Any, name: str) -> Table:
    parts = [
        frame.iloc[:, k] if hasattr(frame, "iloc") else frame[own]
        for k, own in enumerate(frame.columns)
    ]
    columns = [
        np.asarray(part)
        if np.asarray(part).dtype.kind in "fiub" and str(part.dtype) != "category"
        else np.array(list(map(str, part)), object)
        for part in parts
    ]
    header = [own if isinstance(own, str) else "" for own in frame.columns]
    return Table(name, header, columns, np.arange(len(frame)) + 1)


def _loaded(content: bytes, name: str) -> Array:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:
        raise InputError(f"{name} is not a readable array of numbers ({error}).") from None
    if array.ndim not in (1, 2, 3) or array.dtype.kind not in "fiu" or array.size == 0:
        raise InputError(
            f"{name} holds {array.dtype} of shape {array.shape}; it needs rows of numbers."
        )
    if len(array) > MAX_ROWS:
        raise too_large(name)
    return np.asarray(array.reshape(len(array), -1))


def _of_rows(name: str, header: list[str], rows: Iterator[Row], width: int, kind: Any) -> Table:
    blocks, lines, short = [np.empty((0, width), kind)], [np.zeros(0, int)], None
    while some := list(itertools.islice(rows, _CELLS_AT_ONCE // width + 1)):
        for number, cells in (row for row in some if len(row.cells) != width):
            if any(map(is_filled, cells[width:])):
                raise InputError(
                    f"{name}, row {number}: it has {len(cells)} cells where the table has {width} "
                    "columns. Quote cells that hold the delimiter, such as decimal commas."
                )
            short = short or (number if len(cells) < width and kind is not object else None)
            cells[:] = [*cells, *[""] * width][:width]
        blocks.append(np.array([row.cells for row in some], kind))
        lines.append(np.array([row.number for row in some]))
    columns = [np.concatenate([block[:, k] for block in blocks]) for k in range(width)]
    return Table(
        name, [*header, *[""] * width][:width], columns, np.concatenate(lines), short=short
    )


def read_table(
    path: PathLike,
    needed: int,
    dialect: Dialect = Dialect(),  # noqa: B008 (it is a tuple)
    namings: Sequence[Sequence[str]] = (),
    cleaned: Callable[[Iterator[Row]], Iterator[Row]] = iter,
) -> Table:
    """A file (`-` is standard input) with `needed` numbers in a row, whose header may have one of
    the `namings`. Its rows are `cleaned` first."""
    if dialect.margins not in (None, *MARGINS):
        raise InputError(f"margins must be one of {', '.join(MARGINS)}, not {dialect.margins!r}.")
    name, content = "standard input" if str(path) == "-" else str(path), read_content(path)
    if content.startswith(b"\x93NUMPY"):
        return table_of_array(_loaded(content, name), name)
    kind = object if content.startswith(b"PK\x03\x04") else StringDType()
    rows = cleaned(rows_in(content, name, needed, dialect))
    del content
    if not (head := list(itertools.islice(rows, 300))):
        raise InputError(f"{name} is empty.")
    header, head = split_header(head, needed, name, namings)
    widths = Counter(len(row.cells) for row in head or [Row(0, header or [""])])
    width, firsts = (
        max(widths) if kind is object else widths.most_common(1)[0][0],
        [row.cells[0] for row in head],
    )
    # R writes no name above the row labels.
    is_labelled = counts_up(firsts, (1,)) or not any(map(looks_numeric, firsts))
    if header and set(widths) == {len(header) + 1} and is_labelled and is_filled(head[0].cells[-1]):
        header = ["", *header]
    table = _of_rows(
        name, header or [], itertools.chain(head, rows), len(header or ()) or width, kind
    )
    table.decimal = dialect.decimal
    # Columns that hold nothing at all, as beside a spreadsheet's table.
    kept = [k for k, own in enumerate(table.header) if own or any(map(is_filled, table.columns[k]))]
    return table.taken(columns=kept)
