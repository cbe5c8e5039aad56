"""Values at all nodes of a space, in the format that a file's ending names."""

from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from torch import Tensor

from manifold_eikonal._atomic import PathLike, atomic_write
from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io._gis import write_layers
from manifold_eikonal.io._meshes import MESH_ENDINGS, write_on_vertices
from manifold_eikonal.io.rasters import is_even
from manifold_eikonal.io.tables import write_table
from manifold_eikonal.nearest import DistanceMap
from manifold_eikonal.spaces import MeshSpace

RASTER_ENDINGS = (".tif", ".tiff")


def require_writable(path: PathLike | None, manifold: Manifold) -> None:
    """So that a wrong ending is refused before the work is done."""
    ending, space = Path(path or "").suffix.lower(), space_of(manifold)
    if ending in MESH_ENDINGS and not isinstance(space, MeshSpace):
        raise InputError(f"Only a mesh can be written as {ending}. Write a .csv file instead.")
    if ending in RASTER_ENDINGS and space.dim != 2:
        raise InputError("GeoTIFF needs a map in two dimensions. Write a .csv file instead.")


def write_at_vertices(path: PathLike, manifold: Manifold, values: dict[str, Array]) -> None:
    space = space_of(manifold)
    assert isinstance(space, MeshSpace)
    write_on_vertices(path, space.given, space.given_faces, values)


def write_rows(
    path: PathLike | None, manifold: Manifold, x: Tensor, values: dict[str, Array]
) -> None:
    """A row for each of the nodes `x` `(..., dim)` that is a point of the space."""
    space = space_of(manifold)
    x = x.reshape(-1, space.dim).cpu()
    free = torch.cat([space.admits(some) for some in x.split(2**17)]).numpy()
    numbered = space.has_numbered_nodes and x.shape[:1] == space.node_shape
    points, columns = x.numpy(), [column.ravel() for column in values.values()]
    rows = (
        [*[n] * numbered, *(f"{c:.12g}" for c in points[n]), *(f"{v[n]:.9g}" for v in columns)]
        for n in np.flatnonzero(free)
    )
    write_table(path, [*["vertex"] * numbered, *manifold.coordinate_names, *values], rows)


def _on_even_nodes(found: DistanceMap, nodes: Array, layers: dict[str, Array]) -> Array:
    """A GeoTIFF's cells are equal, so the `layers` of an uneven grid take their nearest values."""
    storage = space_of(found.manifold).storage or {}
    if found.targets is not None or all(is_even(t.numpy()) for t in storage.get("ticks") or ()):
        return nodes
    warn(
        "The grid is uneven, so each cell of the GeoTIFF has its nearest node's value.", DataWarning
    )
    even, (first, second) = space_of(found.manifold).nodes().numpy(), storage["order"]
    for name, layer in layers.items():
        ticks = nodes[:, 0, first], nodes[0, :, second]
        nearest = RegularGridInterpolator(ticks, layer, "nearest", False, np.nan)
        layers[name] = nearest(even[..., [first, second]])
    return even


def write_distance_map(path: PathLike | None, found: DistanceMap) -> None:
    """As GeoTIFF, PLY, VTK, GIfTI, `.npy` (the distances alone) or CSV, by the path's ending.

    With several sources, the nearest one's number is a second band, array or column.
    """
    require_writable(path, found.manifold)
    ending, values = Path(path or "").suffix.lower(), {"distance": found.distance.cpu().numpy()}
    if len(found.sources) > 1:
        values["source"] = found.source.cpu().numpy()
    if path is not None and ending == ".npy":
        with atomic_write(path) as stream:
            np.save(stream, values["distance"])
    elif path is not None and ending in RASTER_ENDINGS:
        layers = {name: np.where(found.source.cpu() < 0, np.nan, v) for name, v in values.items()}
        nodes = _on_even_nodes(found, found.points.cpu().numpy(), layers)
        write_layers(path, found.manifold, nodes, layers)
    elif path is not None and ending in MESH_ENDINGS:
        if found.targets is not None:
            raise InputError(f"{ending} needs all vertices. Leave out the targets, or write .csv.")
        write_at_vertices(path, found.manifold, values)
    else:
        write_rows(path, found.manifold, found.points, values)
