"""The commands that answer questions from a model, as CSV."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import MODEL_FORMAT, InputError, progress_bar, say
from manifold_eikonal.cli._export import export_field
from manifold_eikonal.cli._inputs import (
    Answerer,
    open_answerer,
    open_field,
    own_file,
    read_pairs,
    read_points,
)
from manifold_eikonal.cli._untrained import Untrained
from manifold_eikonal.cli._whole import digits, ending, write_cluster_mesh
from manifold_eikonal.fields import DistanceField, errors
from manifold_eikonal.geometry import space_of
from manifold_eikonal.io import (
    NODE_ENDINGS,
    delimiter_of,
    distinct_names,
    interpreting,
    model_path,
    output_stream,
    read_record,
    require_writable,
    write_geojson,
    write_table,
)
from manifold_eikonal.spaces import shown_facts

_TILE, _ENTRIES_AT_ONCE = 1024, 2**24
# In widths of the box: float32 leaves closer points fewer than five digits of their distance.
_CLOSE = 1e-2


def _in_steps(label: str, count: int, size: int) -> Iterator[slice]:
    with progress_bar(count, label, "row", show=True) as bar:
        for first in range(0, count, size):
            yield slice(first, first + size)
            bar.update(min(size, count - first))


def _distances(field: Answerer, p: Tensor, q: Tensor, arguments: Namespace) -> Tensor:
    distances, refine = p.new_empty(len(p)), arguments.refine
    for rows in _in_steps(
        "distances", len(p), 4096 if refine or isinstance(field, Untrained) else 65536
    ):
        distances[rows] = field.distance(p[rows], q[rows], refine, tolerance=arguments.tolerance)
    return distances


def distance(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    (table, _, _), p, q = read_pairs(arguments, field)
    values = digits(_distances(field, p, q, arguments))
    if "distance" in table.header:
        say("warning: the table already has a column 'distance'; the new one is the last.")
    write_table(arguments.output, [*table.header, "distance"], table.rows(values))


def _block(field: Answerer, a: Tensor, b: Tensor, tolerance: float | None) -> Tensor:
    """In float32, which is far quicker, but for the pairs that are too close for it."""
    domain = space_of(field.manifold).domain
    if isinstance(field, Untrained) or not domain.suits_float32:
        return field.cdist(a, b, tolerance=tolerance).float()
    block = field.cdist(a.float(), b.float(), tolerance=tolerance)
    width = domain.width.to(a)
    rows, columns = (torch.cdist(a / width, b / width) < _CLOSE).nonzero().T
    block[rows, columns] = field.distance(a[rows], b[columns], tolerance=tolerance).float()
    return block


def _matrix_rows(
    field: Answerer, a: Tensor, b: Tensor | None, tolerance: float | None
) -> Iterator[Tensor]:
    """A few rows at a time. Among the points of one table, they make a symmetric matrix."""
    is_symmetric, b = b is None and not field.manifold.directed, a if b is None else b
    size = min(_TILE, max(_TILE // 8, _ENTRIES_AT_ONCE // max(1, len(b))))
    size = max(1, len(a), len(b)) if isinstance(field, Untrained) else size
    for rows in _in_steps("matrix", len(a), size):
        tiles = []
        for columns in (slice(first, first + size) for first in range(0, len(b), size)):
            # Below the diagonal, the very same call as above it, so that it rounds alike.
            if is_symmetric and columns.start < rows.start:
                tile = _block(field, a[columns], a[rows], tolerance).T
            else:
                tile = _block(field, a[rows], b[columns], tolerance)
            tiles.append(
                tile.triu(1) + tile.triu(1).T if is_symmetric and rows == columns else tile
            )
        yield torch.cat([a.new_zeros(len(a[rows]), 0, dtype=torch.float32), *tiles], 1)


def matrix(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    a = read_points(arguments, field.manifold, arguments.table)[1]
    b = (
        None
        if arguments.other is None
        else read_points(arguments, field.manifold, arguments.other)[1]
    )
    field.cdist(a[:1], a[:1], tolerance=arguments.tolerance)
    binary, shape = ending(arguments) == ".npy", (len(a), len(a if b is None else b))
    with output_stream(arguments.output) as stream:
        if binary:
            header: Any = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, header)
        for rows in _matrix_rows(field, a, b, arguments.tolerance):
            if binary:
                stream.write(rows.cpu().numpy().astype("<f4").tobytes())
            else:
                np.savetxt(stream, rows.cpu().numpy(), "%.7g", delimiter_of(arguments.output))


def neighbors(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    table, points = read_points(arguments, field.manifold, arguments.table)
    asked, queries = table, None
    if arguments.other is not None:
        asked, queries = read_points(arguments, field.manifold, arguments.other)
    distances, indices = field.kneighbors(
        points, arguments.neighbors, queries, tolerance=arguments.tolerance
    )
    (point, rank), found = np.indices(indices.shape).reshape(2, -1), indices.flatten().cpu().numpy()
    own, other = asked.carried.taken(point), table.carried.taken(found)
    own.columns = [point, rank + 1, found, digits(distances.flatten()), *own.columns]
    names = [*own.header, *(f"neighbor_{name}" for name in other.header)]
    write_table(
        arguments.output,
        ["point", "rank", "neighbor", "distance", *names],
        own.rows(*other.columns),
    )


def path(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    table, p, q = read_pairs(arguments, field)
    field.geodesic(p[:0], q[:0], arguments.points)
    names, carried = table.carried.header, list(table.carried.rows())
    if ending(arguments) == ".geojson":
        keys = distinct_names(names)
        given = [dict(zip(keys, map(str, row), strict=True)) for row in carried]
        paths = field.geodesic(p, q, arguments.points, not arguments.no_refine)
        write_geojson(arguments.output, field.manifold, paths, given)
        return

    signs = ["contested", "thin"] if space_of(field.manifold).graph is None else []

    def rows() -> Iterator[list[Any]]:
        for part in _in_steps("paths", len(p), size=2048):
            paths = field.geodesic(p[part], q[part], arguments.points, not arguments.no_refine)
            flags = torch.stack([getattr(paths, name) for name in ("converged", *signs)], 1)
            found = zip(
                paths.points.tolist(), digits(paths.length).tolist(), flags.tolist(), strict=True
            )
            for pair, (points, length, (converged, *marks)) in enumerate(found, part.start):
                for index, point in enumerate(points):
                    yield [pair, index, *point, length, converged, *carried[pair], *marks]

    header = ["pair", "point", *field.manifold.coordinate_names, "length", "converged"]
    write_table(arguments.output, header + names + signs, rows())


def _fitted(
    arguments: Namespace, make: Callable[[DistanceField], Any]
) -> tuple[DistanceField, Any, Any]:
    field = open_field(arguments)
    require_writable(arguments.output, field.manifold)
    (table, _, weights), points = read_points(
        arguments, field.manifold, arguments.table, arguments.weights
    )
    return field, table, make(field).fit(points, sample_weight=weights)


def mean(arguments: Namespace) -> None:
    from manifold_eikonal.statistics import FrechetMean, GeometricMedian

    centre = GeometricMedian if arguments.median else FrechetMean
    field, _, found = _fitted(arguments, lambda field: centre(field, direction=arguments.direction))
    say(
        f"Mean distance {found.mean_distance_:.6g}"
        if arguments.median
        else f"Variance {found.variance_:.6g}"
    )
    write_table(arguments.output, field.manifold.coordinate_names, [found.estimate_.tolist()])


def cluster(arguments: Namespace) -> None:
    from manifold_eikonal.statistics import KMeans

    options = {"n_init": arguments.n_init, "random_state": arguments.seed, "verbose": True}
    field, table, found = _fitted(
        arguments,
        lambda field: KMeans(field, arguments.clusters, direction=arguments.direction, **options),
    )
    say(f"Inertia {found.inertia_:.6g} after {found.n_iter_} iterations")
    if ending(arguments) in NODE_ENDINGS:
        write_cluster_mesh(arguments, field, found.cluster_centers_)
    else:
        write_table(arguments.output, [*table.header, "cluster"], table.rows(found.labels_))
    if arguments.centres:
        centres = ([label, *centre] for label, centre in enumerate(found.cluster_centers_.tolist()))
        write_table(arguments.centres, ["cluster", *field.manifold.coordinate_names], centres)


def read_truth(arguments: Namespace, field: Answerer) -> tuple[Tensor, Tensor, Tensor]:
    (table, _, truth), p, q = read_pairs(arguments, field, arguments.truth or "")
    true = torch.from_numpy(truth).to(p.device)
    if (true < 0).any() or not (true > 0).any():
        raise InputError(f"{table.name}: true distances must not be negative, nor all zero.")
    return p, q, true


def evaluate(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    p, q, true = read_truth(arguments, field)
    scores = errors(_distances(field, p, q, arguments), true)
    write_table(
        arguments.output,
        ["pairs", *scores],
        [[len(p), *digits(torch.tensor([*scores.values()], dtype=torch.float64)).tolist()]],
    )


def info(arguments: Namespace) -> None:
    if (manifold := own_file(arguments)) is not None:
        facts = {
            "manifold": manifold.name,
            "dimension": manifold.dim,
            "bounds": manifold.bounds.tolist(),
        }
        return _show(facts | manifold.facts, manifold.facts, arguments.json)
    file = model_path(arguments.model)
    record = read_record(file, MODEL_FORMAT)
    with interpreting(file):
        facts = {
            **_stored_facts(record),
            "megabytes": round(file.stat().st_size / 1e6, 1),
            "format_version": record["stored_version"],
            **record["metrics"],
        }
        return _show(facts, record.get("manifold", {}).get("facts", {}), arguments.json)


def _stored_facts(record: dict[str, Any]) -> dict[str, Any]:
    if "factors" in record:
        factors = [_stored_facts(own) for own in record["factors"]]
        return {
            "manifold": " × ".join(own["manifold"] for own in factors),
            "dimension": sum(own["dimension"] for own in factors),
            "bounds": [side for own in factors for side in own["bounds"]],
            "weights": record["weights"],
            "needs_python_manifold": any(own["needs_python_manifold"] for own in factors),
        }
    stored, weights = record["manifold"], record["weights"].items()
    return {
        "manifold": stored["name"],
        "dimension": len(stored["bounds"]),
        "bounds": stored["bounds"].tolist(),
        "periodic": stored["periodic"],
        **stored["facts"],
        "needs_python_manifold": stored["recipe"] is None,
        "source": record["source"],
        "network": record["architecture"]["network"],
        "parameters": sum(v.numel() for k, v in weights if k.startswith("network.")),
    }


def _show(facts: dict[str, Any], of_input: dict[str, Any], as_json: bool) -> None:
    lines = (f"{name}: {value}" for name, value in (facts | shown_facts(of_input)).items())
    print(json.dumps(facts, indent=2) if as_json else "\n".join(lines))


def export(arguments: Namespace) -> None:
    field = open_field(arguments)
    dtype, miss = export_field(
        arguments.output, field, arguments.dtype and getattr(torch, arguments.dtype)
    )
    say(
        f"Wrote {arguments.output}. It takes p and q as {str(dtype).removeprefix('torch.')} "
        f"(n, {field.manifold.dim}), and on trial pairs is within {miss:.0e} of the field."
    )
