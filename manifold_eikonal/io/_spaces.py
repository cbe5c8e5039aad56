"""Opening a space's own file, as the kind that it is or that the user names."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from manifold_eikonal._core import InputError, PathLike
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io._clouds import from_points
from manifold_eikonal.io._directed import from_walking, from_wind
from manifold_eikonal.io._files import existing_file
from manifold_eikonal.io._grids import from_costs, from_heights, from_speeds
from manifold_eikonal.io._maps import from_occupancy
from manifold_eikonal.io._meshes import from_mesh
from manifold_eikonal.io._results import RASTER_ENDINGS
from manifold_eikonal.io._tensors import from_tensors
from manifold_eikonal.io.maps import PICTURES
from manifold_eikonal.io.meshes import is_mesh_file, mesh_values, read_mesh
from manifold_eikonal.io.points import POINT_ENDINGS, Choice, rows_of
from manifold_eikonal.io.rasters import Raster, Reading, mask_at, opened_grid
from manifold_eikonal.io.tables import Row, Table
from manifold_eikonal.nearest import input_nodes

SPACE_READERS: dict[str, Callable[..., Manifold]] = {
    "terrain": from_heights,
    "speed": from_speeds,
    "cost": from_costs,
    "tensors": from_tensors,
    "wind": from_wind,
    "walking": from_walking,
    "occupancy": from_occupancy,
    "mesh": from_mesh,
    "points": from_points,
}
_GRIDS = (*RASTER_ENDINGS, ".asc", ".nc", ".npy", ".npz", ".img", ".vrt", ".hgt", ".sgy", ".segy")


def kind_of_file(path: PathLike) -> str | None:
    """The kind of space that a file must be, or None if it may be a model."""
    ending = Path(path).suffix.lower()
    if Path(path).expanduser().is_dir() or ending == ".pt":
        return None
    if ending in _GRIDS:
        raise InputError(
            f"{path} is no model, and does not say what its values are. Add --as with one of "
            f"{', '.join(SPACE_READERS)}."
        )
    if ending in (".map", ".yaml", ".yml", *PICTURES):
        return "occupancy"
    if ending in POINT_ENDINGS:
        return "points"
    if not is_mesh_file(existing_file(path)):
        return None
    with warnings.catch_warnings(action="ignore"):
        faces = read_mesh(path)[1]
    return "points" if faces is None or not len(getattr(faces, "counts", faces)) else "mesh"


def read_point_file(manifold: Manifold, path: PathLike) -> tuple[Table, Tensor] | None:
    """As `read_points_table`, for a scan or an AnnData. None for any other file."""
    if Path(path).suffix.lower() not in (*POINT_ENDINGS, ".ply", ".obj"):
        return None
    rows, name = rows_of(path, Choice()), str(path)
    points = space_of(manifold).points.checked(rows.points.astype(np.float64), name)
    labels = [[label] for label in rows.labels] if rows.labels else [[]] * len(points)
    cells = [Row(n + 1, [*(f"{c:.12g}" for c in x), *labels[n]]) for n, x in enumerate(rows.points)]
    header = [*manifold.coordinate_names, *["label"] * bool(rows.labels)]
    return Table(name, header, cells, points.numpy(), list(range(manifold.dim))), points


def open_space(path: PathLike, kind: str, options: dict[str, Any]) -> Manifold:
    reader = SPACE_READERS[kind]
    known = list(inspect.signature(reader).parameters)[1:]
    if unknown := set(options) - set(known):
        raise InputError(f"A {kind} has no option {min(unknown)}. It has {', '.join(known)}.")
    return reader(str(path), **options)


def _as_raster(nodes: Tensor, georeference: Any) -> Raster:
    """The input's nodes `(n, m, 2)`, as a raster whose pixels are placed by a transform."""
    x = nodes.numpy() * georeference["factor"]
    raster = Raster.of(np.zeros(x.shape[:2], bool))
    along = [k for k in (0, 1) if np.ptp(x[:, 0, k]) > 0]
    if len(along) == 1:
        raster.order = (0, 1) if along == [0] else (1, 0)
        raster.ticks = [x[:, 0, k] if k in along else x[0, :, k] for k in (0, 1)]
    else:
        raster.ticks = [np.arange(size, dtype=float) for size in x.shape[:2]]
        raster.turned, raster.corner = np.stack([x[1, 0], x[0, 1]], 1) - x[0, :1].T, tuple(x[0, 0])
    return raster


def read_node_mask(manifold: Manifold, path: PathLike) -> Any:
    """Booleans over the input's nodes, from a raster, or from values for a mesh's vertices."""
    space = space_of(manifold)
    nodes = input_nodes(space)
    if space.nodes.numbered:
        return np.nan_to_num(mesh_values(path, "The mask", mesh=None, vertices=len(nodes))) != 0
    placed = space.nodes.georeference if space.dim == 2 else None
    grid = _as_raster(nodes, placed) if placed else Raster.of(nodes[..., 0])
    with opened_grid(path, Reading(has_spacing=True)) as mask:
        indices = [np.arange(size) for size in grid.shape]
        return mask_at(mask, grid, placed and placed["wkt"], indices, "The mask", voids=False)
