"""A space's nodes as its input stores them. See `Nodes.storage`."""

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.geometry import Space


def other_nodes(space: Space) -> Tensor | None:
    """The input's nodes `(..., dim)`, ascending, if the space was trimmed or resampled."""
    ticks = (space.nodes.storage or {}).get("ticks")
    return None if ticks is None else torch.stack(torch.meshgrid(ticks, indexing="ij"), -1)


def as_stored(space: Space, values: Array) -> Array:
    """Values over ascending nodes, and maybe further axes, in the input's own shape."""
    if space.nodes.storage is None:
        return values
    order, cuts = space.nodes.storage["order"], space.nodes.storage.get("cuts", 1)
    values = values[(slice(cuts // 2, None, cuts),) * len(order)]
    flipped = np.flip(values, tuple(np.flatnonzero(space.nodes.storage["flips"]).tolist()))
    return np.ascontiguousarray(flipped.transpose(*order, *range(len(order), values.ndim)))


def input_nodes(space: Space) -> Tensor:
    """`(..., dim)` in the input's own shape."""
    nodes = other_nodes(space)
    return torch.from_numpy(
        as_stored(space, (space.nodes.points() if nodes is None else nodes).numpy())
    )
