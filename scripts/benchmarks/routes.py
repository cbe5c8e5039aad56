"""The solver on maps, sharp grids and meshes: beside its peers, and at ten times the size.

python -m scripts.benchmarks.routes --data FOLDER [maps] [sharp] [meshes] [growth]
python -m scripts.benchmarks.routes --data FOLDER cortex --run RUN

Needs the benchmark extra; run nothing else meanwhile.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import trimesh
from scipy import ndimage
from scipy.spatial import KDTree

import manifold_eikonal as me
from manifold_eikonal._core import Array
from manifold_eikonal.fields import errors
from scripts.benchmarks.accuracy import STORED, case_named, truth_of
from scripts.benchmarks.speed import in_new_process
from scripts.problems.measuring import found_in, markdown, timed

Row = dict[str, Any]
_MESHES = ("spot", "fandisk", "armadillo", "pial")
_PEER_SOURCES = 8


def _lengths(manifold: me.Manifold, p: Any, q: Any) -> torch.Tensor:
    return me.shortest_path(manifold, p, q, 2).length


def _scores(found: Any, true: Any) -> Row:
    scores = errors(torch.as_tensor(found), torch.as_tensor(true))
    return {"mean error": scores["mean_relative_error"], "worst": scores["max_relative_error"]}


def _against_table(name: str, data: Path) -> Row:
    case = case_named(name, data)
    manifold, reading = timed(case.manifold)
    p, q, true = truth_of(case, manifold)
    setup = timed(lambda: _lengths(manifold, p[:2], q[:2]))[1]
    found, seconds = timed(lambda: _lengths(manifold, p, q))
    times = {"set-up, s": reading + setup, "1,000 pairs, s": 1000 * seconds / len(p)}
    return {"case": name, "method": "shortest_path", **_scores(found, true), **times}


def _alone(work: Callable[..., Row], *arguments: Any) -> Row:
    row, _, megabytes = in_new_process(work, *arguments)
    return {**row, "extra MB": megabytes}


def maps(arguments: argparse.Namespace) -> list[Row]:
    return [_alone(_against_table, name, arguments.data) for name in ("AR0500SR", "Milan_1_1024")]


def layers_and_walls(seed: int, size: int) -> Array:
    """Layers of speed 1 to 6, crossed by slow walls one node thick, each with a narrow gap."""
    random = np.random.default_rng(seed)
    speeds = np.ones((size, 1)) * random.uniform(1, 6, 6)[np.sort(random.integers(6, size=size))]
    for wall in random.choice(np.arange(1, 12) * size // 12, 3, replace=False):
        gap, slow = random.integers(size - 3), 10 ** random.uniform(-3, -1)
        speeds[wall, :gap] = speeds[wall, gap + random.integers(1, 4) :] = slow
    return speeds


def _marched(speeds: Array, source: Array, targets: Array, finer: int) -> Array:
    import eikonalfm

    fine = 1 / ndimage.zoom(1 / speeds, ((len(speeds) - 1) * finer + 1) / len(speeds), order=1)
    times: Array = eikonalfm.fast_marching(fine, tuple(source * finer), (1 / finer,) * 2, 2)
    return times[*(targets * finer).T]


def sharp(arguments: argparse.Namespace) -> list[Row]:
    """Ten grids of 120², 100 targets each. The truth is fast marching, twelve times finer."""
    runs: dict[str, list[tuple[Any, float]]] = {}
    for seed in range(10):
        speeds, random = layers_and_walls(seed, 120), np.random.default_rng(seed)
        source, targets = np.array([3, 40]), random.integers(8, 120, size=(100, 2))
        for finer in (1, 4, 12):
            name = f"eikonalfm, {finer} × the nodes a side"
            runs.setdefault(name, []).append(
                timed(partial(_marched, speeds, source, targets, finer))
            )
        ours = timed(partial(_lengths, me.from_speeds(speeds), source, targets))
        runs.setdefault("shortest_path", []).append(ours)
    found = {name: np.concatenate([part for part, _ in parts]) for name, parts in runs.items()}
    true = found["eikonalfm, 12 × the nodes a side"]
    return [
        {
            "method": name,
            **_scores(found[name], true),
            "s a grid": float(np.median([s for _, s in parts])),
        }
        for name, parts in runs.items()
    ]


def _mesh_peer(method: str, mesh: Any) -> tuple[Callable[[int], Array], float]:
    """A function from a vertex to its distances to all, and the seconds of its set-up."""
    from potpourri3d import MeshHeatMethodDistanceSolver
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    kind = PyGeodesicAlgorithmExact if method == "pygeodesic" else MeshHeatMethodDistanceSolver
    solver, setup = timed(lambda: kind(mesh.vertices.numpy(), mesh.faces.numpy()))
    if method == "pygeodesic":
        return lambda source: solver.geodesicDistances(np.array([source]), None)[0], setup
    return solver.compute_distance, setup


def _peer_row(name: str, method: str, data: Path) -> Row:
    case = case_named(name, data)
    mesh: Any = case.manifold()
    # The tables begin with pairs of vertices.
    count = _PEER_SOURCES if method == "pygeodesic" else 200
    p, q, true = (part[:count] for part in truth_of(case, mesh))
    sources, targets = KDTree(mesh.vertices).query(np.stack([p, q]))[1]
    solve, setup = _mesh_peer(method, mesh)
    found, seconds = timed(lambda: [solve(i)[j] for i, j in zip(sources, targets, strict=True)])
    times = {"set-up, s": setup, "1,000 pairs, s": 1000 * seconds / count}
    return {"case": name, "method": method, **_scores(found, true), **times}


def meshes(arguments: argparse.Namespace) -> list[Row]:
    rows = []
    for name in _MESHES:
        rows.append(_alone(_against_table, name, arguments.data))
        rows += [_alone(_peer_row, name, peer, arguments.data) for peer in ("pygeodesic", "heat")]
    return rows


def cortex(arguments: argparse.Namespace) -> list[Row]:
    """All pairs of vertices. The peers' times are extrapolated from a few sources."""
    field = me.load(arguments.run)
    mesh: Any = field.manifold
    matrix, seconds = timed(lambda: field.cdist(mesh.vertices.float()))
    sources = np.random.default_rng(0).choice(len(matrix), 3 * _PEER_SOURCES)
    results = {"field": (matrix[sources].numpy(), field.metrics["seconds"], seconds)}
    for method in ("pygeodesic", "heat"):
        solve, setup = _mesh_peer(method, mesh)
        found, seconds = timed(partial(np.fromiter, map(solve, sources), (float, len(matrix))))
        results[method] = found, setup, seconds * len(matrix) / len(sources)
    true = results["pygeodesic"][0].ravel()
    return [
        {
            "method": name,
            **_scores(found.ravel(), true),
            "set-up, s": setup,
            "all pairs, s": seconds,
        }
        for name, (found, setup, seconds) in results.items()
    ]


