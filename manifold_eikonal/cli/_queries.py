"""The commands that answer questions from a model, as CSV."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import MODEL_FORMAT, InputError, progress_bar, say
from manifold_eikonal.cli._inputs import (
    Answerer,
    open_answerer,
    open_field,
    own_file,
    read_pairs,
    read_points,
)
from manifold_eikonal.cli._untrained import Untrained
from manifold_eikonal.cli._whole import ending, write_cluster_mesh
from manifold_eikonal.fields import DistanceField, errors
from manifold_eikonal.geometry import space_of
from manifold_eikonal.io import (
    NODE_ENDINGS,
    export_field,
    interpreting,
    model_path,
    output_stream,
    read_record,
    require_writable,
    write_geojson,
    write_table,
)
from manifold_eikonal.spaces import shown_facts

_ENTRIES_PER_BLOCK = 2**21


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


def _digits(value: float) -> float:
    """More digits than a field is good for, and few enough to be the same on every run."""
    return float(f"{value:.9g}")


def distance(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    table, p, q = read_pairs(arguments, field)
    values = _distances(field, p, q, arguments).tolist()
    if "distance" in table.header:
        say("warning: the table already has a column 'distance'; the new one is the last.")
    rows = ([*row.cells, _digits(value)] for row, value in zip(table.rows, values, strict=True))
    write_table(arguments.output, [*table.header, "distance"], rows)


def matrix(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    a = read_points(arguments, field.manifold, arguments.table)[1]
    b = a if arguments.other is None else read_points(arguments, field.manifold, arguments.other)[1]
    trained = isinstance(field, DistanceField)
    if trained and space_of(field.manifold).domain.suits_float32:
        a, b = a.float(), b.float()
    field.cdist(a[:1], b[:1], tolerance=arguments.tolerance)
    binary = ending(arguments) == ".npy"
    with output_stream(arguments.output) as stream:
        if binary:
            header: Any = {"descr": "<f4", "fortran_order": False, "shape": (len(a), len(b))}
            np.lib.format.write_array_header_1_0(stream, header)
        size = max(1, _ENTRIES_PER_BLOCK // max(1, len(b))) if trained else 1
        for rows in _in_steps("matrix", len(a), size):
            block = field.cdist(a[rows], b, tolerance=arguments.tolerance).float().cpu().numpy()
            if binary:
                stream.write(block.astype("<f4").tobytes())
            else:
                np.savetxt(stream, block, "%.7g", ",")


def neighbors(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    table, points = read_points(arguments, field.manifold, arguments.table)
    asked, queries = table, None
    if arguments.other is not None:
        asked, queries = read_points(arguments, field.manifold, arguments.other)
    distances, indices = field.kneighbors(
        points, arguments.neighbors, queries, tolerance=arguments.tolerance
    )
    own, other = ([k for k in range(len(t.header)) if k not in t.chosen] for t in (asked, table))

    def rows() -> Iterator[list[Any]]:
        for point, (lengths, found) in enumerate(
            zip(distances.tolist(), indices.tolist(), strict=True)
        ):
            for rank, (length, index) in enumerate(zip(lengths, found, strict=True), 1):
                carried = [asked.rows[point].cells[k] for k in own]
                carried += [table.rows[index].cells[k] for k in other]
                yield [point, rank, index, _digits(length), *carried]

    names = [asked.header[k] for k in own] + [f"neighbor_{table.header[k]}" for k in other]
    write_table(arguments.output, ["point", "rank", "neighbor", "distance", *names], rows())


def path(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    table, p, q = read_pairs(arguments, field)
    field.geodesic(p[:0], q[:0], arguments.points)
    carried = [k for k in range(len(table.header)) if k not in table.chosen]
    if ending(arguments) == ".geojson":
        names = [{table.header[k]: str(row.cells[k]) for k in carried} for row in table.rows]
        paths = field.geodesic(p, q, arguments.points, not arguments.no_refine)
        write_geojson(arguments.output, field.manifold, paths, names)
        return

    signs = ["contested", "thin"] if space_of(field.manifold).graph is None else []

    def rows() -> Iterator[list[Any]]:
        for part in _in_steps("paths", len(p), size=2048):
            paths = field.geodesic(p[part], q[part], arguments.points, not arguments.no_refine)
            flags = torch.stack([getattr(paths, name) for name in ("converged", *signs)], 1)
            found = zip(paths.points.tolist(), paths.length.tolist(), flags.tolist(), strict=True)
            for pair, (points, length, (converged, *marks)) in enumerate(found, part.start):
                others = [table.rows[pair].cells[k] for k in carried]
                for index, point in enumerate(points):
                    yield [pair, index, *point, _digits(length), converged, *others, *marks]

    header = ["pair", "point", *field.manifold.coordinate_names, "length", "converged"]
    write_table(arguments.output, header + [table.header[k] for k in carried] + signs, rows())


def _fitted(
    arguments: Namespace, make: Callable[[DistanceField], Any]
) -> tuple[DistanceField, Any, Any]:
    field = open_field(arguments)
    require_writable(arguments.output, field.manifold)
    table, points = read_points(
        arguments, field.manifold, arguments.table, [arguments.weights] if arguments.weights else []
    )
    return (
        field,
        table,
        make(field).fit(points, sample_weight=table.values[:, -1] if arguments.weights else None),
    )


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
    rows = (
        [*row.cells, label] for row, label in zip(table.rows, found.labels_.tolist(), strict=True)
    )
    if ending(arguments) in NODE_ENDINGS:
        write_cluster_mesh(arguments, field, found.cluster_centers_)
    else:
        write_table(arguments.output, [*table.header, "cluster"], rows)
    if arguments.centres:
        centres = ([label, *centre] for label, centre in enumerate(found.cluster_centers_.tolist()))
        write_table(arguments.centres, ["cluster", *field.manifold.coordinate_names], centres)


def read_truth(arguments: Namespace, field: Answerer) -> tuple[Tensor, Tensor, Tensor]:
    table, p, q = read_pairs(arguments, field, [arguments.truth or ""])
    true = torch.from_numpy(table.values[:, -1]).to(p.device)
    if (true < 0).any() or not (true > 0).any():
        raise InputError(f"{table.name}: true distances must not be negative, nor all zero.")
    return p, q, true


def evaluate(arguments: Namespace) -> None:
    field = open_answerer(arguments)
    p, q, true = read_truth(arguments, field)
    scores = errors(_distances(field, p, q, arguments), true)
    write_table(arguments.output, ["pairs", *scores], [[len(p), *map(_digits, scores.values())]])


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
        stored = record["manifold"]
        facts = {
            "manifold": stored["name"],
            "dimension": len(stored["bounds"]),
            "bounds": stored["bounds"].tolist(),
            "periodic": stored["periodic"],
            **stored["facts"],
            "needs_python_manifold": stored["recipe"] is None,
            "source": record["source"],
            "network": record["architecture"]["network"],
            "parameters": sum(
                v.numel() for k, v in record["weights"].items() if k.startswith("network.")
            ),
            "megabytes": round(file.stat().st_size / 1e6, 1),
            "format_version": record["stored_version"],
            **record["metrics"],
        }
        return _show(facts, stored["facts"], arguments.json)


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
