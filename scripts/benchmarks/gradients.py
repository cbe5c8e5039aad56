"""How far a field's gradient is from the true one, by the metric.

python -m scripts.benchmarks.gradients RUN ... [--pairs 2000]
"""

import argparse
from typing import Any

import torch

import manifold_eikonal as me
from scripts.problems.measuring import markdown


def row(run: str, pairs: int) -> dict[str, Any]:
    field = me.load(run)
    space = field.manifold
    p, q = space.sample(2 * pairs, seed=11).chunk(2)
    paths = me.shortest_path(space, p.requires_grad_(), q, 2)
    usable = paths.length.isfinite() & paths.converged
    true, found = (
        torch.autograd.grad(lengths[usable].sum(), p)[0]
        for lengths in (paths.length, field.distance(p, q))
    )
    x, miss = p.detach()[usable], (found - true)[usable]
    raised = (space.inverse_metric(x) @ space.tangent(x, miss)[..., None])[..., 0]
    sizes = space.norm(x, raised)
    shares = {"median": 0.5, "90th": 0.9, "99th": 0.99, "worst": 1.0}
    return {"run": run, **{name: float(sizes.quantile(k)) for name, k in shares.items()}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--pairs", type=int, default=2000)
    arguments = parser.parse_args()
    print(markdown([row(run, arguments.pairs) for run in arguments.runs]))
