"""Score point clouds, beside Isomap's graph over a range of k and the heat method.

python -m scripts.benchmarks.clouds [PART ...] --data FOLDER

`embeddings` also needs transformers, and downloads two small models.
"""

import argparse
import resource
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import dijkstra
from sklearn.neighbors import kneighbors_graph

import manifold_eikonal as me
from manifold_eikonal._core import Array
from manifold_eikonal.fields import errors
from manifold_eikonal.spaces import PointCloud
from scripts.problems import embeddings as features
from scripts.problems.measuring import markdown, timed
from scripts.problems.point_sets import PointSet, coil, faces, scan, sphere, swiss_roll

Rows = Iterator[dict[str, Any]]
Score = Callable[[Array, Array], float]
_QUIET = ["trainer.enable_progress_bar=false"]
_HEAT_PAIRS = 100


def _mean_error(found: Array, true: Array) -> float:
    return errors(torch.from_numpy(found), torch.from_numpy(true))["mean_relative_error"]


def _relative_l2(found: Array, true: Array) -> float:
    return errors(torch.from_numpy(found), torch.from_numpy(true))["relative_l2"]


def _correlation(found: Array, true: Array) -> float:
    joined = np.isfinite(found)
    return float(np.corrcoef(found[joined], true[joined])[0, 1])


def _by_source(rows: Array, distances_to: Callable[[int, Array], Array]) -> Array:
    found = np.empty(len(rows))
    for source in np.unique(rows[:, 0]):
        own = rows[:, 0] == source
        found[own] = distances_to(int(source), rows[own, 1])
    return found


def _isomap(points: PointSet, k: int) -> Array:
    """The distances of scikit-learn's Isomap, without its matrix of all pairs."""
    graph = kneighbors_graph(points.points, k, mode="distance")
    graph = graph.maximum(graph.T)
    return _by_source(points.rows, lambda source, ends: dijkstra(graph, indices=source)[ends])


def _coarse(points: PointSet) -> float:
    from potpourri3d import PointCloudHeatSolver

    solver, rows = PointCloudHeatSolver(points.points), points.rows[:_HEAT_PAIRS]
    found = _by_source(rows, lambda source, ends: solver.compute_distance(source)[ends])
    return _mean_error(found, points.true[:_HEAT_PAIRS])


def _ours(cloud: PointCloud, rows: Array) -> Array:
    x = cloud.points
    if len(rows) < len(x):
        return me.shortest_path(cloud, x[rows[:, 0]], x[rows[:, 1]], 2).length.numpy()
    return _by_source(
        rows, lambda source, ends: me.distance_map(cloud, source).distance[ends].numpy()
    )


def _scored(name: str, points: PointSet, score: Score, ks: tuple[int, ...]) -> dict[str, Any]:
    cloud, seconds = timed(partial(me.from_points, points.points))
    row = {"case": name, "ground": cloud.facts["ground"], "dimension": cloud.intrinsic_dim}
    row |= {"halves": cloud.facts["halves_disagreement"], "seconds": seconds}
    rivals = {f"k = {k}": _isomap(points, k) for k in ks}
    for method, found in {"ours": _ours(cloud, points.rows), **rivals}.items():
        row[method] = score(found, points.true)
        if not (joined := np.isfinite(found)).all():
            row[method] = f"{row[method]:.3f} on {joined.mean():.0%}"
    return row


def scans(data: Path) -> Rows:
    """Mean relative errors."""
    cases = [("spot", 0), ("spot", 1e-3), ("fandisk", 0), ("armadillo", 0), ("pial", 0)]
    for name, noise in cases:
        points = scan(name, 20_000 if name in ("spot", "fandisk") else 30_000, noise, data)
        row = _scored(f"{name}, noise {noise}", points, _mean_error, (8, 12, 20, 40, 80))
        yield row | {"heat": _coarse(points)}


def rolls(data: Path) -> Rows:
    """Relative L2 errors."""
    cases = {
        f"roll, {n}-D, noise {s}": swiss_roll(5000, n, s) for n, s in ((3, 0), (50, 0.1), (50, 0.3))
    }
    cases["S² in 100-D, noise 0.01"] = sphere(5000, 2, 100, 0.01)
    cases["S⁴ in 30-D"] = sphere(8000, 4, 30, 0)
    for name, points in cases.items():
        yield _scored(name, points, _relative_l2, (8, 12, 20, 40, 80))


def tables(data: Path) -> Rows:
    """Correlations with the truth."""
    for name, points in (("faces", faces(data)), ("COIL-20", coil(data))):
        yield _scored(name, points, _correlation, (2, 3, 4, 6, 8, 12, 20))


def embeddings(data: Path) -> Rows:
    """Correlations with the truth."""
    cases = {
        "faces, DINOv2": features.of_images(faces(data)),
        "COIL-20, DINOv2": features.of_images(coil(data)),
        "sentences, MiniLM": features.sentences(),
    }
    for name, points in cases.items():
        yield _scored(name, points, _correlation, (2, 3, 4, 6, 8, 12, 20))


def _trained(name: str, points: PointSet, score: Score) -> dict[str, Any]:
    cloud, making = timed(partial(me.from_points, points.points))
    field, training = timed(partial(me.fit, cloud, _QUIET))
    p, q = cloud.sample(4000, seed=99).chunk(2)
    lengths = me.shortest_path(cloud, p, q, 2).length
    joined = lengths.isfinite() & (lengths > 0)
    found, solved = field.distance(p, q)[joined].numpy(), lengths[joined].numpy()
    ends = cloud.points[torch.from_numpy(points.rows[:: 1 + len(points.rows) // 20_000])]
    true = points.true[:: 1 + len(points.rows) // 20_000]
    return {
        "case": name,
        "against the solver: mean": _mean_error(found, solved),
        "relative L2": _relative_l2(found, solved),
        "against the truth": score(field.distance(ends[:, 0], ends[:, 1]).numpy(), true),
        "making": making,
        "training": training,
        "peak MB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def fields(data: Path) -> Rows:
    """Default fields, between new points."""
    yield _trained("spot", scan("spot", 20_000, 0, data), _mean_error)
    yield _trained("roll, 50-D, noise 0.1", swiss_roll(5000, 50, 0.1), _relative_l2)
    yield _trained("faces", faces(data), _correlation)


def large(data: Path) -> Rows:
    yield _trained("roll of 200,000, 50-D, noise 0.1", swiss_roll(200_000, 50, 0.1), _relative_l2)


PARTS = {part.__name__: part for part in (scans, rolls, tables, fields, large, embeddings)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS)[:-1], help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, required=True, help="the inputs and their tables")
    arguments = parser.parse_args()
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    for name in arguments.parts:
        rows = []
        for row in PARTS[name](arguments.data):
            print(row, file=sys.stderr, flush=True)
            rows.append(row)
        print(markdown(rows), flush=True)


if __name__ == "__main__":
    main()
