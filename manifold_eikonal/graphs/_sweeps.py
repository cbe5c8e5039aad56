"""Distances from many nodes of a lattice at once, by sweeping up and down its nodes.

Dijkstra's algorithm reads every edge once for each source. A sweep reads it once for a vector of
sources, and a route needs about one sweep for each time that it turns back along the first axis.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from manifold_eikonal._core import Array, compiled_inner
from manifold_eikonal.graphs._ragged import Links

LANES = 16
# In a maze, routes turn so often that Dijkstra's algorithm is quicker.
_MOST_VISITS_PER_NODE = 16


def _lower(typing: Any, best: Any, table: Any, node: Any, cost: Any) -> Any:
    """In compiled code, `best = minimum(best, table[node] + cost)`, for `LANES` float32 columns.

    Numba's own loop is six times slower, as it does not keep `best` in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, word = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
        arrays = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 1)
        )
        target, rows = (builder.bitcast(array.data, vector.as_pointer()) for array in arrays)
        first = builder.insert_element(vector(None), arguments[3], word(0))
        costs = builder.shuffle_vector(first, vector(None), ir.VectorType(word, LANES)(None))
        new = builder.fadd(builder.load(builder.gep(rows, [arguments[2]]), align=4), costs)
        old = builder.load(target, align=4)
        builder.store(builder.select(builder.fcmp_ordered("<", new, old), new, old), target, 4)
        return context.get_dummy_value()

    return numba.void(best, table, numba.int64, numba.float32), generate


def _lower_interpreted(best: Array, table: Array, node: int, cost: float) -> None:
    np.minimum(best, table[node] + cost, out=best)


_interpreted = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
lower: Any = _lower_interpreted if _interpreted else intrinsic(_lower)


@compiled_inner
def _sweep(edges: Links, table: Array, stale: Array, upward: bool, best: Array) -> int:
    """Lower each `stale` node's row of `table` from its neighbours', and count those nodes."""
    visits, nodes, costs = 0, edges.nodes, edges.costs
    for step in range(len(table)):
        here = step if upward else len(table) - 1 - step
        if not stale[here]:
            continue
        stale[here], visits = False, visits + 1
        first, stop = np.uint64(edges.starts[here]), np.uint64(edges.starts[here + 1])
        for lane in range(LANES):
            best[lane] = table[here, lane]
        for edge in range(first, stop):
            lower(best, table, nodes[edge], costs[edge])
        lowered = False
        for lane in range(LANES):
            lowered |= best[lane] < table[here, lane]
            table[here, lane] = best[lane]
        if lowered:
            for edge in range(first, stop):
                stale[np.uint32(nodes[edge])] = True
    return visits


def swept_rows(edges: Links, sources: Array) -> Array | None:
    """`(k, nodes)` float32 distances from up to `LANES` nodes, or None if the sweeps are too many.

    Each node lists the edges that lead to it, and has one leading back along each.
    """
    count = len(edges.starts) - 1
    table, stale = np.full((count, LANES), np.inf, np.float32), np.zeros(count, bool)
    for lane, source in enumerate(sources):
        table[source, lane] = 0
        stale[edges.nodes[edges.starts[source] : edges.starts[source + 1]]] = True
    visits, upward, best = 0, True, np.empty(LANES, np.float32)
    while stale.any():
        if visits > _MOST_VISITS_PER_NODE * count:
            return None
        visits, upward = visits + _sweep(edges, table, stale, upward, best), not upward
    return table[:, : len(sources)].T
