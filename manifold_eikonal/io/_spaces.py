"""Opening a space's own file, as the kind that it is or that the user names."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from manifold_eikonal._core import Array, InputError, PathLike
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io._clouds import from_points
from manifold_eikonal.io._directed import from_walking, from_wind
from manifold_eikonal.io._files import existing_file
from manifold_eikonal.io._grids import from_costs, from_heights, from_speeds
from manifold_eikonal.io._images import from_image
from manifold_eikonal.io._maps import from_occupancy
from manifold_eikonal.io._meshes import from_mesh
from manifold_eikonal.io._results import RASTER_ENDINGS
from manifold_eikonal.io._tensors import from_tensors
from manifold_eikonal.io.maps import PICTURES, is_picture, read_pixels
from manifold_eikonal.io.meshes import declared_faces, is_mesh_file, mesh_values, read_mesh
from manifold_eikonal.io.points import POINT_ENDINGS, Choice, rows_of
from manifold_eikonal.io.rasters import Raster, Reading, holds_nifti, mask_at, opened_grid
from manifold_eikonal.io.tables import PointTable, Table
from manifold_eikonal.nearest import input_nodes
from manifold_eikonal.spaces import from_spec

SPACE_READERS: dict[str, Callable[..., Manifold]] = {
    "terrain": from_heights,
    "speed": from_speeds,
    "cost": from_costs,
    "tensors": from_tensors,
    "image": from_image,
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
    if ending in _GRIDS or holds_nifti(path):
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
    if declared_faces(path):
        return "mesh"
    with warnings.catch_warnings(action="ignore"):
        faces = read_mesh(path)[1]
    return "points" if faces is None or not len(getattr(faces, "counts", faces)) else "mesh"


def read_point_file(manifold: Manifold, path: PathLike) -> tuple[PointTable, Tensor] | None:
    """As `read_points_table`, for a scan or an AnnData. None for any other file."""
    if Path(path).suffix.lower() not in (*POINT_ENDINGS, ".ply", ".obj"):
        return None
    rows, name = rows_of(path, Choice()), str(path)
    points = space_of(manifold).points.checked(rows.points.astype(np.float64), name)
    columns = [*rows.points.T, *([np.array(rows.labels, object)] if rows.labels else [])]
    header = [*manifold.coordinate_names, *["label"] * bool(rows.labels)]
    table = Table(name, header, columns, np.arange(len(points)) + 1)
    return PointTable(table, list(range(manifold.dim))), points


def with_own_fields(manifold: Manifold, path: PathLike, options: dict[str, Any]) -> Manifold:
    """A stored cloud with the labels and the fields of its own file, which a model leaves out."""
    spec = space_of(manifold).spec or {}
    rows = rows_of(path, Choice(**{name: options.get(name) for name in Choice._fields}))
    if spec.get("kind") != "points" or not np.array_equal(
        rows.points, spec["points"], equal_nan=True
    ):
        raise InputError(
            f"{path} does not hold the points that the model was trained on. Give that cloud's "
            "file, with the same options after --set."
        )
    return from_spec(spec | {"labels": rows.labels, "extras": rows.extras})


def open_space(path: PathLike, kind: str, options: dict[str, Any]) -> Manifold:
    reader = SPACE_READERS[kind]
    known = list(inspect.signature(reader).parameters)[1:]
    if unknown := set(options) - set(known):
        raise InputError(f"A {kind} has no option {min(unknown)}. It has {', '.join(known)}.")
    return reader(str(path), **options)


def _as_raster(x: Array) -> Raster:
    """The input's nodes `(*shape, dim)`, as a raster whose pixels are placed by a transform."""
    raster, dim = Raster.of(np.zeros(x.shape[:-1], bool)), x.shape[-1]
    first = x[(0,) * dim]
    steps = (x[tuple(np.eye(dim, dtype=int))] - first).T
    if np.count_nonzero(steps) == dim:
        raster.order = tuple(np.abs(steps).argmax(1).tolist())
        raster.ticks = [
            np.moveaxis(x[..., k], axis, -1)[(0,) * (dim - 1)]
            for k, axis in enumerate(raster.order)
        ]
    else:
        raster.ticks = [np.arange(size, dtype=float) for size in raster.shape]
        raster.turned, raster.corner = steps, tuple(first)
    return raster


def read_node_mask(manifold: Manifold, path: PathLike) -> Any:
    """Booleans over the input's nodes, from a raster, or from values for a mesh's vertices."""
    space = space_of(manifold)
    nodes = input_nodes(space)
    if space.nodes.numbered:
        return np.nan_to_num(mesh_values(path, "The mask", mesh=None, vertices=len(nodes))) != 0
    placed = space.nodes.georeference if space.dim == 2 else None
    factor = placed["factor"] if placed else 1.0 if "nifti" in (space.nodes.storage or ()) else None
    grid = Raster.of(nodes[..., 0]) if factor is None else _as_raster(nodes.numpy() * factor)
    is_drawn = "channels" in space.facts and is_picture(Path(path).expanduser())
    given = read_pixels(Path(path)).any(-1) if is_drawn else path
    with opened_grid(given, Reading(has_spacing=True)) as mask:
        indices = [np.arange(size) for size in grid.shape]
        return mask_at(mask, grid, placed and placed["wkt"], indices, "The mask", voids=False)
