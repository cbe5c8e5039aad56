"""Results for every node or vertex of a space: the `field` command, and coloured meshes."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, InputError
from manifold_eikonal.cli._inputs import (
    Answerer,
    open_answerer,
    read_points,
    read_source,
    read_sources,
)
from manifold_eikonal.fields import DistanceField, distances_to_nodes
from manifold_eikonal.geometry import require_mappable, space_of
from manifold_eikonal.io import (
    NODE_ENDINGS,
    RASTER_ENDINGS,
    TABLE_ENDINGS,
    require_writable,
    write_at_vertices,
    write_distance_map,
    write_geotiff,
    write_rows,
    write_table,
)
from manifold_eikonal.nearest import DistanceMap, distance_map

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def ending(arguments: Namespace) -> str:
    return Path(arguments.output or "").suffix.lower()


def digits(values: Tensor) -> Array:
    """More digits than a field is good for, and few enough to be the same on every run."""
    return np.fromiter(map(float, map("{:.9g}".format, values.tolist())), float, len(values))


def write_cluster_mesh(arguments: Namespace, learned: DistanceField, centres: Any) -> None:
    """Each vertex takes its nearest centre's label, or -1 if no path leads to one."""
    space = space_of(learned.manifold)
    free = space.points.admits(nodes := space.nodes.points())
    distances, nearest = learned.cdist(nodes[free].to(arguments.device), centres).cpu().min(1)
    labels = torch.full((len(nodes),), -1)
    labels[free] = nearest.masked_fill(distances.isinf(), -1)
    write_at_vertices(arguments.output, learned.manifold, {"cluster": labels.numpy()})


def wants_a_map(arguments: Namespace, answerer: Answerer) -> bool:
    """Whether the graph answers, and not a field from one source."""
    several = arguments.sources or len(arguments.source) > 1
    several = several or (arguments.towards and answerer.manifold.directed)
    return bool(several or arguments.cutoff is not None or not isinstance(answerer, DistanceField))


def solved_map(
    arguments: Namespace, answerer: Answerer, targets: Tensor | None = None
) -> DistanceMap:
    manifold = answerer.manifold
    sources, offsets = read_sources(arguments, manifold)
    own = answerer if isinstance(answerer, DistanceField) else manifold
    own = manifold.reversed() if arguments.towards and manifold.directed else own
    return distance_map(own, sources, targets, offsets, arguments.cutoff, progress=True)


def _from_one_source(arguments: Namespace, learned: DistanceField) -> None:
    source = read_source(arguments, learned)
    if source is None:
        raise InputError("Say where distances start, with --source=X,Y or a vertex's number.")
    source = source.to(arguments.device)
    if ending(arguments) in RASTER_ENDINGS:
        return write_geotiff(arguments.output, learned, source)
    nodes, distances = distances_to_nodes(learned, source)
    if ending(arguments) in NODE_ENDINGS:
        return write_at_vertices(
            arguments.output, learned.manifold, {"distance": distances.numpy()}
        )
    return write_rows(arguments.output, learned.manifold, nodes, {"distance": distances.numpy()})


def field(arguments: Namespace) -> None:
    answerer = open_answerer(arguments)
    require_mappable(answerer.manifold)
    if ending(arguments) not in _PICTURES:
        require_writable(arguments.output, answerer.manifold)
    of_maps = arguments.targets or ending(arguments) in (*_PICTURES, ".npy", ".nc", ".nii", ".gz")
    if isinstance(answerer, DistanceField) and not (of_maps or wants_a_map(arguments, answerer)):
        return _from_one_source(arguments, answerer)
    table, targets = (
        read_points(arguments, answerer.manifold, arguments.targets)
        if arguments.targets
        else (None, None)
    )
    found = solved_map(arguments, answerer, targets)
    if table is not None and ending(arguments) in ("", *TABLE_ENDINGS):
        more = {"distance": digits(found.distance)}
        more |= {"source": found.source.cpu().numpy()} if len(found.sources) > 1 else {}
        own = table.table
        return write_table(arguments.output, [*own.header, *more], own.rows(*more.values()))
    if ending(arguments) not in _PICTURES:
        return write_distance_map(arguments.output, found)
    from manifold_eikonal import plots

    return plots.save(plots.distance_map(found), arguments.output)
