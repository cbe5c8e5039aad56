"""Results in the formats that a GIS opens in place: GeoJSON and GeoTIFF."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from manifold_eikonal._atomic import PathLike, atomic_write, write_text
from manifold_eikonal._compiled import Array
from manifold_eikonal._errors import DataWarning, InputError, warn
from manifold_eikonal.fields import DistanceField, distances_to_nodes
from manifold_eikonal.geodesics import Paths
from manifold_eikonal.geometry import ArrayLike, Manifold, Space, space_of
from manifold_eikonal.io._files import needed_library


def _georeference(manifold: Manifold, kind: str) -> tuple[str | None, float]:
    space = space_of(manifold)
    if space.dim != 2:
        raise InputError(f"{kind} needs a map in two dimensions. Write a .csv file instead.")
    if space.georeference is None:
        warn(
            f"This {manifold.name} has no coordinate system, so the {kind} holds its own "
            "coordinates. Train with crs= to give it one.",
            DataWarning,
        )
        return None, 1.0
    return space.georeference["wkt"], space.georeference["factor"]


def _cut_at_the_antimeridian(line: Array) -> list[list[list[float]]]:
    """As GeoJSON asks, so that a line does not run back across the whole map."""
    line = np.column_stack([np.unwrap(line[:, 0], period=360), line[:, 1]])
    turns = np.floor((line[:, 0] + 180) / 360)
    pieces = [[(line[0] - [360 * turns[0], 0]).tolist()]]
    for before, after, old, new in zip(line, line[1:], turns, turns[1:], strict=False):
        if new != old:
            edge = 180 * (new - old)
            share = (edge + 360 * old - before[0]) / (after[0] - before[0])
            latitude = before[1] + share * (after[1] - before[1])
            pieces[-1].append([edge, latitude])
            pieces.append([[-edge, latitude]])
        pieces[-1].append((after - [360 * new, 0]).tolist())
    return [piece for piece in pieces if np.ptp(piece, axis=0).any()] or pieces[:1]


def _to_wgs84(wkt: str | None) -> Any:
    """None where there is no way to it, as from Mars."""
    import pyproj

    try:
        return wkt and pyproj.Transformer.from_crs(wkt, "OGC:CRS84", always_xy=True)
    except pyproj.exceptions.ProjError:
        return None


def _geometries(space: Space, paths: Paths, transformer: Any, factor: float) -> Iterable[Any]:
    lines = paths.points.detach().cpu().double().reshape(-1, *paths.points.shape[-2:])
    for line, length in zip(
        space.domain.unwrap(lines).numpy() * factor, paths.length.flatten(), strict=True
    ):
        pieces = [line.tolist()]
        if transformer:
            pieces = _cut_at_the_antimeridian(np.column_stack(transformer.transform(*line.T)))
        if not length.isfinite():
            yield None
        elif len(pieces) == 1:
            yield {"type": "LineString", "coordinates": pieces[0]}
        else:
            yield {"type": "MultiLineString", "coordinates": pieces}


def write_geojson(
    path: PathLike,
    manifold: Manifold,
    paths: Paths,
    properties: Sequence[Mapping[str, Any]] | None = None,
) -> None:
    """A feature for each path, with its `pair`, `length`, `converged` and other `properties`.

    On Earth it is in longitude and latitude. An unreachable pair has no geometry and no length.
    """
    wkt, factor = _georeference(manifold, "GeoJSON")
    transformer, lengths = _to_wgs84(wkt), paths.length.flatten().tolist()
    if properties is not None and len(properties) != len(lengths):
        raise InputError(f"There are {len(lengths)} paths, but {len(properties)} properties.")
    features, converged = [], paths.converged.flatten().tolist()
    for pair, geometry in enumerate(_geometries(space_of(manifold), paths, transformer, factor)):
        length = lengths[pair] if math.isfinite(lengths[pair]) else None
        own = {"pair": pair, "length": length, "converged": converged[pair]}
        given = {} if properties is None else properties[pair]
        own |= {f"input_{name}" if name in own else name: value for name, value in given.items()}
        features.append({"type": "Feature", "properties": own, "geometry": geometry})
    content: dict[str, Any] = {"type": "FeatureCollection", "features": features}
    if wkt and not transformer:
        content["crs"] = {"type": "name", "properties": {"name": wkt}}
    write_text(path, json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n")


@torch.no_grad()
def write_geotiff(path: PathLike, field: DistanceField, source: ArrayLike) -> None:
    """The distance from `source` to each node, north up. It is NaN where no path leads."""
    rasterio = needed_library("rasterio", f"Writing {path}")
    wkt, factor = _georeference(field.manifold, "GeoTIFF")
    nodes, distances = distances_to_nodes(field, source)
    cells = np.nan_to_num(distances.float().cpu().numpy().T[::-1], nan=np.nan, posinf=np.nan)
    corners = nodes[[0, 1, 0], [-1, -1, -2]] * factor
    (a, d), (b, e) = (corners[1:] - corners[0]).tolist()
    left, top = corners[0].tolist()
    profile = {
        "height": cells.shape[0],
        "width": cells.shape[1],
        "transform": rasterio.Affine(a, b, left - (a + b) / 2, d, e, top - (d + e) / 2),
        "crs": wkt,
        "nodata": np.nan,
        "compress": "deflate",
    }
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", count=1, dtype="float32", **profile) as file:
            file.write(cells, 1)
            file.set_band_description(1, "distance")
        with atomic_write(path) as stream:
            stream.write(memory.read())
