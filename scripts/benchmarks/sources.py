"""Score and time distance maps and tensors, beside other solvers.

python -m scripts.benchmarks.sources [PART ...] --data FOLDER
"""

import argparse
import resource
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

import manifold_eikonal as me
from manifold_eikonal._core import Array
from scripts.benchmarks.accuracy import case_named, truth_of
from scripts.problems.measuring import Truth, found_in, markdown, read_truth, timed
from scripts.problems.warped import warped_grid

Rows = Iterator[dict[str, Any]]
_SLOW = np.array([0.6, 0.48, 0.64])


def _error(found: Any, true: Any) -> dict[str, float]:
    real = np.asarray(true) > 0
    errors = np.abs(np.asarray(found)[real] / np.asarray(true)[real] - 1)
    return {"mean": float(errors.mean()), "worst": float(errors.max())}


def _least_time(work: Callable[[], Any]) -> float:
    return min(timed(work)[1] for _ in range(3))


def _gradient(shape: tuple[int, ...], source: Array) -> tuple[Array, Array]:
    """Speeds of 1 + x on the unit box, and the times from the source."""
    x = np.moveaxis(np.indices(shape), 0, -1) / (shape[0] - 1)
    speeds = 1 + x[..., 0]
    return speeds, np.arccosh(1 + np.square(x - source).sum(-1) / (2 * speeds * (1 + source[0])))


