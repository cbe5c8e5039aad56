"""Measuring and resampling polylines `(paths, nodes, dim)`, unwrapped across seams."""

import torch
from torch import Tensor

from manifold_eikonal._core import is_tracked, room_on
from manifold_eikonal.geometry import Geometry, dot, pull_back, safe_sqrt

# A route is not relaxed until its segments are this close to their finely measured length:
# a coarser one could jump through a ridge. Nor while a segment spans more cells of a grid.
RESOLVED, _MOST_CELLS = 0.02, 8


def squared_lengths(geometry: Geometry, paths: Tensor) -> Tensor:
    """`(paths, segments)`: by the chord where there is one, else by the metric at the middle."""
    size = max(1, nodes_per_chunk(geometry, paths.device) // paths.shape[1])
    if len(paths) > size:
        return torch.cat([squared_lengths(geometry, chunk) for chunk in paths.split(size)])
    return squared_lengths_at_once(geometry, paths)


def squared_lengths_at_once(geometry: Geometry, paths: Tensor) -> Tensor:
    if geometry.has_immersion:
        chords = geometry.immerse(paths).diff(dim=1)
        return dot(chords, chords)
    steps = paths.diff(dim=1)
    return geometry.squared_cost(paths[:, :-1] + steps / 2, steps)


def segment_lengths(geometry: Geometry, paths: Tensor) -> Tensor:
    squares = squared_lengths(geometry, paths)
    return safe_sqrt(squares) if is_tracked(squares) else squares.clamp_min(0).sqrt()


def laid(geometry: Geometry, x: Tensor) -> Tensor:
    """Points `(..., dim)` between those of a space, moved onto it if it is a part of its box."""
    return x if geometry.constraints is None else geometry.constraints.project(x)


def retracted(geometry: Geometry, x: Tensor) -> Tensor:
    """As `laid`, for points that may have left the box."""
    if geometry.constraints is None:
        return geometry.domain.clamp(x, for_paths=True)
    return geometry.constraints.project(x)


def subdivide(paths: Tensor, pieces: int) -> Tensor:
    """Cut each segment into equal pieces in the chart."""
    ticks = torch.arange(pieces, dtype=paths.dtype, device=paths.device)[:, None] / pieces
    inner = paths[:, :-1, None] + ticks * paths.diff(dim=1)[:, :, None]
    return torch.cat([inner.flatten(1, 2), paths[:, -1:]], 1)


def fine_lengths(geometry: Geometry, paths: Tensor, pieces: int) -> Tensor:
    """`(paths, segments)` lengths, each measured in `pieces` parts; inf where it leaves the set."""

    def measured(some: Tensor) -> Tensor:
        dense = laid(geometry, subdivide(some, pieces))
        lengths = segment_lengths(geometry, dense)
        if geometry.constraints is None:
            return lengths
        return lengths.masked_fill(geometry.constraints.breaks(dense), torch.inf)

    chunks = paths.split(
        max(1, nodes_per_chunk(geometry, paths.device) // (pieces * paths.shape[1]))
    )
    return torch.cat([measured(chunk) for chunk in chunks]).unflatten(1, (-1, pieces)).sum(-1)


def are_resolved(geometry: Geometry, paths: Tensor) -> Tensor:
    """`(paths,)`: whose segments are short enough to be relaxed."""
    fine = fine_lengths(geometry, paths, pieces=3)
    defect = (fine - segment_lengths(geometry, paths)).abs().sum(1)
    longest = (paths.diff(dim=1).abs() / geometry.domain.width.to(paths)).amax((1, 2))
    return (
        (defect <= RESOLVED * fine.sum(1))
        & defect.isfinite()
        & ~(longest * geometry.resolution > _MOST_CELLS)
    )


def arc_lengths(geometry: Geometry, paths: Tensor) -> Tensor:
    """`(paths, segments / 2)` arcs of the smooth curve through the nodes, between even nodes.

    A segment's error is cubic in its length, so Richardson's extrapolation removes it.
    """
    fine = segment_lengths(geometry, paths)
    fine = fine[:, ::2] + fine[:, 1::2]
    return fine + (fine - segment_lengths(geometry, paths[:, ::2])) / 3


def places_along(along: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The segments `(paths, k)` in which `wanted` arc lengths lie, and their shares of those."""
    before = (torch.searchsorted(along, wanted, right=True) - 1).clamp(0, along.shape[1] - 2)
    share = (wanted - along.gather(1, before)) / along.diff(dim=1).gather(1, before)
    return before, share.nan_to_num().clamp(0, 1)


def between_nodes(values: Tensor, before: Tensor, share: Tensor) -> Tensor:
    index = before[..., None].expand(-1, -1, values.shape[-1])
    return torch.lerp(values.gather(1, index), values.gather(1, index + 1), share[..., None])


def interpolate(values: Tensor, lengths: Tensor, segments: int) -> Tensor:
    """Node values at `segments + 1` equal steps along paths whose segments have these lengths."""
    along = torch.nn.functional.pad(lengths.cumsum(1), (1, 0))
    ticks = torch.linspace(0, 1, segments + 1, dtype=along.dtype, device=along.device)
    result = between_nodes(values, *places_along(along, along[:, -1:] * ticks))
    result[:, 0], result[:, -1] = values[:, 0], values[:, -1]
    return result


def evenly_spaced(geometry: Geometry, routes: Tensor, segments: int) -> Tensor:
    """Routes of any number of nodes, with `segments` equal steps in the chart."""
    steps = (routes.diff(dim=1) / geometry.domain.width.to(routes)).norm(dim=-1)
    return interpolate(routes, steps, segments)


def doubled(geometry: Geometry, paths: Tensor) -> Tensor:
    """Twice the segments, with the new nodes on a cubic through their neighbours."""
    bend = paths.diff(n=2, dim=1)
    bend = torch.cat([bend[:, :1], bend, bend[:, -1:]], 1)
    result = subdivide(paths, 2)
    result[:, 1::2] -= (bend[:, :-1] + bend[:, 1:]) / 16
    result[:, 1::2] = retracted(geometry, result[:, 1::2])
    return result


def unit_covectors(geometry: Geometry, paths: Tensor, step: int = 1) -> Tensor:
    """The lowered unit tangent `(paths, nodes, dim)` at every `step`-th node of geodesics.

    It is the derivative of the adjoining segment's length, which is second-order accurate.
    """
    nodes = paths[:, ::step]
    chunk = max(1, nodes_per_chunk(geometry, paths.device) // nodes.shape[1])
    if len(paths) > chunk:
        return torch.cat([unit_covectors(geometry, part, step) for part in paths.split(chunk)])
    neighbours = torch.cat([paths[:, 1:2], paths[:, step - 1 : -1 : step]], 1)

    def length(at: Tensor) -> Tensor:
        segments = torch.stack([neighbours, at], -2)
        if geometry.directed:
            segments = torch.cat([segments[:, :1].flip(2), segments[:, 1:]], 1)
        return safe_sqrt(squared_lengths(geometry, segments.flatten(0, 1)))

    covectors = pull_back(length, nodes)[1].clone()
    covectors[:, 0] *= -1
    if geometry.directed and not geometry.resolution:
        # A formula's dual norm takes a search, and is 1 to second order.
        return covectors
    size = safe_sqrt(dot(geometry.raise_index(nodes, covectors), covectors))
    # Where the chart degenerates there is no size to correct by.
    return covectors / size.masked_fill((size == 0) | ~size.isfinite(), 1)[..., None]


def nodes_per_chunk(geometry: Geometry, device: torch.device | None = None) -> int:
    """How many nodes to treat at once: enough to hide overhead, few enough to stay in cache."""
    room = 1 if device is None else room_on(device)
    return max(256, 2**20 // (geometry.dim * max(geometry.output_size, 8))) * room
