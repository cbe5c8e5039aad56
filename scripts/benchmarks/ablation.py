"""Remove or swap one part of the default recipe at a time, at equal steps and over several seeds.

python -m scripts.benchmarks.ablation [CASE ...] [--steps 600] [--seeds 3] [--variants NAME ...]
"""

import argparse
import logging
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Trainer

from manifold_eikonal.fields import errors
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from manifold_eikonal.training.cluster import Ranks
from manifold_eikonal.training.supervision import SharedWork
from scripts.benchmarks.accuracy import CASES, truth_of
from scripts.problems.measuring import markdown, remembered, timed

VARIANTS = {
    "default": [],
    "no tangents": ["model.loss.tangent=0"],
    "no residual": ["model.loss.residual=0"],
    "neither": ["model.loss.tangent=0", "model.loss.residual=0"],
    "no hubs": ["model.hubs=0"],
    "no anchors": ["anchors.count=0", "sampler.batch_size=512"],
    "no roadmap": ["anchors.routes=0"],
    "one round": ["anchors.rounds=1"],
    "Adam": ["optimizer.name=adam", "optimizer.lr=3e-3"],
    "modified MLP": ["model.network=modified_mlp", "model.depth=4"],
    "curvature sampling": ["sampler=curvature", "sampler.chains=256", "sampler.burn_in=20"],
    "upper bound": ["model.upper_bound=true"],
}
SIZES = [
    "sampler.batch_size=1024",
    "evaluation.pairs=16",
    "trainer.enable_progress_bar=false",
]


class _Borrowing(EikonalDataModule):
    """With the samples of the `lender`'s plan, which are solved only once."""

    def __init__(self, plan: Plan, lender: Plan) -> None:
        super().__init__(plan)
        self._lender = EikonalDataModule(lender)
        self._lender.setup("fit")

    def setup(self, stage: str) -> None:
        self.work, samples = SharedWork(self.plan, Ranks(), self.store), self._lender.samples
        self.samples = samples if self.plan.settings.model.hubs else samples._replace(hubs=None)


def _scores(case: str, shared: Plan, overrides: list[str]) -> list[float]:
    """The relative L2 error, the median error of the flow's norm, and the seconds of training."""
    plan = Plan(shared.manifold, [*SIZES, *overrides])
    anchors, data = plan.settings.anchors, EikonalDataModule(plan)
    # A variant that changes how the first anchors are made solves its own. Hubs do: with
    # them, most anchors are short.
    is_alike = anchors == shared.settings.anchors or plan.space.graph is not None
    if anchors.count == 0 or (
        is_alike and bool(plan.settings.model.hubs) == bool(shared.settings.model.hubs)
    ):
        data = _Borrowing(plan, shared)
    module = EikonalModule(plan)
    trainer = Trainer(max_steps=plan.max_steps, limit_val_batches=0, barebones=True)
    seconds = timed(lambda: trainer.fit(module, datamodule=data))[1]
    field, (p, q, true) = module.to_field(), truth_of(CASES[case], plan.manifold)
    flow = (plan.manifold.norm(q, field.flow(p, q)) - 1).abs().median()
    return [errors(field.distance(p, q), true)["relative_l2"], float(flow), seconds]


def _rows(case: str, arguments: argparse.Namespace) -> list[dict[str, Any]]:
    anchors = f"anchors.count={arguments.anchors}"
    shared = Plan(CASES[case].manifold(), [*SIZES, anchors])
    rows = []
    for name in arguments.variants:
        overrides = [anchors, *VARIANTS[name], f"trainer.max_steps={arguments.steps}"]
        runs = np.array(
            [
                remembered(
                    arguments.output / case / f"{name}-{seed}.json",
                    partial(_scores, case, shared, [*overrides, f"seed={seed}"]),
                )
                for seed in range(arguments.seeds)
            ]
        )
        error, flow, seconds = runs.mean(0).tolist()
        spread = f"{runs[:, 0].min():.2e} to {runs[:, 0].max():.2e}"
        row = {"relative L2": error, "range": spread, "flow error": flow, "seconds": seconds}
        rows.append({"case": case, "variant": name, **row})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["peaks"], help=", ".join(CASES))
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--anchors", type=int, default=12000)
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS), default=list(VARIANTS))
    parser.add_argument("--output", type=Path, default=Path("outputs/ablation"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    print(markdown([row for case in arguments.cases for row in _rows(case, arguments)]))


if __name__ == "__main__":
    main()
