"""Query speed and memory, as ratios within one run. Run nothing else meanwhile.

python -m scripts.benchmarks.speed MODEL [queries] [limit] [kmeans] [memory] [scaling]
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.fields import SharedEncoder, model_of
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from scripts.problems.measuring import REFERENCE, markdown, read_truth, timed, tolerance_scores

Rows = list[dict[str, Any]]
_ADAM_STEPS = 100
_TIMED_ADAM_STEPS = 10


def untrained(manifold: me.Manifold, *overrides: str) -> me.DistanceField:
    """A network's speed does not depend on its weights."""
    return me.DistanceField(EikonalModule(Plan(manifold, overrides)).model, None, {})


def _rate(work: Callable[[], Tensor], repeats: int = 3) -> float:
    """Entries of the result a second, at best."""
    runs = (timed(work) for _ in range(repeats))
    return max(result.numel() / seconds for result, seconds in runs)


def limit(model: str) -> Rows:
    """How near `cdist` comes to what the machine's multipliers allow, by a count of operations."""
    field = me.load(model)
    a, b = field.manifold.sample(4096, seed=0).float().chunk(2)
    frozen, square = model_of(field, a), torch.rand(2048, 2048)
    network, hubs, early_exit = frozen.network, frozen.hubs, frozen.early_exit
    assert isinstance(network, SharedEncoder) and hubs is not None and early_exit is not None
    first, second = frozen.encode(a), frozen.encode(b)
    upper, lower = hubs.bounds(first.located, second.located)
    near = float((upper < early_exit.far).double().mean())
    needy = float(
        (early_exit(upper, lower, frozen.pairs(first, second).chord())[1] > 0).double().mean()
    )
    # A sum and a minimum for each hub, and for near pairs three more for the lower bound.
    for_hubs = field.metrics["hubs"] * (2 + 3 * near)
    weights = [weight for weight, _ in network.head.tensors()] + [network.output.weight]
    operations = for_hubs + needy * sum(weight.numel() for weight in weights)
    works = (lambda: field.cdist(a, b), lambda: square @ square)
    pairs, entries = np.max([[_rate(work, 1) for work in works] for _ in range(8)], axis=0).tolist()
    # A fused multiplication and addition counts as one operation.
    peak = len(square) * entries
    figures = {
        "share of pairs that need the network": needy,
        "operations a pair": operations,
        "a float32 matmul, 10⁹ operations a second": peak / 1e9,
        "cdist, million pairs a second": pairs / 1e6,
        "its share of that peak": pairs * operations / peak,
    }
    return [{"measure": name, "value": value} for name, value in figures.items()]


def queries(model: str) -> Rows:
    field, paper = me.load(model), untrained(me.Peaks(), "model=paper")
    x = field.manifold.sample(400_000, seed=0).float()
    works: list[Callable[[], Tensor]] = [
        lambda: field.cdist(x[:2048], x[2048:4096]),
        lambda: paper.cdist(x[:128], x[128:256]),
        lambda: field.distance(x[::2], x[1::2]),
        lambda: paper.distance(x[:32768:2], x[1:32768:2]),
    ]
    # In turns, so that a machine whose speed drifts treats all alike.
    rates = np.median([[_rate(work, 1) for work in works] for _ in range(5)], axis=0)
    matrix, paper_matrix, scattered, paper_scattered = rates.tolist()
    p, q, true = truth = read_truth(REFERENCE / "peaks.csv")
    refined, flowed = field.distance(p, q, refine=True), field.geodesic(p, q, refine=False).length
    figures = {
        "cdist, million pairs a second": matrix / 1e6,
        "cdist against the paper's network": matrix / paper_matrix,
        "distance, million pairs a second": scattered / 1e6,
        "distance against the paper's network": scattered / paper_scattered,
        "refined: relative L2": float((refined - true).norm() / true.norm()),
        "refined: median relative error": float((refined / true - 1).abs().median()),
        "flow paths: median relative error": float((flowed / true - 1).abs().median()),
    }
    logs = {refine: field.log(p, q, refine) for refine in (False, True)}
    turned = field.manifold.norm(p, logs[False] - logs[True]) / true
    lower, upper = field.bounds(p, q, tight=True)
    figures |= {
        "log against the refined one: median": float(turned.median()),
        "log against the refined one: 90th percentile": float(turned.quantile(0.9)),
        "tight bounds: share held": float(((lower <= true) & (true <= upper)).double().mean()),
        **tolerance_scores(field, truth),
    }
    for refine in (False, True):
        back = me.exp(field.manifold, p[:200], logs[refine][:200])
        figures[f"exp(log), refine={refine}: median miss in the chart"] = float(
            (back - q[:200]).norm(dim=1).nanmedian()
        )
    return [{"measure": name, "value": value} for name, value in figures.items()]


