"""Results in the formats that a GIS opens in place: GeoJSON and GeoTIFF."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from manifold_eikonal._core import (
    Array,
    DataWarning,
    InputError,
    PathLike,
    atomic_write,
    require_ending,
    warn,
    write_text,
)
from manifold_eikonal.fields import DistanceField, distances_to_nodes
from manifold_eikonal.geodesics import Paths
from manifold_eikonal.geometry import ArrayLike, Manifold, Space, space_of
from manifold_eikonal.io._files import needed_library


def _require_flat(manifold: Manifold, kind: str) -> None:
    if manifold.dim != 2:
        raise InputError(f"{kind} needs a map in two dimensions. Write a .csv file instead.")


def _georeference(manifold: Manifold, kind: str) -> tuple[str | None, float]:
    space = space_of(manifold)
    _require_flat(manifold, kind)
    if space.nodes.georeference is None:
        warn(
            f"This {manifold.name} has no coordinate system, so the {kind} holds its own "
            "coordinates. Read it with crs= to give it one.",
            DataWarning,
        )
        return None, 1.0
    return space.nodes.georeference["wkt"], space.nodes.georeference["factor"]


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


def distinct_names(names: Sequence[str]) -> list[str]:
    """A name that is taken gets `input_` before it, as often as it needs."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name = f"input_{name}"
        found[name] = None
    return list(found)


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
    """Write paths as GeoJSON, with a feature for each.

    On Earth they are in longitude and latitude. Each has its `pair`, `length` and `converged`. A
    pair that no path joins has no geometry and no length.

    Parameters
    ----------
    path : str or path
        The file.
    manifold : Manifold
        A space in two dimensions. Without a coordinate system it raises a `DataWarning`.
    paths : Paths
        Paths on it, of any batch shape.
    properties : sequence of dict, optional
        Further properties for each path, in flattened order.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> import json, pathlib
    >>> model = me.from_speeds(np.ones((5, 5)), 100, origin=(5e5, 4e6), crs="EPSG:32633")
    >>> paths = me.shortest_path(model, [5e5, 4e6], [500300, 4e6], n_points=2)
    >>> me.write_geojson("paths.geojson", model, paths, [{"name": "east"}])
    >>> json.loads(pathlib.Path("paths.geojson").read_text())["features"][0]["properties"]["name"]
    'east'
    """
    require_ending(path, (".geojson", ".json"))
    wkt, factor = _georeference(manifold, "GeoJSON")
    transformer, lengths = _to_wgs84(wkt), paths.length.flatten().tolist()
    if properties is not None and len(properties) != len(lengths):
        raise InputError(f"There are {len(lengths)} paths, but {len(properties)} properties.")
    features, converged = [], paths.converged.flatten().tolist()
    for pair, geometry in enumerate(_geometries(space_of(manifold), paths, transformer, factor)):
        length = lengths[pair] if math.isfinite(lengths[pair]) else None
        own = {"pair": pair, "length": length, "converged": converged[pair]}
        given = {} if properties is None else properties[pair]
        own = dict(
            zip(distinct_names([*own, *given]), [*own.values(), *given.values()], strict=True)
        )
        features.append({"type": "Feature", "properties": own, "geometry": geometry})
    content: dict[str, Any] = {"type": "FeatureCollection", "features": features}
    if wkt and not transformer:
        content["crs"] = {"type": "name", "properties": {"name": wkt}}
    write_text(path, json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n")


def _north_up(nodes: Array, layers: list[Array]) -> tuple[Array, list[Array]]:
    """With columns that run east and rows that run south, as nearly as the grid allows."""
    arrays = [nodes, *layers]
    down, across = nodes[-1, 0] - nodes[0, 0], nodes[0, -1] - nodes[0, 0]
    if abs(down[0] * across[1]) > abs(down[1] * across[0]):
        arrays, down, across = [part.swapaxes(0, 1) for part in arrays], across, down
    nodes, *layers = (a[:: -1 if down[1] > 0 else 1, :: -1 if across[0] < 0 else 1] for a in arrays)
    return nodes, layers


def write_layers(
    path: PathLike, manifold: Manifold, nodes: Array, layers: dict[str, Array]
) -> None:
    """A GeoTIFF with a named band for each of the `layers` over `nodes` `(n, m, 2)`."""
    rasterio = needed_library("rasterio", f"Writing {path}")
    wkt, factor = _georeference(manifold, "GeoTIFF")
    if nodes.ndim != 3 or min(nodes.shape[:2]) < 2:
        raise InputError("A GeoTIFF needs results over a grid. Write a .csv file instead.")
    nodes, bands = _north_up(nodes, list(layers.values()))
    first, (height, width) = nodes[0, 0] * factor, nodes.shape[:2]
    a, d = (nodes[0, -1] * factor - first) / (width - 1)
    b, e = (nodes[-1, 0] * factor - first) / (height - 1)
    profile = {
        "height": height,
        "width": width,
        "transform": rasterio.Affine(a, b, first[0] - (a + b) / 2, d, e, first[1] - (d + e) / 2),
        "crs": wkt,
        "nodata": np.nan,
        "compress": "deflate",
    }
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", count=len(bands), dtype="float32", **profile) as file:
            for number, (name, band) in enumerate(zip(layers, bands, strict=True), 1):
                file.write(np.where(np.isfinite(band), band, np.nan).astype(np.float32), number)
                file.set_band_description(number, name)
        content = memory.read()
    with rasterio.MemoryFile(content) as memory, memory.open() as file:
        if wkt and not file.crs:
            message = f"A GeoTIFF cannot hold this coordinate system, so {path} has none."
            warn(f"{message} Write a .nc file instead.", DataWarning)
    with atomic_write(path) as stream:
        stream.write(content)


@torch.no_grad()
def write_geotiff(path: PathLike, field: DistanceField, source: ArrayLike) -> None:
    """Write a field's distance from one point to every node as a GeoTIFF, north up.

    It is NaN where no path leads. This needs rasterio.

    Parameters
    ----------
    path : str or path
        The file.
    field : DistanceField
        A field on a space in two dimensions.
    source : array_like (2,)
        Where the distances start.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> import rasterio
    >>> model = me.from_speeds(np.ones((5, 5)), 100, origin=(5e5, 4e6), crs="EPSG:32633")
    >>> field = me.fit(model, ["trainer.max_steps=2", "evaluation.pairs=8"])
    >>> me.write_geotiff("seconds.tif", field, [5e5, 4e6])
    >>> with rasterio.open("seconds.tif") as file:
    ...     print(file.crs, round(file.read(1)[-1, -1]))
    EPSG:32633 400
    """
    require_ending(path, (".tif", ".tiff"))
    _require_flat(field.manifold, "GeoTIFF")
    nodes, distances = distances_to_nodes(field, source)
    write_layers(path, field.manifold, nodes.numpy(), {"distance": distances.numpy()})
