"""Writing results as tables."""

import csv
import io
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from manifold_eikonal._core import PathLike, atomic_write, require_ending
from manifold_eikonal.io.tables._numbers import is_number

TABLE_ENDINGS = (".csv", ".tsv", ".txt")
# A spreadsheet may end a cell at any of these, unless it is quoted.
_BREAKS = re.compile("[\r;\t]")
# Written rows without any of these have no cell that needs care.
_SUSPECT = re.compile(r"[=@;\r\t]|[-+](?![0-9]+\.?[0-9]*(?:e[-+][0-9]+)?[,\n])")
_ROWS_AT_ONCE = 4096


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


def delimiter_of(path: PathLike | None) -> str:
    return "\t" if Path(path or "").suffix.lower() == ".tsv" else ","


def _written(rows: Sequence[Sequence[Any]], delimiter: str) -> str:
    text = io.StringIO()
    plain, quoting = (
        csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=style)
        for style in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC)
    )
    plain.writerows(rows)
    if _SUSPECT.search(text.getvalue()):
        text.truncate(text.seek(0))
        for row in rows:
            cells = [as_text(cell) if isinstance(cell, str) else cell for cell in row]
            breaks = any(isinstance(cell, str) and _BREAKS.search(cell) for cell in cells)
            (quoting if breaks else plain).writerow(cells)
    return text.getvalue()


def write_table(
    path: PathLike | None, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write UTF-8 CSV to a file, or to standard output. A `.tsv` has tabs."""
    require_ending(path, TABLE_ENDINGS)
    every = itertools.chain([header], rows)
    with output_stream(path) as stream:
        while some := list(itertools.islice(every, _ROWS_AT_ONCE)):
            stream.write(_written(some, delimiter_of(path)).encode())
