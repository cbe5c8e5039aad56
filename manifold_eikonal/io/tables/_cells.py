"""Files of rows and columns, as cells: text, or the numbers that a workbook stores."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from manifold_eikonal._core import DataWarning, InputError, PathLike, warn
from manifold_eikonal.io._files import MAX_BYTES, MAX_ROWS, decode, too_large
from manifold_eikonal.io.tables._numbers import looks_numeric

_SAMPLE_ROWS = 200


class Dialect(NamedTuple):
    """What a user says of a table's file. `margins` says which of its edges hold no data."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    margins: str | None = None


class Row(NamedTuple):
    number: int
    cells: list[Any]


def is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _split(text: str, delimiter: str, name: PathLike, strict: bool = True) -> Iterator[Row]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    if delimiter == " ":
        lines = (re.sub(r"[\t\xa0]", " ", line).strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    first = 1
    try:
        for cells in reader:
            if strict and reader.line_num > first and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation mark is not closed")
            if cells and (cells[0].strip() or any(map(str.strip, cells))):
                yield Row(first, cells)
            first = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {first}: {error}. Correct that row.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds what look like rows of the table."""
    later = [line.split(delimiter) for cell in cells for line in cell.split("\n")[1:]]
    return any(len(parts) >= len(cells) and sum(map(looks_numeric, parts)) > 1 for parts in later)


def _delimiter(text: str, needed: int, name: PathLike, decimal: str | None) -> str:
    """The delimiter under which rows hold `needed` numbers and the fewest other cells."""

    def merit(delimiter: str) -> tuple[bool, bool, float]:
        rows = list(itertools.islice(_split(sample, delimiter, name, strict=False), _SAMPLE_ROWS))
        counts = [sum(map(looks_numeric, row.cells)) for row in rows]
        enough = 3 * sum(count >= needed for count in counts) >= sum(map(bool, counts)) > 0
        # Tabs and semicolons are rarely in a table by chance; commas and spaces often are.
        deliberate = enough and delimiter in "\t;" and len(rows[-1].cells) > 1
        return enough, deliberate, sum(counts) / max(1, sum(len(row.cells) for row in rows))

    # Whole lines, however long the first are.
    sample = text[: max(120_000, text.find("\n", 120_000))]
    return max("\t;| ," if decimal == "," else ",\t;| ", key=merit)


def _cell_of(value: object) -> object:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number else "" if value is None else str(value)


def _rows_of(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()
    numbered = enumerate(sheet.iter_rows(values_only=True), 1)
    rows = (Row(number, list(map(_cell_of, values))) for number, values in numbered)
    return [row for row in rows if any(map(is_filled, row.cells))]


def _sheets_to_read(sheets: list[Any], wanted: str | None, name: PathLike) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    titled = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
    numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
    if not (titled or numbered):
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise InputError(f"{name} has no sheet {wanted!r}. Give --sheet one of {titles}.")
    return titled or numbered


def _sheet_rows(content: bytes, name: PathLike, wanted: str | None) -> list[Row]:
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > 2 * MAX_BYTES:
            raise too_large(name)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        chosen = _sheets_to_read(book.worksheets, wanted, name)
        sheets = {sheet.title: rows for sheet in chosen if (rows := _rows_of(sheet))}
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} is not a readable .xlsx workbook ({error}). Save it again."
        ) from None
    filled = [title for title, rows in sheets.items() if any(map(looks_numeric, rows[-1].cells))]
    title = next(iter(filled or sheets), "")
    if len(sheets) > 1:
        warn(f"{name} has several sheets; read {title!r}. Choose with --sheet.", DataWarning)
    return sheets.get(title, [])


def rows_in(content: bytes, name: str, needed: int, dialect: Dialect) -> Iterator[Row]:
    """The non-empty rows of a workbook, or of text that has `needed` numbers in a row."""
    if content.startswith(b"PK\x03\x04"):
        return iter(
            _sheet_rows(content, name, None if dialect.sheet is None else str(dialect.sheet))
        )
    text = decode(content, name, encoding=dialect.encoding)
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + 100:
        raise too_large(name)
    return _split(text, _delimiter(text, needed, name, dialect.decimal), name)
