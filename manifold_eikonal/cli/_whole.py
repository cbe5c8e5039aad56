"""Results for every node or vertex of a space: the `field` command, and coloured meshes."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from manifold_eikonal._errors import InputError
from manifold_eikonal.cli._inputs import open_field, read_source
from manifold_eikonal.fields import DistanceField, distances_to_nodes
from manifold_eikonal.geometry import space_of
from manifold_eikonal.io import MESH_ENDINGS, write_geotiff, write_on_mesh, write_table
from manifold_eikonal.spaces import Mesh


def ending(arguments: Namespace) -> str:
    return Path(arguments.output or "").suffix.lower()


def mesh_of(learned: DistanceField) -> Mesh:
    if not isinstance(learned.manifold, Mesh):
        raise InputError("Only a mesh can be written as PLY or VTK. Write a .csv file instead.")
    return learned.manifold


def _colours(name: str, shares: Any, shown: Any) -> Any:
    from matplotlib import colormaps

    return np.where(
        shown[:, None], colormaps[name](shares, bytes=True), [128, 128, 128, 255]
    ).astype(np.uint8)


def write_cluster_mesh(arguments: Namespace, learned: DistanceField, centres: Any) -> None:
    """Each vertex takes its nearest centre's label, or -1 if no path leads to one."""
    mesh = mesh_of(learned)
    distances, labels = learned.cdist(mesh.vertices.to(arguments.device), centres).cpu().min(1)
    values = labels.masked_fill(distances.isinf(), -1).numpy()
    colours = _colours("tab20" if len(centres) > 10 else "tab10", values % 20, values >= 0)
    write_on_mesh(arguments.output, mesh, {"cluster": values}, colours)


def field(arguments: Namespace) -> None:
    learned = open_field(arguments)
    source = read_source(arguments, learned)
    if source is None:
        raise InputError("Say where distances start, with --source=X,Y or a vertex's number.")
    source = source.to(arguments.device)
    if ending(arguments) in (".tif", ".tiff"):
        return write_geotiff(arguments.output, learned, source)
    if ending(arguments) in MESH_ENDINGS:
        mesh, values = mesh_of(learned), distances_to_nodes(learned, source)[1].numpy()
        real = np.isfinite(values)
        colours = _colours(
            "viridis", np.where(real, values, 0) / values[real].max(initial=1e-30), real
        )
        return write_on_mesh(arguments.output, mesh, {"distance": values}, colours)
    nodes, distances = distances_to_nodes(learned, source)
    free, numbered = ~distances.isnan(), space_of(learned.manifold).has_numbered_nodes
    table = torch.cat([nodes[free], distances[free, None]], 1).numpy()
    rows = (
        [*[number] * numbered, *(f"{x:.12g}" for x in row[:-1]), f"{row[-1]:.9g}"]
        for number, row in enumerate(table)
    )
    header = [*["vertex"] * numbered, *learned.manifold.coordinate_names, "distance"]
    return write_table(arguments.output, header, rows)
