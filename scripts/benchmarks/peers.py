"""Race the tools that a user would pick instead. Needs the benchmark extra; run nothing else.

python -m scripts.benchmarks.peers PEAKS_RUN [--marmousi RUN GRID.npy TABLE.csv]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import errors
from manifold_eikonal.geometry import space_of
from scripts.benchmarks.speed import in_new_process
from scripts.problems.measuring import REFERENCE, Truth, markdown, read_truth, timed

Row = dict[str, Any]
WORKLOADS = {
    "1,000 pairs": (1000, 1000),
    "10⁶ pairs": (10**6, 10**6),
    "all pairs of 2,500": (2500, 2500 * 2499 // 2),
}
_SCORED_PAIRS = 1000
_TIMED_SOURCES = 12


def _row(
    name: str,
    error: float,
    setup: float,
    per_pair: float = np.inf,
    per_source: float = np.inf,
    nodes: float = np.inf,
) -> Row:
    """A method pays for each pair or for each source (at most its `nodes`), whichever is less."""
    times = {
        load: min(per_pair * pairs, per_source * min(sources, nodes))
        for load, (sources, pairs) in WORKLOADS.items()
    }
    each = min(per_pair, per_source)
    return {"method": name, "error": error, "set-up, s": setup, "each, s": each, **times}


def _error(found: Tensor, truth: Truth, measure: str = "relative_l2") -> float:
    return errors(found.detach(), truth.distance[: len(found)])[measure]


def _ours(run: str, table: Path, measure: str, refine: bool) -> Row:
    field, truth = me.load(run), read_truth(table)
    field.distance(truth.p[:8], truth.q[:8], refine)
    found, seconds = timed(lambda: field.distance(truth.p, truth.q, refine))
    name = "manifold-eikonal" + (", refine=True" if refine else "")
    row = _row(name, _error(found, truth, measure), field.metrics["seconds"], seconds / len(found))
    if not refine:
        x = field.manifold.sample(2 * 10**6, seed=0).float()
        works: list[Callable[[], Tensor]] = [
            lambda: field.distance(x[:2000:2], x[1:2000:2]),
            lambda: field.distance(x[::2], x[1::2]),
            lambda: field.cdist(x[:2500]),
        ]
        row |= {load: timed(work)[1] for load, work in zip(WORKLOADS, works, strict=True)}
        row["each, s"] = row["10⁶ pairs"] / 10**6
    return row


def _solver() -> Row:
    peaks, truth = me.Peaks(), read_truth(REFERENCE / "peaks.csv")
    found, first = timed(lambda: me.shortest_path(peaks, truth.p, truth.q, 2).length)
    again = timed(lambda: me.shortest_path(peaks, truth.p[:500], truth.q[:500], 2))[1] / 500
    return _row(
        "manifold-eikonal, shortest_path",
        _error(found, truth),
        max(0, first - again * len(found)),
        again,
    )


def _stochman(kind: str) -> Row:
    from stochman.discretized_manifold import DiscretizedManifold
    from stochman.manifold import EmbeddedManifold

    peaks, truth = me.Peaks(), read_truth(REFERENCE / "peaks.csv")

    class Surface(EmbeddedManifold):
        def embed(self, points: Tensor, jacobian: bool = False) -> Any:
            from manifold_eikonal.geometry import jacobian as derivative

            value = space_of(peaks).geometry.immerse(points)
            return (
                (value, derivative(space_of(peaks).geometry.immerse, points)) if jacobian else value
            )

    solver = surface = Surface()
    setup = 0.0
    if kind == "discretised":
        solver = DiscretizedManifold()
        setup = timed(
            lambda: solver.fit(surface, [torch.linspace(-3, 3, 100)] * 2, batch_size=1024)
        )[1]

    def lengths(p: Tensor, q: Tensor) -> Tensor:
        curves = solver.connecting_geodesic(p.float(), q.float())[0](torch.linspace(0, 1, 200))
        return torch.as_tensor(surface.curve_length(curves.detach()))

    count = {"splines, batched": _SCORED_PAIRS, "splines, a pair a call": 40, "discretised": 60}[
        kind
    ]
    size = count if kind == "splines, batched" else 1
    batches = zip(truth.p[:count].split(size), truth.q[:count].split(size), strict=True)
    found, seconds = timed(lambda: torch.cat([lengths(p, q) for p, q in batches]))
    return _row(f"stochman, {kind}", _error(found, truth), setup, seconds / count)


def _mesh(method: str, size: int) -> Row:
    """Sources and targets are mesh vertices, scored against the solver between those vertices."""
    peaks = me.Peaks()
    chart = space_of(peaks).domain.lattice(size).view(-1, 2)
    index = np.arange(size * size).reshape(size, size)
    a, b, c, d = (
        part.ravel() for part in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    vertices, faces = peaks.immerse(chart).numpy(), np.vstack([np.c_[a, b, c], np.c_[a, c, d]])
    if method == "pygeodesic":
        from pygeodesic.geodesic import PyGeodesicAlgorithmExact

        solver, setup = timed(lambda: PyGeodesicAlgorithmExact(vertices, faces))
        solve = lambda source: solver.geodesicDistances(np.array([source]), None)[0]  # noqa: E731
    else:
        from potpourri3d import MeshHeatMethodDistanceSolver

        solver, setup = timed(lambda: MeshHeatMethodDistanceSolver(vertices, faces))
        solve = solver.compute_distance
    random = np.random.default_rng(0)
    sources, targets = random.choice(len(chart), _TIMED_SOURCES), random.choice(len(chart), 80)
    found, seconds = timed(lambda: np.stack([solve(source)[targets] for source in sources]))
    per_pair = np.inf
    if method == "pygeodesic":
        # Given one target, it stops as soon as it arrives.
        pairs = list(zip(sources, targets, strict=False))
        per_pair = timed(lambda: [solver.geodesicDistance(*pair) for pair in pairs])[1] / len(pairs)
    row = _row(
        f"{method}, {size}² mesh", np.nan, setup, per_pair, seconds / len(sources), len(chart)
    )
    return row | {"unscored": (chart[sources, None].numpy(), chart[targets].numpy(), found)}


def _fast_marching(grid: Path, table: Path, finer: int) -> Row:
    import eikonalfm

    speeds, truth, spacing = np.load(grid).astype(float), read_truth(table), 0.0125 / finer
    ticks = [np.arange(finer * (size - 1) + 1) / finer for size in speeds.shape]
    speeds = RectBivariateSpline(*map(np.arange, speeds.shape), speeds)(*ticks)
    axes = [np.arange(size) * spacing for size in speeds.shape]

    def travel_time(p: np.ndarray, q: np.ndarray) -> float:
        node, steps = tuple(np.rint(p / spacing).astype(int).tolist()), (spacing, spacing)
        factor = eikonalfm.factored_fast_marching(speeds, node, steps, 2)
        return float(
            RegularGridInterpolator(axes, factor, bounds_error=False, fill_value=None)(q)[0]
            * np.linalg.norm(q - p)
        )

    rows = slice(None, None, 20)
    found, seconds = timed(
        lambda: [
            travel_time(p, q)
            for p, q in zip(truth.p[rows].numpy(), truth.q[rows].numpy(), strict=True)
        ]
    )
    error = errors(torch.tensor(found), truth.distance[rows])["relative_mae"]
    name = f"eikonalfm, {len(speeds)}² grid"
    return _row(name, error, 0, per_source=seconds / len(found), nodes=speeds.size)


def _race(candidates: list[Callable[[], Row]]) -> list[Row]:
    rows, peaks = [], me.Peaks()
    for entrant in candidates:
        row, _, megabytes = in_new_process(entrant)
        if "unscored" in row:
            p, q, found = row.pop("unscored")
            row["error"] = errors(torch.from_numpy(found), me.shortest_path(peaks, p, q, 2).length)[
                "relative_l2"
            ]
        rows.append(row | {"extra MB": megabytes})
    ours = rows[0]
    for row in rows:
        saving = row.pop("each, s") - ours["10⁶ pairs"] / 10**6
        if not row["method"].startswith("manifold-eikonal,") and row is not ours:
            row["break-even pairs"] = (ours["set-up, s"] - row["set-up, s"]) / saving
    return rows


def _picture(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    for ax, load in zip(figure.subplots(1, 3, sharey=True), WORKLOADS, strict=True):
        for row in rows:
            marker = "*" if row["method"].startswith("manifold-eikonal") else "o"
            ax.loglog(
                row["set-up, s"] + row[load],
                row["error"],
                marker,
                markersize=11,
                label=row["method"],
            )
        ax.set(title=load, xlabel="total seconds, training included")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative L2 error on peaks")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="a default run on peaks, made on this machine")
    parser.add_argument("--marmousi", nargs=3, type=Path, metavar=("RUN", "GRID", "TABLE"))
    parser.add_argument("--output", type=Path, default=Path("outputs/peers.png"))
    arguments = parser.parse_args()
    ours = partial(_ours, arguments.run, REFERENCE / "peaks.csv", "relative_l2")
    splines = [
        partial(_stochman, kind)
        for kind in ("splines, batched", "splines, a pair a call", "discretised")
    ]
    meshes = [partial(_mesh, "pygeodesic", 121), partial(_mesh, "potpourri3d", 241)]
    rows = _race([partial(ours, False), partial(ours, True), _solver, *splines, *meshes])
    print(markdown(rows), flush=True)
    me.plots.save(_picture(rows), arguments.output)
    if arguments.marmousi:
        run, grid, table = arguments.marmousi
        ours = partial(_ours, run, table, "relative_mae")
        grids = [partial(_fast_marching, grid, table, finer) for finer in (1, 2)]
        print(markdown(_race([partial(ours, False), partial(ours, True), *grids])))
    print("Query times are extrapolated from a sample, except those of the plain field.")


if __name__ == "__main__":
    main()
