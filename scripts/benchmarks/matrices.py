"""Means of covariances beside pyRiemann, and distances between frames beside geomstats.

python -m scripts.benchmarks.matrices

Needs the benchmark extra; run nothing else meanwhile.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from pyriemann.geometry.mean import mean_riemann

import manifold_eikonal as me
from scripts.problems.measuring import markdown, timed


def means() -> Iterator[dict[str, Any]]:
    for count, n, span in ((1000, 8, 2), (1000, 8, 10), (1000, 8, 100), (50, 3, 10), (300, 22, 10)):
        space = me.SPD(n, eigenvalues=(1 / span, span))
        mixing = np.random.default_rng(0).normal(size=(n, n)) + 3 * np.eye(n)
        x = mixing @ space.sample(count, seed=0).view(-1, n, n).numpy() @ mixing.T
        row: dict[str, Any] = {"matrices": f"{count} of {n} x {n}", "spread": span**2}
        for name, mean in (
            ("ours", lambda x, space=space: me.FrechetMean(space, tol=1e-9).fit(x).estimate_),
            ("pyRiemann", mean_riemann),
        ):
            found, seconds = min((timed(partial(mean, x)) for _ in range(5)), key=lambda k: k[1])
            residual = space.norm(found, me.log(space, found, x).mean(0))
            row |= {f"{name}: residual": float(residual), f"{name}: ms": 1000 * seconds}
        yield row


def frames(pairs: int = 64) -> Iterator[dict[str, Any]]:
    """The truth is the length of an arc of the closed-form exp."""
    # Its release 2.8 imports a name that NumPy has since removed.
    vars(np).setdefault("trapz", np.trapezoid)
    from geomstats.geometry.stiefel import Stiefel

    space, peer = me.Stiefel(7, 3, "canonical"), Stiefel(7, 3).metric
    p, noise = space.sample(2 * pairs, seed=0).chunk(2)
    v = space.tangent(p, noise)
    me.shortest_path(space, p[:2], noise[:2])
    for length in (0.5, 1.5, 2.5):
        q = me.exp(space, p, v * length / space.norm(p, v)[:, None])
        a, b = (x.view(-1, 7, 3).numpy() for x in (p, q))
        row: dict[str, Any] = {"length": length}
        for name, distance in (
            ("ours", lambda q=q: me.shortest_path(space, p, q, 2).length),
            ("geomstats", partial(peer.dist, a, b)),
        ):
            found, seconds = timed(distance)
            worst = (torch.as_tensor(found) / length - 1).abs().max()
            row |= {f"{name}: worst": float(worst), f"{name}: ms a pair": 1000 * seconds / pairs}
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(markdown(list(means())), markdown(list(frames())), sep="\n")
