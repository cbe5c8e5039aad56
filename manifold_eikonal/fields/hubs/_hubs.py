"""Hubs: points whose distance to everywhere is tabulated, and the bounds that follow from them.

The literature on graphs calls them landmarks.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding

from manifold_eikonal._core import Array, OnDevices, built_once, is_tracked
from manifold_eikonal.fields.hubs._early_exit import EarlyExit
from manifold_eikonal.fields.hubs._search import (
    Search,
    all_bounds,
    exact_bounds,
    pair_bounds,
    table_rows,
)
from manifold_eikonal.fields.hubs._shortlist import BLOCK, fill_steps, grouped_order
from manifold_eikonal.fields.network import main_directions
from manifold_eikonal.geometry import Space, graph_of, value_and_jacobian
from manifold_eikonal.graphs import SplineStencil

# Sixteen bits resolve this many typical distances to 1e-4 of one.
_WIDEST_RANGE = 12.0
_LEVELS = 65535
_CACHE_LINE = 64
# With fewer points on one side of a matrix, its pairs are quicker one by one.
_WORTH_WHOLE_ROWS = 16
# Of fewer hubs, most blocks would be on every shortlist.
_LEAST_FOR_SHORTLISTS = 8 * BLOCK


class Located(NamedTuple):
    """The table's `nodes` `(..., corners)` around points, and their `weights`."""

    nodes: Tensor
    weights: Tensor


def _farthest(rows: Tensor) -> float:
    """The greatest finite entry, with no copy of the whole table."""
    return max(float(some.nan_to_num(0, 0).max()) for some in rows.split(4))


