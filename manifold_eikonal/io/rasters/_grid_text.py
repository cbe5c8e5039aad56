"""Grids written as tables: a row for each row of nodes, or a list of x, y and value."""

import math
import re
from pathlib import Path

import numpy as np

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.geometry import column_key, stated_unit
from manifold_eikonal.io._files import decode, read_content
from manifold_eikonal.io.rasters._raster import LATITUDE, LONGITUDE, Raster, role_of
from manifold_eikonal.io.tables import (
    TOTALS,
    Dialect,
    Table,
    counts_up,
    is_filled,
    is_index_column,
    is_whole,
    looks_numeric,
    read_table,
)

_ROW_NUMBERS = ("", "id", "fid", "index")


def _listing_columns(table: Table) -> list[int]:
    """Under a header that names x and y: those columns, then z, then the others with values."""
    names = list(map(column_key, table.header))
    roles = [role_of(name) for name in names]
    if not {0, 1} <= set(roles):
        return []
    named = [roles.index(role) for role in range(3) if role in roles]
    others = [k for k, name in enumerate(names) if k not in named and name not in _ROW_NUMBERS]
    return named + [k for k in others if table.is_numeric(k)]


def _stands_out(lines: Array) -> bool | None:
    """Whether the first of a grid's first lines is unlike the others; None if that is in doubt."""
    step, *later = np.nanmean(np.abs(np.diff(np.vstack([lines, lines[-1:]]), axis=0)), 1)
    return False if step == 0 else True if len(lines) > 2 and step > 4 * later[0] else None


def _is_counted_margin(table: Table, edge: str) -> bool:
    """Whether the first row or column, as the `edge` says, only numbers the others."""
    first = (
        table.taken(slice(3))
        if edge == "header"
        else table.taken(columns=range(min(3, len(table.header))))
    )
    line, *others = first.rows() if edge == "header" else (part.tolist() for part in first.columns)
    if len(line) < 3 or not others or not counts_up(line, (0, 1)):
        return False
    if np.mean([is_whole(cell) for other in others for cell in other]) < 0.25:
        return True
    values = first.numbers(range(len(first.header)), gaps=True)
    stands_out, from_zero = _stands_out(values if edge == "header" else values.T), int(line[0]) == 0
    if stands_out is (None if from_zero else True):
        raise InputError(
            f"{table.name}: its first {'row' if edge == 'header' else 'column'} counts up, and "
            f"could be values or a saved {edge}. Set margins= to none, header, index or both."
        )
    return bool(stands_out)


def _has_both_margins(table: Table) -> bool:
    """Whether numbers run along the top and down the side, from a corner that has none."""
    if min(len(table), len(table.header)) < 3 or looks_numeric(corner := table.row(0)[0]):
        return False
    if re.search(r"[\d#]", corner):
        return False
    if is_filled(corner) or counts_up(table.row(0)[1:], (0, 1)):
        return True
    top, side = table.taken(slice(4)), table.taken(slice(1, None), range(min(4, len(table.header))))
    lines = (
        top.numbers(range(1, len(top.header)), True),
        side.numbers(range(len(side.header)), True).T,
    )
    if not all(abs(np.sign(np.diff(own[0])).sum()) == own.shape[1] - 1 for own in lines):
        return False
    if not any(map(_stands_out, lines)):
        raise InputError(
            f"{table.name}: its corner is empty, and its first row and column could be values or "
            "coordinates. Set margins= to none or both."
        )
    return True


def _without_totals(table: Table) -> Table:
    """Less a last row and a last column that are named as totals."""
    last = table.header[-1] or table.row(0)[-1]
    table = table.taken(columns=range(len(table.header) - (column_key(str(last)) in TOTALS)))
    return table.taken(slice(-1)) if column_key(str(table.row(-1)[0])) in TOTALS else table


