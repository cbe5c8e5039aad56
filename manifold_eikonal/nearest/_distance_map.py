"""`distance_map`, and its result."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import InputError, exact_derivatives
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geometry import (
    ArrayLike,
    Manifold,
    Space,
    as_tensor,
    graph_of,
    require_mappable,
    space_of,
    without_gradient,
)
from manifold_eikonal.graphs import Nearest, Sources
from manifold_eikonal.nearest._sources import checked_offsets, places_of
from manifold_eikonal.nearest._storage import as_stored, input_nodes, other_nodes
from manifold_eikonal.nearest._without_graph import by_field, by_solver, checked_by_solver


@dataclass(frozen=True)
class DistanceMap:
    """The result of `distance_map`.

    Attributes
    ----------
    distance : Tensor (...)
        To the nearest source, offset included; inf where none reaches.
    source : Tensor (...) of int
        That source's number, or -1.
    manifold : Manifold
        The space.
    sources : Tensor (k, dim)
        The sources, as points.
    targets : Tensor (..., dim), or None
        The targets, or None if the map covers the input's own nodes.
    offsets : Tensor (k,)
        The distance at which each source starts.
    cutoff : float
        The greatest distance that was looked for.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> found = me.distance_map(me.from_occupancy([[0, 0, 0]]), [[0.5, 0.5]])
    >>> found.distance.tolist(), found.source.tolist()
    ([[0.0, 1.0, 2.0]], [[0, 0, 0]])
    """

    distance: Tensor
    source: Tensor
    manifold: Manifold = field(repr=False)
    sources: Tensor = field(repr=False)
    targets: Tensor | None = field(repr=False)
    offsets: Tensor = field(repr=False)
    cutoff: float = field(repr=False)

    @property
    def points(self) -> Tensor:
        """Where the distances are.

        Returns
        -------
        Tensor (..., dim)
            The targets, or else the input's own nodes.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> found = me.distance_map(me.from_occupancy([[0, 0, 0]]), [[0.5, 0.5]])
        >>> found.points.tolist()
        [[[0.5, 0.5], [0.5, 1.5], [0.5, 2.5]]]
        """
        return input_nodes(space_of(self.manifold)) if self.targets is None else self.targets


def _checked_cutoff(cutoff: float | None) -> float:
    value = as_tensor(math.inf if cutoff is None else cutoff, "cutoff")
    if value.numel() != 1 or not value >= 0:
        raise InputError(f"cutoff must be one distance of at least 0, not {cutoff!r}.")
    return float(value)


def _flat(space: Space, x: Tensor) -> Tensor:
    return space.points.project(space.domain.wrap(x.reshape(-1, space.dim).cpu().double()))


def _at_input_nodes(space: Space, sources: Sources) -> Nearest:
    graph = graph_of(space)
    if (nodes := other_nodes(space)) is None:
        found, shape = graph.nearest(sources, None), space.nodes.shape
    else:
        free, shape = space.points.admits(nodes), tuple(nodes.shape[:-1])
        found = Nearest.nowhere(free.numel())
        found.put(free.flatten().numpy(), graph.nearest(sources, _flat(space, nodes[free]).numpy()))
    return Nearest(*(as_stored(space, part.reshape(shape)) for part in found))


@exact_derivatives
def distance_map(
    manifold: Manifold | DistanceField,
    sources: ArrayLike,
    targets: ArrayLike = None,
    offsets: ArrayLike = None,
    cutoff: float | None = None,
    *,
    progress: bool = False,
) -> DistanceMap:
    """Find the distance from everywhere to the nearest source, by one search and no training.

    Parameters
    ----------
    manifold : Manifold or DistanceField
        The space. A field is of use only above three dimensions, where it answers for many targets.
    sources : array_like
        Points `(k, dim)`, vertex numbers, or a boolean mask over the input's nodes.
    targets : array_like, optional
        Where distances are wanted, in the same forms. By default all of the input's nodes, or a
        lattice for a formula. Above three dimensions they must be given.
    offsets : float or array_like (k,), optional
        The distance at which each source starts. By default 0.
    cutoff : float, optional
        Nothing further away is reached, which saves time.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DistanceMap
        Its `distance` and `source` have the targets' shape, or else that of the input's grid or the
        order of its vertices.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> found = me.distance_map(me.from_occupancy([[0, 0, 0, 0, 0]]), [[0.5, 0.5], [0.5, 4]])
    >>> found.distance.tolist(), found.source.tolist()
    ([[0.0, 1.0, 1.5, 0.5, 0.5]], [[0, 0, 1, 1, 1]])
    """
    require_mappable(manifold)
    found = _searched(manifold, sources, targets, offsets, cutoff, progress)
    parameters = space_of(found.manifold).parameters
    return replace(found, distance=without_gradient(parameters, found.distance, "a distance map"))


@torch.no_grad()
def _searched(
    manifold: Manifold | DistanceField,
    sources: ArrayLike,
    targets: ArrayLike,
    offsets: ArrayLike,
    cutoff: float | None,
    progress: bool,
) -> DistanceMap:
    learned = manifold if isinstance(manifold, DistanceField) else None
    own = manifold.manifold if isinstance(manifold, DistanceField) else manifold
    space, limit = space_of(own), _checked_cutoff(cutoff)
    given = places_of(space, sources, "sources").reshape(-1, space.dim)
    if len(given) == 0:
        raise InputError("There are no sources. Give at least one point, vertex or masked node.")
    starts, delays = _flat(space, given), checked_offsets(offsets, len(given))
    ends = None if targets is None else places_of(space, targets, "targets")
    device = (given if ends is None else ends).device
    is_in_doubt = space.graph is not None and space.graph.may_be_coarse
    search = Sources(starts.numpy(), delays.numpy(), limit * (1 + is_in_doubt), progress)
    if ends is None and space.graph is None:
        raise InputError(
            f"In {space.geometry.intrinsic_dim} dimensions "
            "there is no grid to cover. Give targets=."
        )
    flat = None if ends is None else _flat(space, ends)
    if flat is None:
        distance, source = map(torch.from_numpy, _at_input_nodes(space, search))
    elif space.graph is not None:
        distance, source = map(torch.from_numpy, space.graph.nearest(search, flat.numpy()))
    else:
        given_there = (x.to(device) for x in (starts, delays, flat))
        answer = partial(by_solver, own) if learned is None else partial(by_field, learned)
        distance, source = answer(*given_there, progress=progress)
    if is_in_doubt:
        x = input_nodes(space).reshape(-1, space.dim) if flat is None else flat
        found = checked_by_solver(own, search, x, distance.flatten(), source.flatten())
        distance, source = (part.view(source.shape) for part in found)
    lost = distance > min(limit, np.finfo(float).max)
    distance, source = distance.masked_fill_(lost, torch.inf), source.long().masked_fill_(lost, -1)
    if ends is not None:
        distance, source = distance.to(ends).view(ends.shape[:-1]), source.view(ends.shape[:-1])
    return DistanceMap(
        distance=distance.to(device),
        source=source.to(device),
        manifold=own,
        sources=given,
        targets=ends,
        offsets=delays,
        cutoff=limit,
    )
