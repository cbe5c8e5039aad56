"""Values at all nodes of a space, in the format that a file's ending names."""

from pathlib import Path

import numpy as np
import scipy
import torch
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    InputError,
    PathLike,
    atomic_write,
    require_ending,
)
from manifold_eikonal.geometry import Manifold, space_of
from manifold_eikonal.io._gis import write_layers
from manifold_eikonal.io._meshes import MESH_ENDINGS, write_on_vertices
from manifold_eikonal.io.points import POINT_ENDINGS, write_at_points
from manifold_eikonal.io.rasters import (
    header_of_nodes,
    is_even,
    is_nifti,
    write_netcdf,
    write_nifti,
)
from manifold_eikonal.io.tables import TABLE_ENDINGS, write_table
from manifold_eikonal.nearest import DistanceMap
from manifold_eikonal.spaces import Rows

RASTER_ENDINGS = (".tif", ".tiff")
# The formats that hold values at all of a mesh's vertices, or of a cloud's points.
NODE_ENDINGS = (*MESH_ENDINGS, *POINT_ENDINGS, ".obj")


def require_writable(path: PathLike | None, manifold: Manifold) -> None:
    """So that a wrong ending is refused before the work is done."""
    ending, space = Path(path or "").suffix.lower(), space_of(manifold)
    if is_nifti(path):
        if space.nodes.numbered or space.dim not in (2, 3):
            raise InputError("Only a grid can be written as NIfTI. Write a .csv file instead.")
        return
    if ending in NODE_ENDINGS and not space.nodes.numbered:
        raise InputError(
            f"Only a mesh or a cloud can be written as {ending}. Write a .csv file instead."
        )
    if ending in NODE_ENDINGS and ending != ".h5ad" and space.dim != 3:
        raise InputError(f"{ending} holds three columns, not {space.dim}. Write .csv or .h5ad.")
    if ending in RASTER_ENDINGS and space.dim != 2:
        raise InputError("GeoTIFF needs a map in two dimensions. Write a .csv file instead.")
    if ending == ".nc" and "affine" in (space.spec or ()):
        raise InputError("netCDF cannot hold an oblique grid. Write .nii.gz or .csv instead.")
    if ending == ".nc" and space.nodes.numbered:
        raise InputError("Only a grid can be written as .nc. Write a .csv file instead.")
    require_ending(path, (*TABLE_ENDINGS, *NODE_ENDINGS, *RASTER_ENDINGS, ".nc", ".npy"))


def write_at_vertices(path: PathLike, manifold: Manifold, values: dict[str, Array]) -> None:
    nodes = space_of(manifold).nodes.numbered
    assert nodes is not None
    if Path(path).suffix.lower() not in POINT_ENDINGS:
        return write_on_vertices(path, nodes.given, nodes.faces, values)
    rows = Rows(nodes.given, nodes.names, nodes.labels, nodes.crs, extras=nodes.extras)
    return write_at_points(path, rows, values)


def write_rows(
    path: PathLike | None, manifold: Manifold, x: Tensor, values: dict[str, Array]
) -> None:
    """A row for each of the nodes `x` `(..., dim)` that is a point of the space."""
    space = space_of(manifold)
    x = x.reshape(-1, space.dim).cpu()
    free = torch.cat([space.points.admits(some) for some in x.split(2**17)]).numpy()
    known = space.nodes.numbered if x.shape[:1] == space.nodes.shape else None
    numbered, labels = known is not None, known and known.labels
    points, columns = x.numpy(), [column.ravel() for column in values.values()]

    def row(n: int) -> list[object]:
        numbers = [*(f"{c:.12g}" for c in points[n]), *(f"{v[n]:.9g}" for v in columns)]
        return [*[n] * numbered, *([labels[n]] if labels else []), *numbers]

    header = [
        *["vertex"] * numbered,
        *["label"] * bool(labels),
        *manifold.coordinate_names,
        *values,
    ]
    write_table(path, header, map(row, np.flatnonzero(free).tolist()))


def _on_even_nodes(found: DistanceMap, nodes: Array, layers: dict[str, Array]) -> Array:
    """A GeoTIFF's cells are equal, so the `layers` of an uneven grid are interpolated."""
    storage = space_of(found.manifold).nodes.storage or {}
    if found.targets is not None or all(is_even(t.numpy()) for t in storage.get("ticks") or ()):
        return nodes
    even, (first, second) = space_of(found.manifold).nodes.points().numpy(), storage["order"]
    for name, layer in layers.items():
        ticks = nodes[:, 0, first], nodes[0, :, second]
        nearest, linear = (
            scipy.interpolate.RegularGridInterpolator(ticks, layer, way, False, None)(
                even[..., [first, second]]
            )
            for way in ("nearest", "linear")
        )
        layers[name] = np.where(np.isfinite(linear) & (name == "distance"), linear, nearest)
    return even


def _write_on_grid(path: PathLike, found: DistanceMap, values: dict[str, Array]) -> None:
    layers = {name: np.where(found.source.cpu() < 0, np.nan, v) for name, v in values.items()}
    manifold, nodes = found.manifold, found.points.cpu().numpy()
    if is_nifti(path):
        if found.targets is not None:
            raise InputError("NIfTI needs all nodes. Leave out the targets, or write .csv.")
        header = (space_of(manifold).nodes.storage or {}).get("nifti") or header_of_nodes(nodes)
        return write_nifti(path, layers["distance"], header)
    if Path(path).suffix.lower() in RASTER_ENDINGS:
        return write_layers(path, manifold, _on_even_nodes(found, nodes, layers), layers)
    georeference = space_of(manifold).nodes.georeference
    return write_netcdf(
        path, nodes, layers, manifold.coordinate_names, georeference, manifold.facts
    )


def write_distance_map(path: PathLike | None, found: DistanceMap) -> None:
    """Write a distance map in the format that the file's ending names.

    With several sources, the nearest one's number is a second band, array or column, except
    in NIfTI and `.npy`.

    Parameters
    ----------
    path : str, path or None
        A `.tif`, `.nc` or `.nii.gz` for a grid; `.ply`, `.vtk`, `.gii`, `.las` and their like for a
        mesh or a
        cloud; `.npy` for the distances alone. A `.csv`, or None for CSV on standard output.
    found : DistanceMap
        The result of `distance_map`.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> found = me.distance_map(me.from_occupancy([[0, 0, 0]]), [[0.5, 0.5]])
    >>> me.write_distance_map("distance.npy", found)
    >>> np.load("distance.npy").tolist()
    [[0.0, 1.0, 2.0]]
    """
    require_writable(path, found.manifold)
    ending, values = (
        Path(path or "").suffix.lower(),
        {"distance": found.distance.detach().cpu().numpy()},
    )
    if len(found.sources) > 1:
        values["source"] = found.source.cpu().numpy()
    if path is not None and ending == ".npy":
        with atomic_write(path) as stream:
            np.save(stream, values["distance"])
    elif path is not None and (ending in (*RASTER_ENDINGS, ".nc") or is_nifti(path)):
        _write_on_grid(path, found, values)
    elif path is not None and ending in NODE_ENDINGS:
        if found.targets is not None:
            raise InputError(f"{ending} needs all vertices. Leave out the targets, or write .csv.")
        write_at_vertices(path, found.manifold, values)
    else:
        write_rows(path, found.manifold, found.points, values)
