"""Train with default settings, and score against truth that training never saw.

python -m scripts.benchmarks.accuracy [CASE ...] [--data FOLDER] [--set OVERRIDE ...]
"""

import argparse
import math
import resource
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import errors
from manifold_eikonal.training import terrain_from_config
from scripts.problems.many_dimensions import KNOWN, Known
from scripts.problems.measuring import (
    REFERENCE,
    Truth,
    found_in,
    markdown,
    read_truth,
    remembered,
    timed,
    tolerance_scores,
    trained,
)


@dataclass
class Case:
    manifold: Callable[[], me.Manifold]
    target: float
    truth: Path | Callable[[Tensor, Tensor], Tensor] | None = None
    measure: str = "relative_l2"
    overrides: tuple[str, ...] = ()
    known: Known | None = None


class Stored(NamedTuple):
    """A case whose input and table, `<case>.csv`, are not part of the project."""

    file: str
    read: Callable[[Path], me.Manifold]
    target: float
    measure: str = "mean_relative_error"


def _warp(x: Tensor) -> Tensor:
    return x + 0.3 * (2 * x.roll(-1, -1)).sin()


def _warped_flat_space() -> me.Manifold:
    """Flat 5-space in the coordinates of `_warp`, known only by its metric."""

    def metric(x: Tensor) -> Tensor:
        coupling = torch.diag_embed(0.6 * (2 * x).cos()).roll(-1, -2)
        frame = torch.diag_embed(torch.ones_like(x)) + coupling
        return frame.mT @ frame

    return me.from_metric(metric, [[-1, 1]] * 5, extent=[[-2, 2]] * 5)


def _surface(height: str) -> Callable[[], me.Manifold]:
    return lambda: me.from_formula(["x", "y", height], {"x": [-3, 3], "y": [-3, 3]})


def _flat_torus() -> me.Manifold:
    return me.from_formula(
        metric=[[1, 0], [0, 1]], bounds={"u": [0, "2*pi"], "v": [0, "2*pi"]}, periodic=["u", "v"]
    )


def _round_the_torus(p: Tensor, q: Tensor) -> Tensor:
    return torch.sqrt(((p - q + math.pi) % math.tau - math.pi).square().sum(-1))


def _layers_and_lens() -> me.Manifold:
    x, y, z = np.mgrid[:40, :40, :30] / 39
    speeds = np.select([z + 0.2 * x < 0.25, z - 0.1 * y < 0.5], [1.5, 2.5], 4.0)
    speeds[(x - 0.5) ** 2 + (y - 0.5) ** 2 + 4 * (z - 0.35) ** 2 < 0.06] = 5.0
    return me.from_speeds(speeds, 1 / 39)


CASES = {
    "peaks": Case(me.Peaks, 5e-4, REFERENCE / "peaks.csv"),
    "peaks-quick": Case(me.Peaks, 1e-2, REFERENCE / "peaks.csv", overrides=("experiment=quick",)),
    "peaks-accurate": Case(
        me.Peaks, 1.5e-4, REFERENCE / "peaks.csv", overrides=("experiment=accurate",)
    ),
    "sphere-2": Case(lambda: me.Hypersphere(2), 2e-4),
    "sphere-20": Case(lambda: me.Hypersphere(20), 1e-3),
    "euclidean-2": Case(lambda: me.Euclidean(2), 1e-5),
    "euclidean-20": Case(lambda: me.Euclidean(20), 1e-5),
    "hyperbolic-2": Case(lambda: me.Hyperbolic(2), 3e-4),
    "hyperbolic-10": Case(lambda: me.Hyperbolic(10), 3e-4),
    "jacksboro": Case(lambda: terrain_from_config(None), 2e-3, REFERENCE / "jacksboro.csv"),
    "egg-crate": Case(_surface("2*sin(2*x)*cos(1.5*y)"), 6e-4),
    "ripples": Case(_surface("cos(x^2+y^2)*exp(-0.1*(x^2+y^2))+0.5*sin(x*y)"), 6e-4),
    "flat-5": Case(
        _warped_flat_space, 1.5e-3, lambda p, q: torch.sqrt((_warp(p) - _warp(q)).square().sum(-1))
    ),
    "flat-torus": Case(_flat_torus, 6e-4, _round_the_torus),
    "layers-3d": Case(_layers_and_lens, 3e-3),
    **{
        name: Case(KNOWN[name].manifold, target, known=KNOWN[name])
        for name, target in (("peaks-peaks", 1e-2), ("slalom-5", 2e-2))
    },
}
STORED = {
    "marmousi": Stored("marmousi.npy", lambda f: me.from_speeds(f, 0.0125), 5e-4, "relative_mae"),
    "AR0500SR": Stored("AR0500SR.map", me.from_occupancy, 5e-3),
    "Milan_1_1024": Stored("Milan_1_1024.map", me.from_occupancy, 5e-3),
    "spot": Stored("spot.obj", me.from_mesh, 1e-3),
    "fandisk": Stored("fandisk.obj", me.from_mesh, 1e-3),
    "armadillo": Stored("armadillo.obj", me.from_mesh, 1e-3),
    "pial": Stored("fsaverage5_pial_left.gii.gz", me.from_mesh, 1.5e-3),
}


def case_named(name: str, data: Path | None) -> Case:
    if name in CASES:
        return CASES[name]
    file, read, target, measure = STORED[name]
    return Case(partial(read, found_in(data, file)), target, found_in(data, f"{name}.csv"), measure)


