"""`field.interpolate`: its misses by the solver, and its time over that of one `field.log`.

python -m scripts.benchmarks.interpolation RUN
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import manifold_eikonal as me
from scripts.problems.measuring import markdown, timed


def _seconds(query: Callable[..., Any], size: int, *columns: Tensor) -> float:
    batches = list(zip(*(x.split(size) for x in columns), strict=True))[:6]
    return sum(timed(partial(query, *batch))[1] for batch in batches) / len(batches)


def scores(field: me.DistanceField) -> dict[str, Any]:
    space = field.manifold
    p, q = space.sample(8192, seed=4).float().chunk(2)
    t = torch.rand(4096, generator=torch.Generator().manual_seed(0))
    a, b, shares = (x[:1024].double() for x in (p, q, t))
    x, v = field.interpolate(a, b, shares)
    whole, first, last = (
        me.shortest_path(space, *ends, 2).length for ends in ((a, b), (a, x), (x, b))
    )
    misses = (first / whole - shares).abs().maximum((last / whole - 1 + shares).abs())
    true = field.interpolate(a, b, shares, refine=True)[1]
    row = {"median miss": float(misses.median()), "99th": float(misses.quantile(0.99))}
    row["velocity"] = float((space.norm(x, v - true) / whole).median())
    field.log(p, q)
    for size in (4096, 128):
        seconds = _seconds(field.interpolate, size, p, q, t)
        row |= {f"{size}: s": seconds, f"{size}: logs": seconds / _seconds(field.log, size, p, q)}
    return row


if __name__ == "__main__":
    print(markdown([scores(me.load(sys.argv[1]))]))
