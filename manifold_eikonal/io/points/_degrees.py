"""Tables whose columns state their units, or are a longitude, a latitude and perhaps a height."""

import re

import numpy as np

from manifold_eikonal._core import DataWarning, warn
from manifold_eikonal.geometry import column_key, metres_in, stated_unit
from manifold_eikonal.io.ground import System, on_ground
from manifold_eikonal.spaces import Rows

_ROLES = (
    re.compile(r"(decimal)?(lon|lng|long|longitude)(deg(rees)?|dd)?"),
    re.compile(r"(decimal)?(lat|latitude)(deg(rees)?|dd)?"),
    re.compile(r"(z|ele|elev|elevation|alt|altitude|height|depth)(m|km|ft|feet|met(er|re)s)?"),
)


def in_metres(rows: Rows, name: str) -> Rows:
    """With a unit that gives metres, if the names state places on WGS 84 or different lengths."""
    sizes = [metres_in(stated_unit(own)) for own in rows.names or ()]
    if len(set(filter(None, sizes))) > 1:
        rows = rows._replace(unit=np.diag([size or 1.0 for size in sizes]))
    names = rows.names or []
    found = [
        [k for k, own in enumerate(names) if role.fullmatch(column_key(own))] for role in _ROLES
    ]
    if not (found[0] and found[1]) or (np.abs(rows.points[:, found[1][0]]) > 90).any():
        return rows
    order = [columns[0] for columns in found if columns]
    if len(order) < len(names):
        warn(
            f"{name}: the degrees in {names[order[0]]} and {names[order[1]]} are taken as lengths, "
            "like the other columns. For metres, choose only those and a height with columns=.",
            DataWarning,
        )
        return rows
    system = System("EPSG:4326")
    ground = on_ground(system, rows.points, order, sizes[order[-1]] or 1.0)
    # A file that names its system has the longitude first.
    crs = system.crs.to_wkt() if order == sorted(order) else None
    return rows._replace(crs=crs, unit=None)._replace(**ground)