def truth_of(case: Case, manifold: me.Manifold) -> Truth:
    if case.known is not None:
        return case.known.truth(2000)
    if isinstance(case.truth, Path):
        return read_truth(case.truth)
    p, q = manifold.sample(2000, seed=99).chunk(2)
    if case.truth is not None or manifold.has_exact_distance:
        return Truth(p, q, (case.truth or manifold.exact_distance)(p, q))
    return Truth(p, q, me.shortest_path(manifold, p, q, 2).length)


def _row(name: str, case: Case, output: Path) -> dict[str, Any]:
    manifold = case.manifold()
    field = trained(manifold, case.overrides, output / name)
    truth = truth_of(case, manifold)
    scores = errors(field.distance(truth.p, truth.q), truth.distance)
    error = scores[case.measure]
    true, (lower, upper) = truth.distance, field.bounds(truth.p, truth.q)
    refined = {}
    if case.known is not None:
        excess = field.distance(truth.p[:500], truth.q[:500], refine=True) / true[:500] - 1
        refined = {
            "refined: mean": float(excess.abs().mean()),
            "refined: over 1%": float((excess > 0.01).double().mean()),
            "truth beaten": field.metrics.get("truth_beaten_share"),
        }
    return {
        "case": name,
        "error": error,
        "self-reported": field.metrics[case.measure],
        "99th percentile": scores["p99_relative_error"],
        "worst": scores["max_relative_error"],
        "within bounds": float(
            ((lower <= true * (1 + 1e-6)) & (true <= upper * (1 + 1e-6))).double().mean()
        ),
        "width": float(((upper - lower) / true).nanmedian()),
        "target": case.target,
        "met": error <= case.target,
        "seconds": field.metrics["seconds"],
        "threads": torch.get_num_threads(),
        "model MB": (output / name / "model.pt").stat().st_size / 1e6,
        "peak MB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        **refined,
        **(tolerance_scores(field, truth) if field.metrics["hubs"] else {}),
    }


def _solver_row() -> dict[str, Any]:
    truth = read_truth(REFERENCE / "peaks.csv")
    paths, seconds = timed(lambda: me.shortest_path(me.Peaks(), truth.p, truth.q))
    scores = errors(paths.length, truth.distance)
    met = scores["relative_l2"] <= 5e-4 and scores["median_relative_error"] <= 1e-6
    name = f"peaks-solver (median {scores['median_relative_error']:.1e})"
    return {
        "case": name,
        "error": scores["relative_l2"],
        "target": 5e-4,
        "met": met,
        "seconds": seconds,
    }


def _paper_row(output: Path) -> dict[str, Any]:
    """The paper's loss, network and optimiser at CPU size, for as long as the default took."""
    default = _row("peaks", CASES["peaks"], output)
    small = ["model.width=128", "model.depth=4", "sampler.batch_size=1024", "sampler.chains=256"]
    field = me.fit(
        me.Peaks(), ["experiment=paper_peaks", *small, f"trainer.max_time={default['seconds']}"]
    )
    truth = read_truth(REFERENCE / "peaks.csv")
    error = errors(field.distance(truth.p, truth.q), truth.distance)["relative_l2"]
    ratio = error / default["error"]
    name = f"peaks-paper ({ratio:.0f} times the default's error; 25 wanted)"
    return {"case": name, "error": error, "met": ratio >= 25, "seconds": field.metrics["seconds"]}


def _close_row(output: Path) -> dict[str, Any]:
    """The mean relative error on peaks at each step in the chart, against the solver."""
    field = trained(me.Peaks(), (), output / "peaks")
    p = 0.89 * field.manifold.sample(1000, seed=7)
    angle = math.tau * torch.rand(len(p), generator=torch.Generator().manual_seed(7))
    row: dict[str, Any] = {"case": "peaks-close"}
    for step in (0.001, 0.01, 0.03, 0.1, 0.3):
        q = p + step * torch.stack([angle.cos(), angle.sin()], 1)
        true = me.shortest_path(field.manifold, p, q, 2).length
        row[f"step {step}"] = errors(field.distance(p, q), true)["mean_relative_error"]
    return row


def _measure(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    if name == "peaks-solver":
        return _solver_row()
    if name in ("peaks-paper", "peaks-close"):
        return (_paper_row if name == "peaks-paper" else _close_row)(arguments.output)
    case = case_named(name, arguments.data)
    return _row(name, replace(case, overrides=(*case.overrides, *arguments.set)), arguments.output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*CASES, "peaks-solver", "peaks-close", "peaks-paper", *STORED]
    parser.add_argument(
        "cases", nargs="*", help=f"default: all but peaks-accurate, of {', '.join(names)}"
    )
    parser.add_argument("--data", type=Path, help="the folder of the last cases' files")
    parser.add_argument("--set", nargs="+", default=[], metavar="OVERRIDE")
    parser.add_argument("--output", type=Path, default=Path("outputs/accuracy"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(names):
        parser.error(f"unknown case {unknown.pop()}; choose from {', '.join(names)}")
    left_out = {"peaks-accurate", *([] if arguments.data else STORED)}
    rows = [
        remembered(arguments.output / f"{name}.json", partial(_measure, name, arguments))
        for name in arguments.cases or [name for name in names if name not in left_out]
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
