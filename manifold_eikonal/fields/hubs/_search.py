"""The search over hubs for the tightest bounds.

A `table` is `(nodes, hubs)`, and its entries plus an offset are distances. A point is given as the
`nodes` around it and their `weights`.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from manifold_eikonal._core import Array, Kernel
from manifold_eikonal.geometry import dot

_ENTRIES_AT_ONCE, _MANY_PAIRS = 2**24, 2**16


class Search(NamedTuple):
    """How to read a table. Where the upper bound is beyond `far`, any lower bound will do.

    If there are `steps`, a form may interpolate only a shortlist of the hubs.
    """

    offset: float
    directed: bool = False
    far: float = math.inf
    steps: Callable[[], Array | None] = lambda: None


def _sums_and_gaps(a: Tensor, b: Tensor, directed: bool) -> tuple[Tensor, Tensor]:
    """Every upper and every lower bound `(..., k)` that two points' rows of the table give."""
    if not directed:
        return a + b, (a - b).abs()
    # The distances to the hubs come first, and then those from them.
    half, gaps = a.shape[-1] // 2, a - b
    is_to_hub = torch.arange(a.shape[-1], device=a.device) < half
    return a[..., :half] + b[..., half:], torch.where(is_to_hub, gaps, -gaps).relu()


def _all_sums_and_gaps(
    first: Tensor, second: Tensor, directed: bool
) -> Iterable[tuple[Tensor, Tensor]]:
    """Of all pairs of rows, a chunk at a time. Compiled, they are never stored, and need none."""
    if torch.compiler.is_compiling():
        return [_sums_and_gaps(first[:, None], second, directed)]
    chunks = first[:, None].split(max(1, _ENTRIES_AT_ONCE // max(1, second.numel())))
    return (_sums_and_gaps(chunk, second, directed) for chunk in chunks)


@Kernel
def table_rows(table: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    """`(..., hubs)` in float32. A corner at a time, so that memory stays small."""
    weights = weights.detach().float()
    rows = table[nodes[..., 0]].float() * weights[..., :1]
    for k in range(1, nodes.shape[-1]):
        rows = rows + table[nodes[..., k]].float() * weights[..., k : k + 1]
    return rows


@Kernel
def best_hubs(table: Tensor, nodes: Tensor, weights: Tensor, search: Search) -> Tensor:
    """`(n, 2)`: the hubs that give the upper and the lower bound of pairs `(n, 2, corners)`."""

    def among(nodes: Tensor, weights: Tensor) -> Tensor:
        rows = table_rows(table, nodes, weights)
        sums, gaps = _sums_and_gaps(rows[:, 0], rows[:, 1], search.directed)
        return torch.stack([sums.argmin(1), gaps.argmax(1)], 1)

    size = max(1, _ENTRIES_AT_ONCE // table.shape[1])
    # A compiled program takes any number of pairs, so it cannot count them.
    if torch.compiler.is_compiling() or len(nodes) <= size:
        return among(nodes, weights)
    return torch.cat([*map(among, nodes.split(size), weights.split(size))])


@Kernel
def pair_bounds(table: Tensor, nodes: Tensor, weights: Tensor, search: Search) -> Tensor:
    """`(n, 2)` upper and lower bounds. Only the two best hubs are read with derivatives."""
    chosen, half = best_hubs(table, nodes, weights, search), table.shape[1] // 2
    columns = chosen[:, :, None, None]
    if search.directed:
        # The upper bound's way to the second end is among the distances from the hubs.
        second = torch.arange(2, device=table.device)[:, None]
        columns = columns + half * second * (1 - second[..., None])
    values = table.flatten()[nodes[:, None] * table.shape[1] + columns]
    ends = dot(values.to(weights.dtype) + search.offset, weights[:, None])
    upper, gap = ends[:, 0, 0] + ends[:, 0, 1], ends[:, 1, 0] - ends[:, 1, 1]
    lower = torch.where(chosen[:, 1] < half, gap, -gap).relu() if search.directed else gap.abs()
    return torch.stack([upper, lower], 1)


@Kernel
def all_bounds(
    table: Tensor,
    a: tuple[Tensor, Tensor],
    b: tuple[Tensor, Tensor],
    search: Search,
    upper_only: bool,
) -> tuple[Tensor, Tensor]:
    """`(n, m)` float32 upper and lower bounds between two lists of points, with no derivatives.
    With `upper_only`, those on and below the diagonal are not wanted."""
    first, second = (table_rows(table, *points) + search.offset for points in (a, b))
    return extremes(first, second, search)


@Kernel
def extremes(first: Tensor, second: Tensor, search: Search) -> tuple[Tensor, Tensor]:
    """The same from rows of distances `(n or m, hubs)`."""
    both = _all_sums_and_gaps(first, second, search.directed)
    least, most = zip(*((sums.amin(-1), gaps.amax(-1)) for sums, gaps in both), strict=True)
    return torch.cat(least), torch.cat(most)


@Kernel
def all_best_hubs(first: Tensor, second: Tensor, search: Search) -> Tensor:
    """`(2, n, m)`: as `best_hubs`, for all pairs of float32 rows of distances `(n or m, hubs)`."""
    both = _all_sums_and_gaps(first, second, search.directed)
    return torch.cat([torch.stack([sums.argmin(-1), gaps.argmax(-1)]) for sums, gaps in both], 1)


@Kernel
def exact_rows(table: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    """As `table_rows` for a list, in the weights' precision and differentiable."""
    return (weights[:, None] @ table[nodes].to(weights.dtype))[:, 0]


# Compiling takes seconds, which only large calls repay.
best_hubs.fuse(lambda table, nodes, *_: len(nodes) >= _MANY_PAIRS, is_search=True)
for _kernel in (extremes, all_best_hubs):
    _kernel.fuse(lambda a, b, _: len(a) * len(b) >= 64 * _MANY_PAIRS)


def exact_bounds(
    table: Tensor, a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor], search: Search
) -> tuple[Tensor, Tensor]:
    """As `all_bounds`, but only the search is in float32. The winners' values are in the weights'
    precision, and differentiable."""
    first, second = (exact_rows(table, *points) + search.offset for points in (a, b))
    upper, lower = all_best_hubs(first.detach().float(), second.detach().float(), search)
    half = table.shape[1] // 2 * search.directed
    gap = first.gather(1, lower) - second.T.gather(0, lower)
    gap = torch.where(lower < half, gap, -gap).relu() if search.directed else gap.abs()
    return first.gather(1, upper) + second.T.gather(0, upper + half), gap
