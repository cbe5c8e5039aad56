"""Telling a table's header from the titles above it and the units below it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from manifold_eikonal._core import DataWarning, warn
from manifold_eikonal.geometry import column_key, stated_unit
from manifold_eikonal.io.tables._cells import Row, is_filled
from manifold_eikonal.io.tables._numbers import looks_numeric

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-–1%°]|#?\s*units?|°\s*[a-z]|deg(rees?)?([ _]?[a-z]+)?|rad(ians?)?|px|pixels?"
    r"|([kcdmµn]?(m|s|g|met(er|re)s?)|f(t|eet|oot)|in|mi|yd|h|min|sec)([/ .^]\S{1,6})?",
    re.IGNORECASE,
)
_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|\.\.\.1|level_0|__index_level_\d__")


def is_index_column(header: Sequence[str], column: int) -> bool:
    """Whether a column has no name but one that pandas, R or polars gives a saved row index."""
    name = header[column].strip()
    return bool(_INDEX.fullmatch(name)) or (column == 0 and not name and any(header))


def _filled(cells: list[Any]) -> list[str]:
    return [str(cell).strip() for cell in cells if is_filled(cell)]


def _name_in(cell: Any) -> str:
    """After a space, a name's quotation marks are still there."""
    quoted = re.fullmatch(r'\s+"(.*)"\s*', str(cell))
    return quoted[1] if quoted else str(cell).strip()


def _holds_units(cells: list[str]) -> bool:
    words = _filled(cells)
    return all(_UNIT.fullmatch(word) for word in words) and not all(map(looks_numeric, words))


def _best_header(candidates: dict[int, list[str]], namings: Sequence[Sequence[str]]) -> int:
    """The row with the names that are wanted, or else the last that can be names at all."""

    def merit(index: int) -> tuple[bool, bool, bool, int]:
        keys = [column_key(cell) for cell in _filled(candidates[index])]
        wanted = any({column_key(name) for name in naming} <= set(keys) for naming in namings)
        return wanted, not _holds_units(candidates[index]), len(set(keys)) == len(keys), index

    return max(candidates, key=merit)


def _say_skipped(rows: list[Row], what: str, name: str) -> None:
    if rows:
        listed = ", ".join(str(row.number) for row in rows[:10])
        warn(f"{name}: skipped row {listed} as {what}.", DataWarning)


def split_header(
    rows: list[Row], needed: int, name: str, namings: Sequence[Sequence[str]] = ()
) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the data. A row of units joins the header's names, and
    titles are left out with a warning."""
    counts = [sum(map(looks_numeric, row.cells)) for row in rows[:200]]
    usual = Counter(count for count in counts if count).most_common(1)
    enough = min(needed, usual[0][0]) if usual else needed
    start = next((k for k, count in enumerate(counts) if count >= enough), len(counts))
    width = len(rows[start].cells) if start < len(rows) else 0
    spaced = width > 0 and len(_filled(rows[start].cells)) == width
    candidates = {}
    for index in range(start):
        cells = rows[index].cells
        if str(cells[0]).strip() == "#" and spaced and len(cells) > width:
            cells = cells[1:]
        too_wide = spaced and len(_filled(cells)) > width and index < start - 1
        if counts[index] == 0 and len(_filled(rows[index].cells)) >= enough and not too_wide:
            candidates[index] = list(map(_name_in, cells))
    if not candidates:
        # A row with a number among several cells is faulty data, not a title.
        first = next(
            (k for k in range(start) if counts[k] and len(_filled(rows[k].cells)) > 1), start
        )
        _say_skipped(rows[:first], "a title", name)
        return None, rows[first:]
    place = _best_header(candidates, namings)
    first = place + 1
    while first < start and (first in candidates or _holds_units(rows[first].cells)):
        first += 1
    _say_skipped(rows[:place], "a title", name)
    header, below = candidates[place], rows[place + 1 : first]
    _say_skipped(below[1:], "a remark", name)
    for k, unit in enumerate(below[0].cells[: len(header)] if below else ()):
        if _holds_units([unit]) and not stated_unit(header[k]):
            header[k] += f" ({unit.strip(' ()[]')})"
    return header, rows[first:]