def _without_margins(table: Table, margins: str | None) -> tuple[Table, Raster | None]:
    """The values, and if the margins are coordinates, a raster that has them."""
    every, is_named = range(len(table.header)), any(table.header)
    if not is_named and (margins == "both" or (margins is None and _has_both_margins(table))):
        inner = table.taken(slice(1, None), every[1:])
        if counts_up(table.row(0)[1:], (0, 1)) and table.taken(slice(1, None)).is_index(0):
            return inner, None
        if not table.taken(slice(1, None)).is_numeric(0):
            return inner, None
        raster = Raster.of(inner.numbers(range(len(inner.header)), gaps=True), table.name)
        side, top = (
            table.taken(slice(1, None)).numbers([0])[:, 0],
            table.taken(slice(1)).numbers(every[1:])[0],
        )
        # A pivoted table's corner names what runs down its side.
        is_turned = role_of(re.split(r"[\\/]", str(table.row(0)[0]))[0]) == 1
        raster.order, raster.ticks = ((1, 0), [top, side]) if is_turned else ((0, 1), [side, top])
        return inner, raster
    if not is_named and (
        margins == "header" or (margins is None and _is_counted_margin(table, "header"))
    ):
        table = table.taken(slice(1, None))
    is_labels = is_index_column(table.header, 0) or (not table.is_numeric(0) and table.sample(0))
    has_index = margins in ("index", "both") or (
        margins is None and (is_labels or _is_counted_margin(table, "index"))
    )
    return table.taken(columns=every[bool(has_index) :]), None


def _listed(file: Path, names: list[str], table: Array) -> Raster | None:
    """The grid whose nodes the rows list, in any order. Nodes that are left out are voids."""
    columns = [np.unique(column, return_inverse=True) for column in table.T[:-1]]
    ticks, places = (list(part) for part in zip(*columns, strict=True))
    shape = tuple(map(len, ticks))
    whole = math.prod(shape) == len(table)
    ragged = 2 * max(shape) < len(table) and math.prod(shape) < len(table) * (
        10 if len(shape) == 2 else 2
    )
    if min(shape) < 2 or not (whole or ragged) or not np.isfinite(table[:, :-1]).all():
        return None
    if len(np.unique(np.ravel_multi_index(places, shape))) < len(table):
        return None
    cells = np.full(shape, np.nan)
    cells[*places] = table[:, -1]
    raster = Raster.of(cells, str(file))
    raster.ticks, keys = ticks, list(map(column_key, names or ["", ""]))
    if names and not LONGITUDE.fullmatch(keys[0]):
        raster.tick_units = [stated_unit(name) for name in names[: len(shape)]]
    raster.unit = stated_unit(names[len(shape)]) if names else None
    if (sidecar := file.with_suffix(".prj")).is_file():
        raster.crs = decode(read_content(sidecar), sidecar).strip()
    elif LONGITUDE.fullmatch(keys[0]) and LATITUDE.fullmatch(keys[1]):
        raster.crs = "EPSG:4326"
    return raster


def open_text(file: Path, dialect: Dialect) -> Raster:
    given = read_table(file, needed=2, dialect=dialect, namings=[["x", "y"]])
    if not len(given):
        raise InputError(f"{file} holds no numbers.")
    given.require_rectangle()
    given = _without_totals(given)
    if listed := _listing_columns(given):
        given = given.taken(columns=listed)
    else:
        given, placed = _without_margins(given, dialect.margins)
        if placed is not None:
            return placed
    names, table = (
        given.header if listed else [],
        given.numbers(range(len(given.header)), gaps=True),
    )
    if table.shape[1] in (3, 4) and (raster := _listed(file, names, table)):
        return raster
    if (
        len(names) > 3
        and role_of(column_key(names[2])) == 2
        and (raster := _listed(file, names, table[:, :3]))
    ):
        warn(f"{file}: read {names[2]} as the values, and left out {names[3]}.", DataWarning)
        return raster
    if names or file.suffix.lower() == ".xyz":
        raise InputError(
            f"{file} lists points, but not the nodes of a grid, each once and with one value. "
            "Grid them first, with gdal_grid for example."
        )
    if table.shape[1] == 3 and len(table) > 30:
        warn(
            f"{file} is read as a grid of {len(table)} by 3 nodes. If it lists scattered points, "
            "grid them first.",
            DataWarning,
        )
    return Raster.of(table, str(file))
