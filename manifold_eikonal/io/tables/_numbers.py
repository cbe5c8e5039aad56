"""Numbers as people write them: decimal points or commas, and separators of thousands."""

import math
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from manifold_eikonal._core import InputError

_SPACES = (
    "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}' "
)
_MISSING = {"nan", "-nan", "na", "n/a", "#n/a", "null", "none", "inf", "-inf", "+inf", "infinity"}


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


class Exact(str):
    """The text of a cell that was stored as a number, so that no decimal mark is in question."""


def _trimmed(cell: str) -> str:
    return cell.strip().strip('"').replace("\N{MINUS SIGN}", "-")


def is_number(cell: str) -> bool:
    text = _trimmed(cell)
    return any(pattern.fullmatch(text) for pattern in _WRITTEN_WITH.values())


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def looks_numeric(cell: str) -> bool:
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
    cells: list[str], where: Callable[[int], str], decimal: str | None = None, gaps: bool = False
) -> tuple[NDArray[np.float64], list[str]]:
    """The cells' values, and their text with a decimal point. `where(index)` names a bad cell.

    With `gaps`, empty and missing cells are NaN instead of errors.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if decimal != "," and not any("_" in cell for cell in cells):
        try:
            values = np.array(cells, dtype=np.float64)
            if gaps or np.isfinite(values).all():
                return values, [cell.strip() for cell in cells]
        except ValueError:
            pass
    texts = [_trimmed(cell) for cell in cells]
    typed = [
        "" if isinstance(cell, Exact) else text for cell, text in zip(cells, texts, strict=True)
    ]
    written = decimal or _decimal_mark(typed, where)
    for index, text in enumerate(texts):
        mark = written if typed[index] else "."
        plain = text.translate(_TO_PLAIN[mark])
        if _WRITTEN_WITH[mark].fullmatch(text) and math.isfinite(float(plain)):
            texts[index] = plain
        elif gaps and (not text or is_missing(text)):
            texts[index] = "nan"
        else:
            problem = f"{text[:40]!r} is not a finite number" if text else "the cell is empty"
            raise InputError(f"{where(index)}: {problem}. Correct it or remove the row.")
    return np.array(texts, dtype=np.float64), texts
