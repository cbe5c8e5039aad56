"""Each result of the paper, for one recipe: the figures are saved and the numbers returned."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import manifold_eikonal as me
from manifold_eikonal.fields import errors
from manifold_eikonal.geodesics import shoot
from manifold_eikonal.geometry import space_of
from manifold_eikonal.training import curvature_samples, keyed_generator
from scripts.problems.measuring import REFERENCE, read_truth, trained

Results = dict[str, Any]
_DIMENSIONS = (2, 5, 10, 15, 20)
_SMALL_PAPER = ["model.width=64", "model.depth=4", "sampler.chains=128", "sampler.burn_in=20"]
_SMALL_DEFAULT = ["model.width=64", "model.head_width=64"]
_PEAKS = me.Peaks()
_CORNERS = [[-2.0, -2.0], [2.0, -2.0], [2.0, 2.0], [-2.0, 2.0]]


@dataclass
class Study:
    recipe: str
    size: str
    folder: Path
    extra: list[str]

    def overrides(self, experiment: str, steps: int, batch: int = 512) -> list[str]:
        """At CPU size both recipes get `steps` steps; at the paper's, each has its own settings."""
        chosen = [f"experiment=paper_{experiment}"] if self.recipe == "paper" else []
        if self.size == "cpu":
            # So short a run needs a higher rate, and a decay that acts within its steps.
            schedule = ["optimizer.lr=5e-3", f"optimizer.decay_steps={max(1, steps // 12)}"]
            chosen += _SMALL_PAPER + schedule if self.recipe == "paper" else _SMALL_DEFAULT
            chosen += [
                f"trainer.max_steps={steps}",
                f"sampler.batch_size={batch}",
                "evaluation.figures=false",
            ]
        return [*chosen, *self.extra]

    def save(self, figure: Figure, name: str) -> None:
        me.plots.save(figure, self.folder / f"{name}.png")

    def global_peaks(self) -> me.DistanceField:
        overrides = [*self.overrides("peaks", 1200, 1024), "evaluation.pairs=64"]
        return trained(_PEAKS, overrides, self.folder / "runs/peaks")


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.8 * columns, 4.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns).flatten()


def _sweep(study: Study, kind: str) -> dict[int, list[Path]]:
    """A Hydra sweep over dimensions and five seeds."""
    root = study.folder / "runs" / kind
    place = [f"hydra.sweep.dir='{root}'", "hydra.sweep.subdir=${manifold.dim}-${seed}"]
    choice = [
        f"manifold={kind}",
        f"manifold.dim={','.join(map(str, _DIMENSIONS))}",
        "seed=range(5)",
    ]
    steps = 20 if (kind, study.recipe) == ("euclidean", "default") else 300
    few = ["anchors.count=0"] if study.size == "cpu" else []
    words = [*study.overrides(kind, steps, 256), *few, *choice, *place]
    subprocess.run([sys.executable, "-m", "manifold_eikonal", "train", "-m", *words], check=True)
    return {dim: [root / f"{dim}-{seed}" for seed in range(5)] for dim in _DIMENSIONS}


def _dimension_study(study: Study, kind: str) -> Results:
    runs = _sweep(study, kind)
    found = np.array(
        [[me.load(folder).metrics["relative_l2"] for folder in runs[dim]] for dim in _DIMENSIONS]
    )
    figure, axes = _panels(1, 3)
    field = me.load(runs[2][0])
    me.plots.distance_field(field, ax=axes[0])
    me.plots.error_map(field, ax=axes[1])
    axes[2].errorbar(_DIMENSIONS, found.mean(1), found.std(1), marker="o")
    axes[2].set(xlabel="dimension", ylabel="relative L2 error", yscale="log", title="Five seeds")
    study.save(figure, kind)
    return {
        f"{kind}, n = {dim}": float(error)
        for dim, error in zip(_DIMENSIONS, found.mean(1), strict=True)
    }


def _single_point_field(
    study: Study, source: list[float], steps: int, batch: int
) -> me.DistanceField:
    few = (
        [f"anchors.count={max(1000, 2 * steps)}"]
        if (study.size, study.recipe) == ("cpu", "default")
        else []
    )
    overrides = [
        *study.overrides("peaks_single", steps, batch),
        *few,
        f"source={source}",
        "evaluation.pairs=16",
    ]
    return trained(
        _PEAKS, overrides, study.folder / f"runs/source_{source[0]:g}_{source[1]:g}_{steps}"
    )


