"""Each optimiser's error after the same seconds of training, on the same anchors and hubs.

python -m scripts.benchmarks.optimisers [--seconds 20] [--spaces peaks flat-5 silu-6]
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import errors
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from scripts.benchmarks.accuracy import CASES, truth_of
from scripts.problems.latent_spaces import DESIGNS, UNSEEN, latent_space, unseen_truth
from scripts.problems.measuring import Truth, markdown, timed

_OPTIMISERS = ("lbfgs", "adam", "muon", "adamw", "soap")
_TRIAL_STEPS = 30


def _problem(name: str) -> tuple[me.Manifold, Tensor | None, Truth]:
    if name in DESIGNS:
        manifold, codes = latent_space(name)
        return manifold, codes[UNSEEN:], unseen_truth(manifold, codes)
    manifold = CASES[name].manifold()
    return manifold, None, truth_of(CASES[name], manifold)


def rows(name: str, seconds: float) -> Iterator[dict[str, Any]]:
    manifold, points, (p, q, true) = _problem(name)
    usual, samples = Plan(manifold, points=points).settings.model, None
    # A run of fewer steps would choose fewer hubs.
    fixed = [f"model.{key}={getattr(usual, key)}" for key in ("hubs", "hub_nodes", "early_exit")]

    def run(optimiser: str, steps: int) -> tuple[EikonalModule, EikonalDataModule]:
        overrides = [*fixed, "anchors.rounds=1", f"optimizer={optimiser}"]
        plan = Plan(manifold, [*overrides, f"trainer.max_steps={steps}"], points=points)
        module, data = EikonalModule(plan), EikonalDataModule(plan)
        data.known = samples
        return module, data

    def fit(module: EikonalModule, data: EikonalDataModule) -> float:
        trainer = lightning.Trainer(max_steps=module.plan.max_steps, barebones=True)
        return timed(lambda: trainer.fit(module, datamodule=data))[1]

    data = run("soap", 2000)[1]
    data.setup("fit")
    samples = data.samples
    for optimiser in _OPTIMISERS:
        short, long = (fit(*run(optimiser, k * _TRIAL_STEPS)) for k in (1, 3))
        steps = int(seconds * 3 * _TRIAL_STEPS / min(long, 3 * short))
        module, data = run(optimiser, steps)
        row = {"space": name, "optimiser": optimiser, "steps": steps, "seconds": fit(module, data)}
        yield row | {"error": errors(module.to_field().distance(p, q), true)["relative_l2"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--spaces", nargs="+", default=["peaks", "flat-5", "silu-6"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.spaces:
        print(markdown(list(rows(name, arguments.seconds))), flush=True)


if __name__ == "__main__":
    main()