def needs_float32(rows: Tensor, scale: float) -> bool:
    """Whether distances `(hubs, nodes)` span more than 16 bits resolve, as in a slow wall."""
    sample = rows[:, :: max(1, rows.shape[1] // 4096)]
    lower_quartile = float(np.quantile(sample[sample.isfinite()].numpy(), 0.25))
    return _farthest(rows) > _WIDEST_RANGE * min(scale, 1.5 * lower_quartile)


def hub_record(layout: dict[str, Any], rows: Tensor, scale: float, features: int) -> dict[str, Any]:
    """The stored form of distances `(hubs, nodes)`: `(table + offset) * quantum` typical distances.

    A hub in another region counts as far as the farthest, which leaves both bounds true.
    """
    wide, farthest = needs_float32(rows, scale), _farthest(rows)
    quantum, offset = (scale, 0) if wide else (farthest / _LEVELS, 2**15)
    table = torch.empty(rows.shape[::-1], dtype=torch.float32 if wide else torch.int16)
    for part, columns in zip(table.split(512), rows.split(512, 1), strict=True):
        levels = columns.clamp_max(farthest).div_(quantum).sub_(offset)
        part.copy_((levels if wide else levels.round_().clamp_(-(2**15), 2**15 - 1)).T)
    record = {"layout": layout, "table": table, "offset": offset, "quantum": quantum / scale}
    return {**record, **_components(record, features), "grouped": False, "early_exit": None}


def _compressed(record: dict[str, Any], rows: Tensor) -> Tensor:
    """Distances that grow only slowly beyond a few typical ones, so that walls do not dominate."""
    x = (rows.float() + record["offset"]) * (record["quantum"] / 3)
    # This is asinh, for which torch has no vectorised kernel.
    return x.square().add_(1).sqrt_().add_(x).log_()


def _components(record: dict[str, Any], count: int) -> dict[str, Tensor]:
    """The main directions `(hubs, count)` in which the table varies."""
    table = record["table"]
    sample = _compressed(record, table[:: max(1, len(table) // 4096)]).double()
    mean = sample.mean(0)
    basis = sample.new_zeros(table.shape[1], count)
    if count:
        rows = sample - mean
        # A square matrix with the same axes, whose spreads are the squares, is far quicker.
        scatter = rows.T @ rows * (rows.shape[1] ** 0.5 / len(rows))
        directions, variance = main_directions(scatter, least=1e-12, room=count)
        spread = variance.sqrt()
        basis[:, : len(spread[:count])] = (directions / (spread * spread[:1]).sqrt())[:, :count]
    return {"mean": mean.float(), "basis": basis.float()}


def _aligned_copy(table: Array) -> Tensor:
    """Through NumPy, which asks for huge pages: the table is read at random, a line at a time."""
    room = np.empty(table.nbytes + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    copy = room[start : start + table.nbytes].view(table.dtype).reshape(table.shape)
    copy[:] = table
    return torch.from_numpy(copy)


def _group_hubs(record: dict[str, Any]) -> None:
    """Reorder the hubs for shortlists, which changes no bound."""
    table = record["table"].numpy()
    order = grouped_order(table)
    record.update({name: record[name][order] for name in ("mean", "basis")})
    record.update(table=torch.from_numpy(table.take(order, 1)), grouped=True)
    record.pop("packed", None)


class Hubs:
    """With F the distance from a hub, min F(p) + F(q) is an upper bound and max |F(p) - F(q)| a
    lower one. Both are in units of the typical distance, and as exact as the table.

    On a directed space the table has the distances to the hubs, and then those from them.
    """

    def __init__(self, space: Space, record: dict[str, Any]) -> None:
        self.record, self.stencil = record, graph_of(space).stencil(record["layout"])
        table, self._directed = record["table"], space.geometry.directed
        if len(table) != self.stencil.size or table.dtype not in (torch.int16, torch.float32):
            raise ValueError("the hubs' table does not match the manifold")
        self._shortlists = (
            isinstance(self.stencil, SplineStencil)
            and space.dim == 2
            and not self._directed
            and table.dtype == torch.int16
            and table.shape[1] >= _LEAST_FOR_SHORTLISTS
        )
        if self._shortlists and not record["grouped"]:
            _group_hubs(record)
        table = record["table"] = _aligned_copy(record["table"].numpy())
        self._table, self._offset = OnDevices(table), float(record["offset"])
        parts = table.split(256 if record["basis"].numel() else len(table))
        features = [
            (_compressed(record, part) - record["mean"]) @ record["basis"]
            if record["basis"].numel()
            else torch.empty(len(part), 0, device="cpu")
            for part in parts
        ]
        self._features = OnDevices(torch.cat(features))

    def with_record(self, **changes: Any) -> "Hubs":
        """The same table, with another `quantum`, `early_exit` or `reach`."""
        twin = copy.copy(self)
        twin.record = self.record | changes
        return twin

    def __deepcopy__(self, memo: object) -> "Hubs":
        return self

    @property
    def early_exit(self) -> EarlyExit | None:
        """None if the table is too coarse to answer alone."""
        stored = self.record["early_exit"]
        return None if stored is None else EarlyExit(**stored)

    @property
    def reach(self) -> float:
        """As `ClosePairs.reach`."""
        return float(self.record.get("reach", 0.0))

    @property
    def _quantum(self) -> float:
        return float(self.record["quantum"])

    @built_once
    def _steps(self) -> Array | None:
        if not self._shortlists:
            return None
        assert isinstance(self.stencil, SplineStencil)
        neighbours = self.stencil.neighbours()
        steps = np.empty(neighbours.shape, np.float32)
        fill_steps(self.record["table"].numpy(), neighbours, steps)
        return steps

    def on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The table, and its components."""
        return self._table.on(device), self._features.on(device)

    def _search(self, far: float) -> Search:
        return Search(self._offset, self._directed, far / self._quantum, lambda: self._steps)

    def locate(self, x: Tensor, dtype: torch.dtype) -> Located:
        nodes, weights = self.stencil(x)
        return Located(nodes, weights.to(dtype))

    def features_at(self, at: Located) -> Tensor:
        """`(..., count)`: what tells apart points that are close in space and far on the way."""
        values = embedding(at.nodes, self.on(at.nodes.device)[1]).to(at.weights.dtype)
        return (at.weights[..., None, :] @ values)[..., 0, :]

    def rows_and_slopes(self, x: Tensor, with_slopes: bool) -> Callable[[slice], Tensor]:
        """For points `(n, dim)`: what gives some of their float32 `(..., 1 + dim, hubs)` distances
        from the hubs, and the derivatives of those or zeros."""
        if with_slopes and isinstance(self.stencil, SplineStencil):
            (nodes, weights), slopes = self.stencil(x), self.stencil.slopes(x)
        elif with_slopes:
            # The nodes come with the weights, as a search for them may be slow.
            weights, slopes, nodes = value_and_jacobian(lambda at: self.stencil(at)[::-1], x, True)
        else:
            nodes, weights = self.stencil(x)
            slopes = weights.new_zeros(*weights.shape, x.shape[1])
        both = torch.cat([weights[:, None], slopes.mT], 1) * self._quantum
        table, first = self.on(x.device)[0], torch.arange(both.shape[1], device=x.device) == 0
        offset = (self._offset * self._quantum * first)[:, None]
        return lambda rows: table_rows(table, nodes[rows, None], both[rows]).add_(offset)

    def bounds(self, a: Located, b: Located, far: float = math.inf) -> tuple[Tensor, Tensor]:
        """Differentiable upper and lower bounds `(...)` for points that broadcast.

        Where the upper one is beyond `far`, the lower one need not be the best.
        """
        ends = zip(a, b, strict=True)
        return self.bounds_of_ends(
            Located(*(torch.stack(torch.broadcast_tensors(*both), -2) for both in ends)), far
        )

    def bounds_of_ends(self, at: Located, far: float = math.inf) -> tuple[Tensor, Tensor]:
        """The same for the two ends `(..., 2, corners)` of pairs."""
        shape = at.nodes.shape[:-2]
        nodes, weights = (part.reshape(-1, *part.shape[-2:]) for part in at)
        both = pair_bounds(self.on(nodes.device)[0], nodes, weights, self._search(far))
        both = both * self._quantum
        return both[:, 0].view(shape), both[:, 1].view(shape)

    def all_bounds(
        self, a: Located, b: Located, far: float = math.inf, upper_only: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The same `(n, m)` for all pairs of two lists, or only those above the diagonal."""
        if a.weights.dtype == torch.float64 or is_tracked(a.weights, b.weights):
            if min(len(a.nodes), len(b.nodes)) < _WORTH_WHOLE_ROWS:
                return self.bounds(Located(*(part[:, None] for part in a)), b, far)
            upper, lower = exact_bounds(self.on(a.nodes.device)[0], a, b, self._search(far))
            return upper * self._quantum, lower * self._quantum
        upper, lower = all_bounds(self.on(a.nodes.device)[0], a, b, self._search(far), upper_only)
        return upper.mul_(self._quantum), lower.mul_(self._quantum)


class BufferedHubs(Hubs, nn.Module):
    """The same `hubs` as a module's own state, in which `stencil` locates points."""

    def __init__(self, hubs: Hubs, stencil: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
        nn.Module.__init__(self)
        vars(self).update(vars(hubs), stencil=stencil, _shortlists=False, _steps=None)
        self.record = {name: hubs.record[name] for name in ("quantum", "early_exit")}
        del self._table, self._features
        for name, values in zip(("table", "features"), hubs.on(torch.device("cpu")), strict=True):
            self.register_buffer(name, values.clone())

    # Unlike the hubs, which copies of a model share.
    __deepcopy__ = None  # type: ignore[assignment]

    def on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        return self.table, self.features  # type: ignore[return-value]
