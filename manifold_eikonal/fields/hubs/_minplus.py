"""The search over hubs for the tightest bounds, compiled for the CPU."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array, compiled_vector, in_threads, prefetch, spans
from manifold_eikonal.fields.hubs._search import (
    Search,
    all_best_hubs,
    all_bounds,
    best_hubs,
    exact_rows,
    pair_bounds,
    table_rows,
)
from manifold_eikonal.fields.hubs._shortlist import BLOCK, MIDDLE, interpolate_block, shortlist

_WORTH_SORTING = 64
# So many parts of a table each fit the slowest cache.
_BANDS = 8
# In place of inf, which a vectorised loop may not meet.
_HUGE = 1e30


@compiled_vector
def _interpolate_nine(
    table: Array, nodes: Array, weights: Array, offset: np.float32, row: Array
) -> None:
    a = table[nodes[0]]
    b = table[nodes[1]]
    c = table[nodes[2]]
    d = table[nodes[3]]
    e = table[nodes[4]]
    g, h, i, j, f = table[nodes[5]], table[nodes[6]], table[nodes[7]], table[nodes[8]], np.float32
    r, s, t, u, v = weights[0], weights[1], weights[2], weights[3], weights[4]
    w, x, y, z = weights[5], weights[6], weights[7], weights[8]
    for hub in range(len(row)):
        first = r * f(a[hub]) + s * f(b[hub]) + t * f(c[hub]) + u * f(d[hub]) + v * f(e[hub])
        row[hub] = offset + first + w * f(g[hub]) + x * f(h[hub]) + y * f(i[hub]) + z * f(j[hub])


@compiled_vector
def _interpolate(
    table: Array, nodes: Array, weights: Array, offset: np.float32, row: Array
) -> None:
    if len(nodes) == 9:
        _interpolate_nine(table, nodes, weights, offset, row)
        return
    for hub in range(len(row)):
        row[hub] = offset
    # Four at a time, so that their waits for memory overlap.
    last = len(nodes) - 1
    for k in range(0, len(nodes), 4):
        a, b = table[nodes[k]], table[nodes[min(k + 1, last)]]
        c, d = table[nodes[min(k + 2, last)]], table[nodes[min(k + 3, last)]]
        none = np.float32(0)
        s, t = weights[k], weights[k + 1] if k + 1 <= last else none
        u, v = weights[k + 2] if k + 2 <= last else none, weights[k + 3] if k + 3 <= last else none
        for hub in range(len(row)):
            near = s * np.float32(a[hub]) + t * np.float32(b[hub])
            row[hub] += near + u * np.float32(c[hub]) + v * np.float32(d[hub])


@compiled_vector
def _fill_rows(table: Array, nodes: Array, weights: Array, offset: np.float32, rows: Array) -> None:
    for n in range(len(rows)):
        _interpolate(table, nodes[n], weights[n], offset, rows[n])


@compiled_vector
def _extremes(a: Array, b: Array) -> tuple[int, int]:
    """The least sum and the greatest difference, as the bits of float32 numbers.

    Positive floats are ordered as their bits are, and a minimum of integers is vectorised.
    """
    least, most = np.int32(2**31 - 1), np.int32(0)
    for hub in range(len(a)):
        least = min(least, np.float32(a[hub] + b[hub]).view(np.int32))
        most = max(most, np.float32(abs(a[hub] - b[hub])).view(np.int32))
    return int(least), int(most)


@compiled_vector
def _directed_extremes(a: Array, b: Array, want_hubs: bool) -> tuple[int, int]:
    """The same for rows that hold the distances to the hubs, and then those from them. With
    `want_hubs`, the hub of the sum and the column of the difference instead."""
    half = len(a) // 2
    leaves_a, reaches_a, leaves_b, reaches_b = a[:half], a[half:], b[:half], b[half:]
    least, most = np.int32(2**31 - 1), np.int32(0)
    for hub in range(half):
        gap = max(leaves_a[hub] - leaves_b[hub], reaches_b[hub] - reaches_a[hub])
        least = min(least, np.float32(leaves_a[hub] + reaches_b[hub]).view(np.int32))
        most = max(most, np.float32(gap).view(np.int32))
    if not want_hubs:
        return int(least), int(most)
    upper = lower = np.int32(0)
    for hub in range(half):
        total = np.float32(leaves_a[hub] + reaches_b[hub]).view(np.int32)
        ahead = np.float32(leaves_a[hub] - leaves_b[hub]).view(np.int32)
        behind = np.float32(reaches_b[hub] - reaches_a[hub]).view(np.int32)
        upper = max(upper, np.int32(hub if total == least else 0))
        lower = max(lower, np.int32(half + hub if behind == most else hub if ahead == most else 0))
    return int(upper), int(lower)


@compiled_vector
def _extremes_at_once(
    table: Array, nodes: Array, weights: Array, offset: np.float32
) -> tuple[int, int]:
    """The same for a pair of stencils `(2, corners)` of three or four corners, in one pass."""
    # The sums are reordered freely, so the ends are put in an order of their own to stay symmetric.
    p = int(
        (nodes[0, 0], weights[0, 0], weights[0, 1]) > (nodes[1, 0], weights[1, 0], weights[1, 1])
    )
    q, f, fourth = 1 - p, np.float32, np.float32(nodes.shape[1] == 4)
    a, b, c, d = table[nodes[p, 0]], table[nodes[p, 1]], table[nodes[p, 2]], table[nodes[p, -1]]
    e, g, h, i = table[nodes[q, 0]], table[nodes[q, 1]], table[nodes[q, 2]], table[nodes[q, -1]]
    s, t, u, v = weights[p, 0], weights[p, 1], weights[p, 2], weights[p, -1] * fourth
    w, x, y, z = weights[q, 0], weights[q, 1], weights[q, 2], weights[q, -1] * fourth
    least, most = np.int32(2**31 - 1), np.int32(0)
    for hub in range(len(a)):
        first = offset + s * f(a[hub]) + t * f(b[hub]) + u * f(c[hub]) + v * f(d[hub])
        second = offset + w * f(e[hub]) + x * f(g[hub]) + y * f(h[hub]) + z * f(i[hub])
        least = min(least, np.float32(first + second).view(np.int32))
        most = max(most, np.float32(abs(first - second)).view(np.int32))
    return int(least), int(most)


@compiled_vector
def _least_sums(a: Array, b: Array, c: Array, d: Array, e: Array) -> tuple[int, ...]:
    """Of `a` with four other rows, in one reading of it."""
    first = second = third = fourth = np.int32(2**31 - 1)
    for hub in range(len(a)):
        first = min(first, np.float32(a[hub] + b[hub]).view(np.int32))
        second = min(second, np.float32(a[hub] + c[hub]).view(np.int32))
        third = min(third, np.float32(a[hub] + d[hub]).view(np.int32))
        fourth = min(fourth, np.float32(a[hub] + e[hub]).view(np.int32))
    return int(first), int(second), int(third), int(fourth)


@compiled_vector
def _greatest_gap(a: Array, b: Array) -> int:
    most = np.int32(0)
    for hub in range(len(a)):
        most = max(most, np.float32(abs(a[hub] - b[hub])).view(np.int32))
    return int(most)


@compiled_vector
def _fill_all_pairs(
    a: Array, b: Array, upper: Array, lower: Array, directed: bool, far: int, start: int
) -> None:
    """In tiles that stay in the fastest cache. `far` is the bits of a number, as the bounds are.

    The columns before `start` are not wanted, and get bounds that say nothing.
    """
    last = len(b) - 1
    for i in range(len(a)):
        for j in range(start):
            upper[i, j], lower[i, j] = far, 0
    for first in range(start, len(b), 4):
        others = b[first], b[min(first + 1, last)], b[min(first + 2, last)], b[min(first + 3, last)]
        for i in range(len(a)):
            if directed:
                for j in range(first, min(first + 4, len(b))):
                    upper[i, j], lower[i, j] = _directed_extremes(a[i], b[j], False)
                continue
            sums = _least_sums(a[i], *others)
            for j in range(first, min(first + 4, len(b))):
                upper[i, j] = sums[j - first]
                lower[i, j] = _greatest_gap(a[i], b[j]) if sums[j - first] <= far else 0


@compiled_vector
def _tightest(a: Array, b: Array, want_hubs: bool) -> tuple[int, int]:
    """`_extremes`, or else where in the rows they are."""
    least, most = _extremes(a, b)
    if not want_hubs:
        return least, most
    upper = lower = np.int32(0)
    for hub in range(len(a)):
        total = np.float32(a[hub] + b[hub]).view(np.int32)
        upper = max(upper, np.int32(hub if total == np.int32(least) else 0))
        gap = np.float32(abs(a[hub] - b[hub])).view(np.int32)
        lower = max(lower, np.int32(hub if gap == np.int32(most) else 0))
    return int(upper), int(lower)


@compiled_vector
def _hub_of_sum(a: Array, b: Array, bits: int) -> int:
    found = np.int32(0)
    for hub in range(len(a)):
        total = np.float32(a[hub] + b[hub]).view(np.int32)
        found = max(found, np.int32(hub if total == np.int32(bits) else 0))
    return int(found)


@compiled_vector
def _fill_all_hubs(
    a: Array, b: Array, upper: Array, lower: Array, directed: bool, far: int
) -> None:
    """As `_fill_all_pairs`, with the hubs that give the bounds."""
    last = len(b) - 1
    for first in range(0, len(b), 4):
        others = b[first], b[min(first + 1, last)], b[min(first + 2, last)], b[min(first + 3, last)]
        for i in range(len(a)):
            sums = _least_sums(a[i], *others)
            for j in range(first, min(first + 4, len(b))):
                if directed:
                    upper[i, j], lower[i, j] = _directed_extremes(a[i], b[j], True)
                elif sums[j - first] <= far:
                    upper[i, j], lower[i, j] = _tightest(a[i], b[j], True)
                else:
                    upper[i, j] = lower[i, j] = _hub_of_sum(a[i], b[j], sums[j - first])


@compiled_vector
def _prefetch_row(row: Array) -> None:
    """The table is too large for the cache, and its rows too short for the CPU to foresee."""
    for hub in range(0, len(row), 64 // row.itemsize):
        prefetch(row, hub)


@compiled_vector
def _fill_pairs(
    table: Array,
    nodes: Array,
    weights: Array,
    offset: np.float32,
    order: Array,
    rows: Array,
    found: Array,
    want_hubs: bool,
    directed: bool,
) -> None:
    a, b = rows[0], rows[1]
    for turn in range(len(order)):
        ahead = nodes[order[min(turn + 1, len(order) - 1)]]
        for node in ahead[int(ahead[1, 0] > ahead[0, 0])]:
            _prefetch_row(table[node])
        n = order[turn]
        if not (want_hubs or directed) and 3 <= nodes.shape[2] <= 4:
            found[n, 0], found[n, 1] = _extremes_at_once(table, nodes[n], weights[n], offset)
            continue
        _interpolate(table, nodes[n, 0], weights[n, 0], offset, a)
        _interpolate(table, nodes[n, 1], weights[n, 1], offset, b)
        if directed:
            found[n, 0], found[n, 1] = _directed_extremes(a, b, want_hubs)
        else:
            found[n, 0], found[n, 1] = _tightest(a, b, want_hubs)


@compiled_vector
def _fill_shortlisted_pairs(
    table: Array,
    nodes: Array,
    weights: Array,
    offset: np.float32,
    order: Array,
    rows: Array,
    found: Array,
    want_hubs: bool,
    steps: Array,
    lists: Array,
    far: float,
) -> None:
    """Three pairs are under way at once, so that each finds what it reads in the cache."""
    last = len(order) - 1
    count = shortlist(table, steps, nodes[order[0]], weights[order[0]], lists[0], far)
    for turn in range(len(order)):
        n, following = order[turn], order[min(turn + 1, last)]
        for end in range(2):
            prefetch(nodes[order[min(turn + 3, last)], end], MIDDLE)
            prefetch(weights[order[min(turn + 3, last)], end], MIDDLE)
            middle = nodes[order[min(turn + 2, last)], end, MIDDLE]
            _prefetch_row(table[middle])
            prefetch(steps[middle], MIDDLE)
        firsts, size = lists[turn % 2], count * BLOCK
        count = shortlist(
            table, steps, nodes[following], weights[following], lists[1 - turn % 2], far
        )
        for end in range(2):
            for at in range(0, size, BLOCK):
                first, row = firsts[at // BLOCK], rows[end, at:]
                interpolate_block(table, nodes[n, end], weights[n, end], offset, first, row)
        upper, lower = _tightest(rows[0, :size], rows[1, :size], want_hubs)
        if want_hubs:
            upper = firsts[upper // BLOCK] + upper % BLOCK
            lower = firsts[lower // BLOCK] + lower % BLOCK
        found[n, 0], found[n, 1] = upper, lower


def _turns(nodes: Array, size: int) -> Array:
    """Memory is the limit, so pairs with both ends near each other's take their turns together."""
    if len(nodes) < _WORTH_SORTING:
        return np.arange(len(nodes))
    p, q = nodes[:, 0, 0], nodes[:, 1, 0]
    band, place = np.maximum(p, q) * _BANDS // size, np.minimum(p, q) * (2**16 // _BANDS) // size
    return np.argsort((band * (2**16 // _BANDS) + place).astype(np.uint16), stable=True)


def _search(
    table: Tensor, nodes: Tensor, weights: Tensor, search: Search, want_hubs: bool
) -> Tensor:
    offset, directed, far, steps = search.offset, search.directed, search.far, search.steps()
    found, blocks = np.empty((len(nodes), 2), np.int32), -(-table.shape[1] // BLOCK)
    index, weight = nodes.contiguous().numpy(), weights.float().contiguous().numpy()
    given, order = (table.numpy(), index, weight, np.float32(offset)), _turns(index, len(table))

    def some(part: slice) -> None:
        if steps is None or len(found) == 0:
            rows = np.empty((2, table.shape[1]), np.float32)
            _fill_pairs(*given, order[part], rows, found, want_hubs, directed)
        else:
            rows, lists = np.empty((2, blocks * BLOCK), np.float32), np.empty((2, blocks), np.int64)
            _fill_shortlisted_pairs(
                *given,
                order[part],
                rows,
                found,
                want_hubs,
                steps,
                lists,
                min(far - 2 * offset, _HUGE),
            )

    in_threads(some, spans(len(found), 250))
    return torch.from_numpy(found)


@pair_bounds.form("cpu", torch.float32)
def _compiled_pair_bounds(table: Tensor, nodes: Tensor, weights: Tensor, search: Search) -> Tensor:
    return _search(table, nodes, weights, search, want_hubs=False).view(torch.float32)


@best_hubs.form("cpu", is_search=True)
def _compiled_best_hubs(table: Tensor, nodes: Tensor, weights: Tensor, search: Search) -> Tensor:
    return _search(table, nodes, weights, search, want_hubs=True).long()


def _rows(table: Tensor, offset: float, nodes: Tensor, weights: Tensor) -> Array:
    # Torch starts its memory on a cache line, so that no vector straddles two.
    rows = torch.empty(len(nodes), table.shape[1], dtype=torch.float32, device="cpu").numpy()
    index, weight = nodes.contiguous().numpy(), weights.float().contiguous().numpy()
    in_threads(
        lambda part: _fill_rows(
            table.numpy(), index[part], weight[part], np.float32(offset), rows[part]
        ),
        spans(len(rows), 128),
    )
    return rows


@table_rows.form("cpu", is_search=True)
def _compiled_rows(table: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    flat = (part.expand_as(weights).flatten(0, -2) for part in (nodes, weights))
    return torch.from_numpy(_rows(table, 0.0, *flat)).view(*weights.shape[:-1], table.shape[1])


@compiled_vector
def _fill_exact_rows(table: Array, nodes: Array, weights: Array, rows: Array) -> None:
    for n in range(len(rows)):
        for k in range(nodes.shape[1]):
            row, corner, weight = rows[n], table[nodes[n, k]], weights[n, k]
            for hub in range(len(row)):
                row[hub] += weight * corner[hub]


@exact_rows.form("cpu")
def _compiled_exact_rows(table: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
    rows = weights.new_zeros(len(nodes), table.shape[1])
    _fill_exact_rows(*(x.contiguous().numpy() for x in (table, nodes, weights, rows)))
    return rows


@all_bounds.form("cpu")
def _compiled_all_bounds(
    table: Tensor,
    a: tuple[Tensor, Tensor],
    b: tuple[Tensor, Tensor],
    search: Search,
    upper_only: bool,
) -> tuple[Tensor, Tensor]:
    offset, directed, far, _ = search
    rows, columns = _rows(table, offset, *a), _rows(table, offset, *b)
    upper, lower = np.empty((2, len(rows), len(columns)), np.int32)
    bits = int(np.float32(min(far, _HUGE)).view(np.int32))
    in_threads(
        lambda part: _fill_all_pairs(
            rows[part], columns, upper[part], lower[part], directed, bits, part.start * upper_only
        ),
        spans(len(rows), 64, 64),
    )
    return torch.from_numpy(upper).view(torch.float32), torch.from_numpy(lower).view(torch.float32)


@all_best_hubs.form("cpu", is_search=True)
def _compiled_all_best_hubs(first: Tensor, second: Tensor, search: Search) -> Tensor:
    rows, columns = first.contiguous().numpy(), second.contiguous().numpy()
    found = np.empty((2, len(rows), len(columns)), np.int64)
    bits = int(np.float32(min(search.far, _HUGE)).view(np.int32))
    in_threads(
        lambda part: _fill_all_hubs(rows[part], columns, *found[:, part], search.directed, bits),
        spans(len(rows), 64, 64),
    )
    return torch.from_numpy(found)