def _adam_means(
    field: me.DistanceField, start: Tensor, x: Tensor, labels: Tensor, steps: int
) -> Tensor:
    centre = start.clone().requires_grad_()
    optimizer = torch.optim.Adam([centre], lr=1e-2)
    for _ in range(steps):
        optimizer.zero_grad()
        torch.autograd.backward(field.distance(centre[labels], x).square().sum())
        optimizer.step()
        centre.data.clamp_(-3, 3)
    return centre.detach()


def kmeans(model: str) -> Rows:
    """The paper's procedure runs in full on our field, for its inertia and its count of steps.

    Its time is that count times the measured cost of a step with a network of the paper's size.
    """
    field, paper = me.load(model), untrained(me.Peaks(), "model=paper")
    x = field.manifold.sample(2500, seed=0).float()
    ours, seconds = timed(lambda: me.KMeans(field, 5, random_state=0).fit(x))
    centres, labels, rounds = x[:5], torch.full((len(x),), -1), 0
    while not torch.equal(labels, assigned := field.cdist(x, centres).argmin(1)) and rounds < 20:
        labels, rounds = assigned, rounds + 1
        centres = _adam_means(field, centres, x, labels, _ADAM_STEPS)
    steps = _TIMED_ADAM_STEPS
    sample = timed(lambda: _adam_means(paper, centres, x, labels, steps))[1]
    theirs = sample * rounds * _ADAM_STEPS / steps
    inertia = float(field.cdist(x, centres).amin(1).square().sum())
    return [
        {
            "k-means": "KMeans",
            "seconds": seconds,
            "inertia": ours.inertia_,
            "speed-up": theirs / seconds,
        },
        {
            "k-means": f"paper's, {rounds} rounds (time extrapolated)",
            "seconds": theirs,
            "inertia": inertia,
        },
    ]


def _measured(work: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float, float]:
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    result = work(*arguments)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return result, time.perf_counter() - start, grown


def in_new_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result of `work`, its seconds, and by how many MB it raised the peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measured, work, arguments).result()


def _memory_job(model: str, points: int, starts: int | None) -> None:
    field = me.load(model)
    x = field.manifold.sample(points, seed=0).float()
    if starts is None:
        field.cdist(x)
    else:
        me.KMeans(field, 5, n_init=starts, max_iter=3, random_state=0).fit(x)


def memory(model: str) -> Rows:
    jobs = {
        "cdist, 2,000 points (result 15 MB)": (2000, None),
        "cdist, 20,000 points (result 1,526 MB)": (20000, None),
        "k-means, 25,000 points, 1 start of 3 rounds": (25000, 1),
        "k-means, 25,000 points, 4 starts of 3 rounds": (25000, 4),
        "k-means, 250,000 points, 1 start of 3 rounds": (250000, 1),
    }
    measured = {name: in_new_process(_memory_job, model, *job) for name, job in jobs.items()}
    return [
        {"job": name, "seconds": seconds, "extra MB": grown}
        for name, (_, seconds, grown) in measured.items()
    ]


def _scaling_row(dim: int) -> dict[str, Any]:
    sphere = me.Hypersphere(dim)
    field, x = untrained(sphere), sphere.sample(200_000, seed=0).float()
    plan = Plan(sphere, ["anchors.count=0", "evaluation.pairs=1"])
    module, data = EikonalModule(plan), EikonalDataModule(plan)
    data.setup("fit")
    batches = iter(data.train_dataloader())
    step = min(
        timed(lambda: module.backward(module.training_step(next(batches), 0)))[1] for _ in range(8)
    )
    return {
        "dimension": dim,
        "loss and gradient, ms": 1e3 * step,
        "distance of 10⁴ pairs, µs each": 1e6
        / _rate(lambda: field.distance(x[:20_000:2], x[1:20_000:2])),
        "of 10⁵ pairs": 1e6 / _rate(lambda: field.distance(x[::2], x[1::2])),
        "cdist, µs a pair": 1e6 / _rate(lambda: field.cdist(x[:1024], x[1024:2048])),
    }


def scaling(model: str) -> Rows:
    return [_scaling_row(dim) for dim in (2, 10, 50)]


def main() -> None:
    parts = {part.__name__: part for part in (queries, limit, kmeans, memory, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a default run on peaks")
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(markdown(parts[name](arguments.model)), flush=True)


if __name__ == "__main__":
    main()