def single_point(study: Study) -> Results:
    field, origin = _single_point_field(study, [0.0, 0.0], 1000, 512), [0.0, 0.0]
    figure, axes = _panels(1, 3)
    me.plots.curvature(
        _PEAKS, curvature_samples(_PEAKS, 1500, 1, 0.1, 100, keyed_generator(0, "plot")), ax=axes[0]
    )
    me.plots.distance_field(field, ax=axes[1])
    targets = space_of(_PEAKS).domain.spread(10) * 0.9
    velocities = -field.flow(origin, targets) * field.distance(origin, targets)[:, None]
    onward = (torch.linspace(0, 1, 65)[:, None] * velocities[:, None]).flatten(0, 1)
    starts = targets.repeat_interleave(65, 0)
    shots = shoot(space_of(_PEAKS).geometry, starts, onward[:, None])[:, 0].view(-1, 65, 2)
    for lines, colour, width in (
        (shots, "red", 3),
        (field.geodesic(origin, targets, refine=False).points, "yellow", 1.2),
    ):
        axes[1].plot(*lines.permute(2, 1, 0), color=colour, linewidth=width)
    grid = torch.cartesian_prod(*[torch.linspace(-2.4, 2.4, 7, dtype=torch.float64)] * 2).round(
        decimals=6
    )
    table = torch.stack(
        [_single_point_field(study, p.tolist(), 200, 256).distance(p, grid) for p in grid]
    )
    axes[2].scatter(table, table.T, s=3)
    axes[2].set(xlabel="φ(q; p)", ylabel="φ(p; q)", title="Symmetry of 7 x 7 fields")
    study.save(figure, "peaks_single_point")
    q = _PEAKS.sample(500, seed=0)
    return {
        "peaks from (0, 0): relative L2": errors(
            field.distance(origin, q), me.shortest_path(_PEAKS, origin, q).length
        )["relative_l2"],
        "peaks from (0, 0): median miss of the integrated geodesics": float(
            shots[:, -1].norm(dim=1).nanmedian()
        ),
        "peaks, 7 x 7 fields: relative asymmetry": float((table - table.T).norm() / table.norm()),
        "peaks, 7 x 7 fields: relative L2": errors(
            table, me.shortest_path(_PEAKS, grid[:, None], grid, 2).length
        )["relative_l2"],
    }


def global_field(study: Study) -> Results:
    field, (p, q, true) = study.global_peaks(), read_truth(REFERENCE / "peaks.csv")
    splines = me.baselines.spline_path(
        _PEAKS, p[:100], q[:100], max_steps=50_000 if study.size == "paper" else 2000
    )
    learned, lengths = (
        field.distance(p[:100], q[:100])[splines.converged],
        splines.length[splines.converged],
    )
    figure, axes = _panels(1, 2)
    for ax, other, name in (
        (axes[0], lengths, "converged spline"),
        (axes[1], true[:100][splines.converged], "true distance"),
    ):
        ax.scatter(other, learned, s=8)
        ax.axline((0, 0), slope=1, color="black", linewidth=0.7)
        ax.set(xlabel=name, ylabel="field")
    study.save(figure, "peaks_splines")
    figure, axes = _panels(2, 3)
    for ax, source in zip(axes, [[0.0, 0.0], *_CORNERS], strict=False):
        me.plots.distance_field(field, source, ax=ax)
    cycle = field.geodesic(_CORNERS, _CORNERS[1:] + _CORNERS[:1], refine=False)
    me.plots.paths(_PEAKS, cycle, ax=axes[5])
    study.save(figure, "peaks_fields")
    return {
        "peaks, all pairs: relative L2": errors(field.distance(p, q), true)["relative_l2"],
        "splines converged, of 100": int(splines.converged.sum()),
        "median of field / spline": float((learned / lengths).median()),
        "sides of the cycle that the flow completes": int(cycle.converged.sum()),
    }


def mixture_mean(study: Study) -> Results:
    mixture = me.GaussianMixture()
    field = trained(mixture, study.overrides("mixture", 1000), study.folder / "runs/mixture")
    points = mixture.sample_mixture(2000, seed=0)
    mean = me.FrechetMean(field).fit(points)
    study.save(me.plots.mean_trajectories(mixture, points, mean), "mixture_mean")
    solver = me.baselines.log_exp_mean(mixture, points, tol=1e-4)
    # A lattice weighted by the density is the mixture itself, free of sampling noise.
    lattice = space_of(mixture).domain.lattice(48).view(-1, 2)
    whole = me.FrechetMean(field).fit(lattice, sample_weight=mixture.immerse(lattice)[:, 2])
    expected = mixture.expected_value.numpy()

    def miss_of_expected(estimates: np.ndarray) -> float:
        return float(np.linalg.norm(estimates - expected, axis=1).mean() / np.linalg.norm(expected))

    return {
        "mean: spread of the 16 starts / width": float(np.ptp(mean.estimates_, axis=0).max() / 6),
        "mean: miss of the solver's mean / width": float(
            np.linalg.norm(mean.estimates_ - solver, axis=1).max() / 6
        ),
        "mean of 2,000 draws: relative miss of the expected value": miss_of_expected(
            mean.estimates_
        ),
        "mean of the density: the same": miss_of_expected(whole.estimates_),
    }


def clustering(study: Study) -> Results:
    points = _PEAKS.sample(2500, seed=0)
    found = {
        "chart": me.baselines.chart_kmeans(_PEAKS, points, 5, 0),
        "ambient": me.baselines.ambient_kmeans(_PEAKS, points, 5, 0),
        "geodesic": me.KMeans(study.global_peaks(), 5, n_init=2, random_state=0).fit(points),
    }
    figure, axes = _panels(1, 3)
    results = {}
    for ax, (name, estimator) in zip(axes, found.items(), strict=True):
        me.plots.clusters(_PEAKS, points, estimator, ax=ax)
        ax.set_title(f"{name.capitalize()} distance")
        centres = estimator.cluster_centers_[estimator.labels_, :2]
        lengths = me.shortest_path(_PEAKS, points, centres, 2, starts=1, tolerance=1e-3).length
        results[f"{name} k-means: inertia by the solver"] = float(lengths.square().sum())
    study.save(figure, "clusters")
    return results


PARTS = {
    "euclidean": lambda study: _dimension_study(study, "euclidean"),
    "hypersphere": lambda study: _dimension_study(study, "hypersphere"),
    "single": single_point,
    "global": global_field,
    "mean": mixture_mean,
    "clusters": clustering,
}
