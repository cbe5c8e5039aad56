"""Grids written as tables: a row for each row of nodes, or a list of x, y and value."""

import math
from pathlib import Path

import numpy as np

from manifold_eikonal._core import Array, DataWarning, InputError, warn
from manifold_eikonal.io._files import decode, read_content
from manifold_eikonal.io.rasters._raster import LATITUDE, LONGITUDE, Raster, role_of
from manifold_eikonal.io.tables import (
    Row,
    column_key,
    is_number,
    parse_numbers,
    read_rows,
    split_header,
)

_ROW_NUMBERS = ("", "id", "fid", "index")


def _listing_columns(header: list[str], rows: list[Row]) -> list[int]:
    """Under a header that names x and y: those columns, then z, then the others with values."""
    names = [column_key(name) for name in header[: len(rows[0].cells)]]
    roles = [role_of(name) for name in names]
    if not {0, 1} <= set(roles):
        return []
    named = [roles.index(role) for role in range(3) if role in roles]
    others = [k for k, name in enumerate(names) if k not in named and name not in _ROW_NUMBERS]
    return named + [k for k in others if any(is_number(row.cells[k]) for row in rows[:200])]


def _read_text(
    file: Path, decimal: str | None, encoding: str | None, sheet: str | None
) -> tuple[list[str], Array]:
    header, rows = split_header(
        read_rows(file, needed=2, encoding=encoding, sheet=sheet),
        needed=2,
        name=str(file),
        namings=[["x", "y"]],
    )
    if rows and not rows[0].cells[0].strip() and _counts_up(rows[0].cells[1:]):
        header, rows = rows[0].cells, rows[1:]
    if not rows:
        raise InputError(f"{file} holds no numbers.")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"{file}, row {row.number}: it has {len(row.cells)} cells, but row "
                f"{rows[0].number} has {len(rows[0].cells)}. A grid's rows must be equally long."
            )
    filled = [k for k in range(len(rows[0].cells)) if any(row.cells[k].strip() for row in rows)]
    # An unnamed first column under a header is a data frame's index.
    columns = list(range(1 if header and not header[0].strip() else 0, filled[-1] + 1))
    if listed := _listing_columns(header or [], rows):
        columns = listed
    if header is None and _counts_up(rows[0].cells):
        message = f"{file}: row 1 counts 0, 1, 2, ... and is read as data. If a header, remove it."
        warn(message, DataWarning)

    def where(index: int) -> str:
        row, column = divmod(index, len(columns))
        return f"{file}, row {rows[row].number}, column {columns[column] + 1}"

    cells = [row.cells[k] for row in rows for k in columns]
    values = parse_numbers(cells, where, decimal, gaps=True)[0].reshape(len(rows), len(columns))
    return [column_key((header or [])[k]) for k in listed], values


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and [cell.strip() for cell in cells] == list(map(str, range(len(cells))))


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
    raster.ticks, keys = ticks, names or ["", ""]
    if (sidecar := file.with_suffix(".prj")).is_file():
        raster.crs = decode(read_content(sidecar), sidecar).strip()
    elif LONGITUDE.fullmatch(keys[0]) and LATITUDE.fullmatch(keys[1]):
        raster.crs = "EPSG:4326"
    return raster


def open_text(file: Path, decimal: str | None, encoding: str | None, sheet: str | None) -> Raster:
    names, table = _read_text(file, decimal, encoding, sheet)
    if table.shape[1] in (3, 4) and (raster := _listed(file, names, table)):
        return raster
    if len(names) > 3 and role_of(names[2]) == 2 and (raster := _listed(file, names, table[:, :3])):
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