def _enlarged(kind: str, larger: bool, data: Path) -> me.Manifold:
    if kind == "layers":
        return me.from_speeds(layers_and_walls(0, 1265 if larger else 400))
    if kind == "map":
        # Random blocks at one density, so that the corners grow in number as the cells do.
        blocks = np.random.default_rng(0).random((316, 316) if larger else (100, 100)) < 0.15
        return me.from_occupancy(blocks.repeat(8, 0).repeat(8, 1))
    mesh: Any = me.from_mesh(found_in(data, STORED["fandisk"].file))
    parts = mesh.vertices.numpy(), mesh.faces.numpy()
    for _ in range(2 * larger):
        parts = trimesh.remesh.subdivide(*parts)
    return me.from_mesh(*parts)


def _growth_row(kind: str, larger: bool, data: Path) -> Row:
    manifold, reading = timed(lambda: _enlarged(kind, larger, data))
    p, q = manifold.sample(200, seed=0).chunk(2)
    setup = timed(lambda: _lengths(manifold, p[:2], q[:2]))[1]
    facts = manifold.facts
    size = np.prod(facts.get("faces") or facts.get("cells") or facts["nodes"])
    times = {
        "set-up, s": reading + setup,
        "100 pairs, s": timed(lambda: _lengths(manifold, p, q))[1],
    }
    return {"case": kind, "cells or faces": float(size), **times}


def growth(arguments: argparse.Namespace) -> list[Row]:
    jobs = [(kind, larger) for kind in ("layers", "map", "mesh") for larger in (False, True)]
    return [_alone(_growth_row, *job, arguments.data) for job in jobs]


def main() -> None:
    parts = {part.__name__: part for part in (maps, sharp, meshes, growth, cortex)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1])
    parser.add_argument("--data", type=Path, help="the folder of the maps, meshes and their tables")
    parser.add_argument("--run", default="outputs/accuracy/pial", help="a run on the cortex")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", me.DataWarning)
    for name in arguments.parts:
        print(markdown(parts[name](arguments)), flush=True)


if __name__ == "__main__":
    main()