def tables(data: Path) -> Rows:
    """Against the reference tables, and the time for a whole map once the graph is built."""
    for name in (
        "jacksboro",
        "marmousi",
        "AR0500SR",
        "Milan_1_1024",
        "spot",
        "fandisk",
        "pial",
        "armadillo",
    ):
        case = case_named(name, data)
        manifold = case.manifold()
        p, q, true = (part[:: len(part) // 100] for part in truth_of(case, manifold))
        first, seconds = timed(partial(me.distance_map, manifold, p[0]))
        found = [me.distance_map(manifold, a, b).distance for a, b in zip(p, q, strict=True)]
        nodes = first.points[first.distance.isfinite()]
        chosen = torch.randperm(len(nodes), generator=torch.Generator().manual_seed(0))[:1000]
        one, at_nodes, between = (
            _least_time(partial(me.distance_map, manifold, sources))
            for sources in (p[0], nodes[chosen], manifold.sample(1000, seed=0))
        )
        many = {"1,000 nodes, over one": at_nodes / one, "1,000 points": between / one}
        times = {"first call": seconds, "one source": one, **many}
        yield {"case": name, **_error(torch.stack(found), true), **times}


def peers(data: Path) -> Rows:
    import eikonalfm
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    speeds, (row, column) = np.load(found_in(data, "marmousi.npy")).astype(float), (100, 60)
    model, source = me.from_speeds(speeds, 0.0125), [0.0125 * row, 0.0125 * column]
    nodes = me.distance_map(model, source).points[::10, ::10]
    true = me.shortest_path(model, source, nodes, 2).length
    ours = partial(me.distance_map, model, source)
    yield {
        "case": "marmousi",
        **_error(ours().distance[::10, ::10], true),
        "seconds": _least_time(ours),
    }
    for k in (1, 2, 3):
        places = np.indices(k * (np.array(speeds.shape) - 1) + 1) / k
        fine = np.exp(ndimage.map_coordinates(np.log(speeds), places, mode="nearest"))
        start, step = (k * row, k * column), (0.0125 / k,) * 2
        march = partial(eikonalfm.factored_fast_marching, fine, start, step, 2)
        times = march() * eikonalfm.distance(fine.shape, step, start, indexing="ij")
        error = _error(times[:: 10 * k, :: 10 * k], true)
        yield {"case": f"eikonalfm, {k} times finer", **error, "seconds": _least_time(march)}
    mesh = me.from_mesh(found_in(data, "armadillo.obj"))
    exact = PyGeodesicAlgorithmExact(mesh.vertices.numpy(), mesh.faces.numpy())
    (lengths, _), seconds = timed(lambda: exact.geodesicDistances(np.array([0])))
    ours = partial(me.distance_map, mesh, 0)
    yield {"case": "armadillo", **_error(ours().distance, lengths), "seconds": _least_time(ours)}
    yield {"case": "pygeodesic", "seconds": seconds}


def _grown(name: str, manifold: me.Manifold, source: Any, true: Array | None) -> dict[str, Any]:
    found, seconds = timed(lambda: me.distance_map(manifold, source))
    if true is None:
        x, distance = found.points.reshape(-1, 2), found.distance.flatten()
        rows = distance.isfinite().nonzero()[:: len(x) // 300, 0]
        error = _error(distance[rows], me.shortest_path(manifold, source, x[rows], 2).length)
    else:
        error = _error(found.distance, true)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {
        "case": name,
        "nodes": found.distance.numel(),
        **error,
        "seconds": seconds,
        "peak MB so far": peak,
    }


def growth(data: Path, sides: tuple[int, ...] = (1000, 2000, 4000)) -> Rows:
    """First calls, so with any graph. The smallest grids compile the loops."""
    for shape in ((48,) * 3, (64,) * 3, *((side,) * 2 for side in (400, *sides))):
        source = np.array([0.2, 0.4, 0.3])[: len(shape)]
        speeds, true = _gradient(shape, source)
        yield _grown("a gradient", me.from_speeds(speeds, 1 / (shape[0] - 1)), source, true)
        if len(shape) == 2:
            blocks = np.random.default_rng(0).random((shape[0] // 20,) * 2) < 0.25
            blocks[:2, :2] = False
            blocked = blocks.repeat(20, 0).repeat(20, 1)
            yield _grown("a map of blocks", me.from_occupancy(blocked), [10.0, 10.0], None)


def _stretch(ratio: float) -> Array:
    return np.eye(3) + (ratio - 1) * np.outer(_SLOW, _SLOW)


def stretched_mesh(data: Path, name: str, ratio: float) -> tuple[me.Manifold, Truth]:
    """A reference mesh, stretched off the axes, with the metric that leaves its table true."""
    plain = case_named(name, data).manifold()
    stretch = _stretch(ratio)
    vertices, faces = plain.vertices.numpy() @ stretch, plain.faces  # type: ignore[attr-defined]
    p, q, true = read_truth(found_in(data, f"{name}.csv"))
    mesh = me.from_mesh(vertices, faces, metric=np.linalg.inv(stretch @ stretch.T))
    return mesh, Truth(p @ torch.from_numpy(stretch), q @ torch.from_numpy(stretch), true)


def _with_tensors(data: Path) -> Iterator[tuple[str, me.Manifold, Truth]]:
    for dim, nodes, ratio in ((2, 65, 1), (2, 65, 10), (3, 17, 1), (3, 17, 10)):
        model, truth = warped_grid(dim, nodes, ratio)
        yield f"warped {dim}-D grid, {ratio} to 1", model, truth(400)
    for ratio in (2, 10):
        yield f"stretched Spot, {ratio} to 1", *stretched_mesh(data, "spot", ratio)


def tensors(data: Path) -> Rows:
    for name, manifold, (p, q, true) in _with_tensors(data):
        paths, seconds = timed(partial(me.shortest_path, manifold, p, q, 2))
        mapped = me.distance_map(manifold, p[0], q[:200]).distance
        by_map = _error(mapped, me.shortest_path(manifold, p[0], q[:200], 2).length)["mean"]
        done = {"unconverged": int((~paths.converged).sum()), "pairs": len(p), "seconds": seconds}
        yield {"case": name, **_error(paths.length, true), **done, "distance map": by_map}


def fibres(data: Path) -> Rows:
    """Maps from one vertex of a stretched Spot, against the exact ones of Spot itself."""
    from fimpy.solver import create_fim_solver
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    spot = me.from_mesh(found_in(data, "spot.obj"))
    vertices, faces, source = spot.vertices.numpy(), spot.faces.numpy(), np.array([0])
    true = PyGeodesicAlgorithmExact(vertices, faces).geodesicDistances(source)[0]
    for ratio in (2, 10):
        stretch = _stretch(ratio)
        conduction = np.tile(stretch @ stretch, (len(faces), 1, 1))
        solver = create_fim_solver(vertices @ stretch, faces, conduction, np.float64)
        mesh = stretched_mesh(data, "spot", ratio)[0]
        theirs = partial(solver.comp_fim, source, np.zeros(1))
        ours = partial(me.distance_map, mesh, 0)
        for name, work, found in (("ours", ours, ours().distance), ("fim", theirs, theirs())):
            case = f"{ratio} to 1, {name}"
            yield {"case": case, **_error(found, true), "seconds": _least_time(work)}


def fields(data: Path) -> Rows:
    for name, manifold, (p, q, true) in _with_tensors(data):
        if "3-D" not in name:
            field = me.fit(manifold, ["trainer.enable_progress_bar=false"])
            error = float((field.distance(p, q) - true).norm() / true.norm())
            yield {"case": name, "relative L2": error, "reported": field.metrics["relative_l2"]}


PARTS = {part.__name__: part for part in (tables, peers, growth, tensors, fibres, fields)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, required=True, help="the inputs and their tables")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        print(markdown(list(PARTS[name](arguments.data))), flush=True)


if __name__ == "__main__":
    main()
