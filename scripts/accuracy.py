"""Train with default settings, and score against truth that training never saw.

python -m scripts.accuracy [CASE ...] [--marmousi GRID.npy TABLE.csv]
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import errors
from manifold_eikonal.training import terrain_from_config
from scripts.measuring import REFERENCE, Truth, markdown, read_truth, remembered, timed, trained


@dataclass
class Case:
    manifold: Callable[[], me.Manifold]
    target: float
    truth: Path | Callable[[Tensor, Tensor], Tensor] | None = None
    measure: str = "relative_l2"
    overrides: tuple[str, ...] = ()


def _warp(x: Tensor) -> Tensor:
    return x + 0.3 * (1.5 * x.roll(-1, -1)).sin()


def _warped_flat_space() -> me.Manifold:
    """Flat 5-space in the coordinates of `_warp`, known only by its metric."""

    def metric(x: Tensor) -> Tensor:
        coupling = torch.diag_embed(0.45 * (1.5 * x).cos()).roll(-1, -2)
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


CASES = {
    "peaks": Case(me.Peaks, 1.5e-3, REFERENCE / "peaks.csv"),
    "peaks-quick": Case(me.Peaks, 1e-2, REFERENCE / "peaks.csv", overrides=("experiment=quick",)),
    "peaks-accurate": Case(
        me.Peaks, 7e-4, REFERENCE / "peaks.csv", overrides=("experiment=accurate",)
    ),
    "sphere-2": Case(lambda: me.Hypersphere(2), 2e-4),
    "sphere-20": Case(lambda: me.Hypersphere(20), 1e-3),
    "euclidean-2": Case(lambda: me.Euclidean(2), 1e-5),
    "euclidean-20": Case(lambda: me.Euclidean(20), 1e-5),
    "hyperbolic-2": Case(lambda: me.Hyperbolic(2), 3e-4),
    "hyperbolic-10": Case(lambda: me.Hyperbolic(10), 3e-4),
    "jacksboro": Case(lambda: terrain_from_config(None), 2e-3, REFERENCE / "jacksboro.csv"),
    "egg-crate": Case(_surface("2*sin(2*x)*cos(1.5*y)"), 3e-3),
    "flat-5": Case(
        _warped_flat_space, 2e-3, lambda p, q: torch.sqrt((_warp(p) - _warp(q)).square().sum(-1))
    ),
    "flat-torus": Case(_flat_torus, 3e-3, _round_the_torus),
}


def truth_of(case: Case, manifold: me.Manifold) -> Truth:
    if isinstance(case.truth, Path):
        return read_truth(case.truth)
    p, q = manifold.sample(4000, seed=99).chunk(2)
    if case.truth is not None or manifold.has_exact_distance:
        return Truth(p, q, (case.truth or manifold.exact_distance)(p, q))
    return Truth(p, q, me.shortest_path(manifold, p, q, 2).length)


def _row(name: str, case: Case, output: Path) -> dict[str, Any]:
    manifold = case.manifold()
    field = trained(manifold, case.overrides, output / name)
    truth = truth_of(case, manifold)
    error = errors(field.distance(truth.p, truth.q), truth.distance)[case.measure]
    return {
        "case": name,
        "error": error,
        "self-reported": field.metrics[case.measure],
        "target": case.target,
        "met": error <= case.target,
        "seconds": field.metrics["seconds"],
        "threads": torch.get_num_threads(),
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*CASES, "peaks-solver", "peaks-paper"]
    parser.add_argument(
        "cases", nargs="*", help=f"default: all but peaks-accurate, of {', '.join(names)}"
    )
    parser.add_argument("--marmousi", nargs=2, type=Path, metavar=("GRID", "TABLE"))
    parser.add_argument("--output", type=Path, default=Path("outputs/accuracy"))
    arguments = parser.parse_args()
    if arguments.marmousi:
        grid, table = arguments.marmousi
        CASES["marmousi"] = Case(lambda: me.from_speeds(grid, 0.0125), 2e-3, table, "relative_mae")
        names.append("marmousi")
    if unknown := set(arguments.cases) - set(names):
        parser.error(f"unknown case {unknown.pop()}; choose from {', '.join(names)}")
    rows = []
    for name in arguments.cases or [name for name in names if name != "peaks-accurate"]:

        def measure(name: str = name) -> dict[str, Any]:
            if name in CASES:
                return _row(name, CASES[name], arguments.output)
            return _solver_row() if name == "peaks-solver" else _paper_row(arguments.output)

        rows.append(remembered(arguments.output / f"{name}.json", measure))
    print(markdown(rows))


if __name__ == "__main__":
    main()
