"""Numbers as people write them: decimal points or commas, and separators of thousands."""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from manifold_eikonal._core import Array, InputError

_SPACES = (
    "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}' "
)
_MISSING = {"nan", "-nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "+inf", "infinity"}
_WHOLE = re.compile(r"[-+]?[0-9]{1,99}")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+|[0-9]+)"
    return re.compile(
        rf"[-+]?(?:{whole}(?:[{point}][0-9]*)?|[{point}][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
    )


_WRITTEN_WITH = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("dD", "ee", "," + _SPACES),
    ",": str.maketrans(",dD", ".ee", "." + _SPACES),
}


def _trimmed(cell: str) -> str:
    return cell.strip().strip('"').replace("\N{MINUS SIGN}", "-")


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return True
    return any(pattern.fullmatch(_trimmed(cell)) for pattern in _WRITTEN_WITH.values())


def is_whole(cell: Any) -> bool:
    """Whether a cell is written as a whole number, with no decimals."""
    return bool(_WHOLE.fullmatch(cell.strip())) if isinstance(cell, str) else isinstance(cell, int)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def looks_numeric(cell: Any) -> bool:
    """A number, or a word that stands in for one: so data, and not a heading."""
    return is_number(cell) or is_missing(cell)


def _decimal_mark(cells: list[str], where: Callable[[int], str]) -> str:
    """The mark that the cells prove to be the decimal one."""
    proof: dict[str, int] = {}
    doubtful = None
    for index, cell in enumerate(cells):
        marks = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            proof.setdefault(marks[0], index)
        elif marks and doubtful is None and "," in cell:
            doubtful = index
    if len(proof) == 2:
        first, second = sorted(proof.values())
        raise InputError(
            f"{where(second)}: {cells[second]!r} has another decimal mark than {cells[first]!r}. "
            "Use one mark throughout."
        )
    if not proof and doubtful is not None:
        raise InputError(
            f"{where(doubtful)}: the comma in {cells[doubtful]!r} could mark decimals or "
            "thousands. Set the decimal option to ',' or '.'."
        )
    return next(iter(proof), ".")


def parse_numbers(
    cells: Array, where: Callable[[int], str], decimal: str | None = None, gaps: bool = False
) -> Array:
    """The values of `cells`, which are text or numbers. Their text gets a decimal point in place.

    `where(index)` names a bad cell. With `gaps`, empty and missing ones are NaN instead of errors.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    is_text = cells.dtype.kind == "T"
    if cells.dtype.kind in "fiub" or (
        is_text and decimal != "," and np.strings.find(cells, "_").max(initial=-1) < 0
    ):
        with contextlib.suppress(ValueError):
            values = cells if cells.dtype.kind == "f" else cells.astype(np.float64)
            if gaps or np.isfinite(values).all():
                return values
    given = cells.ravel().tolist()
    texts = [_trimmed(cell) if isinstance(cell, str) else "" for cell in given]
    mark, values = decimal or _decimal_mark(texts, where), np.empty(len(given))
    for index, (cell, text) in enumerate(zip(given, texts, strict=True)):
        if isinstance(cell, str):
            given[index] = text.translate(_TO_PLAIN[mark])
        is_read = not isinstance(cell, str) or _WRITTEN_WITH[mark].fullmatch(text)
        values[index] = float(given[index]) if is_read else math.nan
        if not math.isfinite(values[index]) and not (gaps and (not text or is_missing(text))):
            shown = str(cell).strip()[:40]
            problem = f"{shown!r} is not a finite number" if shown else "the cell is empty"
            raise InputError(f"{where(index)}: {problem}. Correct it or remove the row.")
    cells[...] = np.array(given, cells.dtype).reshape(cells.shape)
    return values.reshape(cells.shape)
