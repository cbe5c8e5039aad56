"""The distances from a map's corners to the nodes of its table."""

import numpy as np

from manifold_eikonal._compiled import Array, compiled_vector, in_threads
from manifold_eikonal.graphs import Links


@compiled_vector
def through_doors(doors: Links, from_hubs: Array, table: Array) -> None:
    """Lower `table` `(points, hubs)` by way of the corners' distances `(corners, hubs)`."""
    for point in range(len(table)):
        row = table[point]
        for door in range(doors.starts[point], doors.starts[point + 1]):
            corner, cost = from_hubs[doors.nodes[door]], doors.costs[door]
            for hub in range(len(row)):
                row[hub] = min(row[hub], corner[hub] + cost)


def table_rows(from_hubs: Array, doors: list[Links]) -> Array:
    """`(hubs, points)`, from the hubs' distances to the corners and the points' doors, in parts."""
    # Finite, as the vectorised loop assumes.
    far = np.float32(1e30)
    by_corner = np.ascontiguousarray(from_hubs.T).clip(max=far)

    def some(links: Links) -> Array:
        table = np.full((len(links.starts) - 1, len(from_hubs)), far)
        through_doors(links, by_corner, table)
        return table

    rows = np.concatenate(in_threads(some, doors)).T
    return np.where(rows < far / 2, rows, np.inf)
