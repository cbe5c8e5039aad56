"""Lists of different lengths, laid end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from manifold_eikonal._core import Array, compiled


class Links(NamedTuple):
    """Item i leads to `nodes[starts[i]:starts[i + 1]]` at those `costs`.

    They are a graph's edges, or the access edges by which other points enter it.
    """

    starts: Array
    nodes: Array
    costs: Array

    @classmethod
    def of(cls, counts: Array, nodes: Array, costs: Array) -> "Links":
        return cls(
            starts_of(counts),
            nodes.astype(np.int32, copy=False),
            costs.astype(np.float32, copy=False),
        )

    @classmethod
    def joined(cls, parts: Sequence["Links"]) -> "Links":
        return cls.of(
            np.concatenate([np.diff(part.starts) for part in parts]),
            np.concatenate([part.nodes for part in parts]),
            np.concatenate([part.costs for part in parts]),
        )

    @classmethod
    def at(cls, nodes: Array) -> "Links":
        """The access edges of points that are nodes themselves."""
        return cls.of(np.ones(len(nodes), int), nodes, np.zeros(len(nodes)))


class Polylines(NamedTuple):
    """Line i has the vertices `points[starts[i]:starts[i + 1]]`."""

    starts: Array
    points: Array

    def line(self, index: int) -> Array:
        return self.points[self.starts[index] : self.starts[index + 1]]

    def padded(self) -> Array:
        """`(lines, vertices, dim)`, where a short line repeats its last vertex."""
        first, stop = self.starts[:-1, None], self.starts[1:, None]
        index = np.minimum(first + np.arange((stop - first).max(initial=2)), stop - 1)
        padded: Array = self.points[index]
        return padded


def starts_of(counts: Array | Sequence[int]) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def ranks_within(counts: Array) -> Array:
    """0, 1, ... up to each count in turn, end to end."""
    ranks: Array = np.arange(counts.sum()) - np.repeat(starts_of(counts)[:-1], counts)
    return ranks


@compiled
def grown(values: Array) -> Array:
    """The values, with as much room again after them."""
    return np.concatenate((values, values))
