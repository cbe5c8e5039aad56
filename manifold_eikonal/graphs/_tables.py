"""The distances from hubs to points that are not nodes of the graph."""

import numpy as np

from manifold_eikonal._core import Array, compiled_vector, in_threads
from manifold_eikonal.graphs._ragged import Links


@compiled_vector
def through_access_edges(access_edges: Links, from_hubs: Array, table: Array) -> None:
    """Lower `table` `(points, hubs)` by way of the nodes' distances `(nodes, hubs)`."""
    for point in range(len(table)):
        row = table[point]
        for link in range(access_edges.starts[point], access_edges.starts[point + 1]):
            node, cost = from_hubs[access_edges.nodes[link]], access_edges.costs[link]
            for hub in range(len(row)):
                row[hub] = min(row[hub], node[hub] + cost)


def table_rows(from_hubs: Array, access_edges: list[Links]) -> Array:
    """`(hubs, points)`, from the hubs' distances to the nodes and groups of access edges."""
    # Finite, as the vectorised loop assumes.
    far = np.float32(1e30)
    by_node = np.ascontiguousarray(from_hubs.T).clip(max=far)

    def some(links: Links) -> Array:
        table = np.full((len(links.starts) - 1, len(from_hubs)), far)
        through_access_edges(links, by_node, table)
        return table

    rows = np.concatenate(in_threads(some, access_edges)).T
    return np.where(rows < far / 2, rows, np.inf)
