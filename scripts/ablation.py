"""Remove or swap one part of the default recipe at a time, on peaks, at equal training time.

python -m scripts.ablation [--seconds 30]
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import errors
from manifold_eikonal.training import Run, compose_config
from manifold_eikonal.training._train import _optimise, _started
from scripts.measuring import REFERENCE, markdown, read_truth, remembered, timed

Samples = tuple[Tensor | None, Tensor | None]
VARIANTS = {
    "default": [],
    "no anchors": ["anchors.count=0", "sampler.batch_size=512"],
    "no tangents": ["model.loss.tangent=0"],
    "no residual": ["model.loss.residual=0"],
    "neither tangents nor residual": ["model.loss.tangent=0", "model.loss.residual=0"],
    "Adam": ["optimizer.name=adam", "optimizer.lr=3e-3"],
    "modified MLP, 4 x 64": ["model.network=modified_mlp", "model.depth=4"],
    "curvature sampling": ["sampler=curvature", "sampler.chains=256", "sampler.burn_in=20"],
    "upper bound": ["model.upper_bound=true"],
}
SIZES = [
    "model.width=64",
    "model.head_width=64",
    "sampler.batch_size=1024",
    "trainer.enable_progress_bar=false",
]


def _run(overrides: list[str], steps: int, samples: Samples) -> Run:
    run = _started(
        compose_config([*SIZES, *overrides, f"trainer.max_steps={steps}"]), {}, me.Peaks(), None
    )
    run.anchors, run.held_out = samples
    return run


def _affordable_steps(seconds: float, samples: Samples) -> dict[str, int]:
    """The steps that each variant takes in `seconds`, so that its schedule can end on time."""

    def step_time(overrides: list[str]) -> float:
        probes = [_run(overrides, steps, samples) for steps in (5, 55)]
        short, long = (timed(partial(_optimise, run))[1] for run in probes)
        return (long - short) / 50

    # In turns, so that a machine whose speed drifts treats all alike.
    times = np.median([[step_time(each) for each in VARIANTS.values()] for _ in range(5)], axis=0)
    return {name: int(seconds / time) for name, time in zip(VARIANTS, times, strict=True)}


def _row(name: str, steps: int, samples: Samples) -> dict[str, Any]:
    run = _run(VARIANTS[name], steps, samples)
    field, spent = timed(lambda: _optimise(run))
    p, q, true = read_truth(REFERENCE / "peaks.csv")
    scores = errors(field.distance(p, q), true)
    return {
        "variant": name,
        "steps": run.max_steps,
        "seconds": spent,
        "relative L2": scores["relative_l2"],
        "median error of the flow's norm": float(
            (field.manifold.norm(q, field.flow(p, q)) - 1).abs().median()
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="training time of each variant")
    parser.add_argument("--output", type=Path, default=Path("outputs/ablation"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", me.AccuracyWarning)
    shared = _run(["anchors.count=20000", "evaluation.pairs=16"], 1, (None, None))
    _optimise(shared)
    samples = shared.anchors, shared.held_out
    steps = remembered(
        arguments.output / "steps.json", partial(_affordable_steps, arguments.seconds, samples)
    )
    rows = [
        remembered(arguments.output / f"{name}.json", partial(_row, name, steps[name], samples))
        for name in VARIANTS
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
