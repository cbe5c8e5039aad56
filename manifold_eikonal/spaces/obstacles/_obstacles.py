"""A mask of blocked cells over a box."""

import itertools

import numpy as np
import torch
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import (
    Array,
    InputError,
    OnDevices,
    beside,
    built_once,
    in_threads,
    spans,
)
from manifold_eikonal.geometry import Domain, dot
from manifold_eikonal.graphs import Polylines, in_three_axes
from manifold_eikonal.spaces.obstacles._sight import mark_clear, mark_corners


def _regions(free: Array, wraps: bool) -> Array:
    """Labels from 1 of the free cells that share sides; 0 for blocked cells."""
    labels: Array
    labels, count = ndimage.label(free)
    if wraps:
        joined = free[0] & free[-1]
        seam = coo_array(
            (joined[joined], (labels[0][joined], labels[-1][joined])), (count + 1,) * 2
        )
        labels = connected_components(seam, directed=False)[1][labels]
    return labels


class Obstacles:
    """Cell i of `blocked` spans `corner + i * spacing` to one spacing on. Axis 0 may wrap.

    Free space is closed: a point on the side of a blocked cell is free if a free cell has it too.
    """

    def __init__(self, blocked: Array, corner: Tensor, spacing: Tensor, domain: Domain) -> None:
        if blocked.all():
            raise InputError("Every cell is blocked, so there is no free space. Check the mask.")
        self.blocked, self.wraps = np.ascontiguousarray(blocked, bool), bool(domain.periodic)
        self.volume = self.blocked.reshape(*blocked.shape, *[1] * (3 - blocked.ndim))
        self._corner, self._spacing, self._domain = corner, spacing, domain
        labels = _regions(~self.blocked, self.wraps)
        self.regions = int(labels.max())
        self._labels = OnDevices(torch.from_numpy(labels).flatten())

    def unturned(self, x: Tensor) -> Tensor:
        """Points `(..., dim)` in coordinates that run along the cells' sides."""
        return x

    def turned(self, x: Tensor) -> Tensor:
        """The inverse of `unturned`."""
        return x

    def in_cells(self, x: Array) -> Array:
        """`(n, 3)` places for the compiled loops."""
        return in_three_axes((x - self._corner.numpy()) / self._spacing.numpy(), 0.5)

    def _index(self, place: Tensor) -> tuple[Tensor, Tensor]:
        size = beside(tuple(self.blocked.shape), place)
        cell = place.floor()
        cell = torch.where(beside(self._domain.wraps, place.device), cell % size, cell)
        cell = cell.clamp_min(0).minimum(size - 1)
        flat = dot(cell, beside(tuple(self.blocked.strides), cell)).long()
        return cell.long(), self._labels.on(place.device)[flat]

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For points `(..., dim)`: a free cell `(..., dim)` that has each, and its region, or 0."""
        spacing = beside(self._spacing, x.device)
        place = (x.detach().reshape(-1, x.shape[-1]) - beside(self._corner, x.device)) / spacing
        cell, region = self._index(place)
        blocked_rows = (region == 0).nonzero()[:, 0]
        rounding = self._domain.rounding(x.dtype).to(place) / spacing
        for signs in itertools.product((-1, 1), repeat=x.shape[-1]) if len(blocked_rows) else ():
            cell[blocked_rows], region[blocked_rows] = self._index(
                place[blocked_rows] + rounding.clamp_max(0.25) * beside(tuple(signs), place)
            )
            blocked_rows = blocked_rows[region[blocked_rows] == 0]
        return cell.view(x.shape), region.view(x.shape[:-1])

    def region_without_branching(self, x: Tensor) -> Tensor:
        """`(...)`, as `locate` gives it, by looking on all sides of every point."""
        spacing = beside(self._spacing, x.device)
        place = (x.detach() - beside(self._corner, x.device)) / spacing
        rounding = (self._domain.rounding(x.dtype).to(place) / spacing).clamp_max(0.25)
        signs = beside(tuple(itertools.product((-1, 1), repeat=x.shape[-1])), place)
        own = self._index(place)[1].long()
        around = self._index(place[..., None, :] + rounding * signs)[1].long().amax(-1)
        return torch.where(own > 0, own, around)

    @built_once
    def _shore(self) -> KDTree:
        """The centres of the free cells beside blocked ones."""
        modes = ["wrap" if wraps else "nearest" for wraps in self._domain.wraps.tolist()]
        beside = ndimage.maximum_filter(self.blocked, 3, mode=modes) & ~self.blocked
        return KDTree((np.argwhere(beside) + 0.5) * self._spacing.numpy() + self._corner.numpy())

    def nearest_free(self, x: Tensor) -> Tensor:
        """The nearest free points to points `(..., dim)` of the box."""
        flat = x.reshape(-1, x.shape[-1])
        place = (flat.detach() - beside(self._corner, x.device)) / beside(self._spacing, x.device)
        stuck = (self._index(place)[1] == 0).nonzero()[:, 0]
        if len(stuck) == 0:
            return x
        given = flat[stuck].detach().double()
        wrapped = self._domain.wrap(given)
        inside, half = wrapped.cpu().numpy()[:, None], self._spacing.numpy() / 2
        near = self._shore.query(inside[:, 0], range(1, min(6, self._shore.n) + 1))[1]
        options = inside.clip(self._shore.data[near] - half, self._shore.data[near] + half)
        best = options[np.arange(len(near)), np.square(options - inside).sum(-1).argmin(1)]
        moved = self._domain.clamp(given.new_tensor(best) + (given - wrapped))
        return flat.index_put((stuck,), moved.to(x.dtype)).view(x.shape)

    @built_once
    def _free_cells(self) -> Tensor:
        return torch.from_numpy(np.flatnonzero(~self.blocked))

    def from_unit(self, unit: Tensor) -> Tensor:
        """Free points `(n, dim)`, uniform if the numbers `(n, 1 + dim)` from 0 to 1 are."""
        flat = self._free_cells[(unit[:, 0] * len(self._free_cells)).long()]
        cell = torch.stack(torch.unravel_index(flat, self.blocked.shape), -1)
        low = self._corner + cell * self._spacing
        low, high = self._domain.clamp(low), self._domain.clamp(low + self._spacing)
        return self._domain.wrap(torch.lerp(low, high, unit[:, 1:]))

    def clear(self, start: Array, stop: Array) -> Array:
        """`(n,)`: which straight lines between points `(n, dim)` stay in free space."""
        clear, a, b = np.empty(len(start), bool), self.in_cells(start), self.in_cells(stop)
        in_threads(
            lambda part: mark_clear(self.volume, self.wraps, a[part], b[part], clear[part]),
            spans(len(clear), 4096),
        )
        return clear

    def corners_of(self, lines: Polylines) -> Array:
        """Which vertices are there to get round an obstacle."""
        corner = np.zeros(len(lines.points), bool)
        mark_corners(self.volume, self.wraps, lines.starts, self.in_cells(lines.points), corner)
        return corner

    def convex_corners(self) -> tuple[Array, Array]:
        """In 2-D, the only places `(k, 2)` where a taut path bends, in cells.

        Also a sign `(k,)`: +1 if the blocked cell lies up or down both axes from the corner.
        """
        padded = np.pad(self.blocked, 1, constant_values=True).astype(np.int8)
        if self.wraps:
            padded[0], padded[-1] = padded[-2], 1
        diagonal = padded[:-1, :-1] + padded[1:, 1:]
        places = np.argwhere(diagonal + padded[1:, :-1] + padded[:-1, 1:] == 1)
        return places, 2 * diagonal[tuple(places.T)] - 1
