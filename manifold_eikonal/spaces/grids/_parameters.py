"""A grid that requires gradients, as the parameters of a space; and the same slopes for SciPy."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.func import debug_unwrap

from manifold_eikonal._core import (
    InputError,
    LinearMap,
    exact_derivatives,
    in_plain_mode,
    lazy_product,
    on_derivative,
    refusal,
)
from manifold_eikonal.geodesics import Paths, shortest_path
from manifold_eikonal.geometry import Manifold, Parameters, Space, space_of
from manifold_eikonal.spaces.grids._slopes import length_slopes
from manifold_eikonal.spaces.grids.geometries import GridGeometry

_LEAST_SEGMENTS, _MOST_SEGMENTS = 64, 1024
# Shares of a path's length. If its polyline misses that by more than the first, it has too few
# points; if by more than the second when solved again, it is of another grid.
_COARSE, _FOREIGN = 3e-4, 5e-3


def _segments_for(geometry: GridGeometry) -> int:
    """About one for each cell that a path across the grid meets."""
    return min(_MOST_SEGMENTS, max(_LEAST_SEGMENTS, geometry.resolution))


class GridValues(Parameters):
    """The user's `tensors`, which `select` takes to the values of the `space`, unless those were
    filled or resampled."""

    are_learned = True

    def __init__(self, space: Space, tensors: list[Tensor], select: Callable[..., Tensor]) -> None:
        assert isinstance(space.geometry, GridGeometry) and space.spec is not None
        self._geometry, self._values = space.geometry, space.spec["values"]
        self._tensors, self._select = tensors, select
        self._copies = [debug_unwrap(x).detach().clone() for x in tensors]

    @property
    def tensors(self) -> list[Tensor]:
        return self._tensors

    def have_changed(self) -> bool:
        pairs = (
            (debug_unwrap(x).detach().to(before), before)
            for x, before in zip(self._tensors, self._copies, strict=True)
        )
        return not all(a.shape == b.shape and torch.allclose(a, b, 0, 0, True) for a, b in pairs)

    @property
    def path_segments(self) -> int:
        return _segments_for(self._geometry)

    def _is_selection(self) -> bool:
        """Whether each node's value is one entry of the tensor."""
        own, values = self._select(*self._copies).cpu(), self._values.double()
        if own.shape != values.shape:
            return False
        return bool((((own - values).abs() <= 1e-6 * values.abs()) | values.isnan()).all())

    def length_changes(self, paths: Tensor, length: Tensor) -> Tensor:
        if not in_plain_mode(self._is_selection):
            message = (
                "Lengths have no gradient in this grid, as its holes were filled or its nodes "
                "resampled. Give it with even spacing and no missing values; blocked= may stay."
            )
            return on_derivative(torch.zeros_like(length), refusal(message), *self._tensors)
        geometry, values = self._geometry, self._values

        joined, plain_paths = debug_unwrap(length.isfinite()), debug_unwrap(paths)

        def lines() -> Tensor:
            # A pair that no path joins has no slopes.
            return torch.where(joined[:, None, None], plain_paths, plain_paths[:, :1]).cpu()

        def apply(change: Tensor) -> Tensor:
            slopes = length_slopes(geometry, values.numpy(), lines())
            return torch.from_numpy(slopes @ change.cpu().flatten().numpy())

        def transposed(weights: Tensor) -> Tensor:
            slopes = length_slopes(
                geometry, values.numpy(), lines(), weights.cpu().nan_to_num(0, 0, 0)
            )
            return torch.from_numpy(slopes.toarray()).view(values.shape)

        own = self._select(*self._tensors).to(length.device)
        change = torch.where(own.isfinite(), own - own.detach(), 0)
        return lazy_product(LinearMap(apply, transposed, own.shape, length.shape), change)


def _polyline_lengths(geometry: GridGeometry, lines: Tensor) -> Tensor:
    ends = (part.flatten(0, 1).numpy() for part in (lines[:, :-1], lines[:, 1:]))
    return (
        torch.from_numpy(geometry.line_lengths(*ends)).view(len(lines), lines.shape[1] - 1).sum(1)
    )


def _resolved_lines(manifold: Manifold, geometry: GridGeometry, paths: Paths) -> Tensor:
    """`(n, nodes, dim)`: the paths, unwrapped, and solved again if any has too few points."""
    space, length = space_of(manifold), paths.length.detach().flatten().cpu().double()
    points = paths.points.detach().cpu().double().reshape(-1, *paths.points.shape[-2:])
    p, q = space.points.checked(points[:, [0, -1]], "paths").unbind(1)
    lines = space.domain.unwrap(torch.cat([p[:, None], points[:, 1:-1], q[:, None]], 1))
    is_close = (_polyline_lengths(geometry, lines) - length).abs() <= _COARSE * length
    if not (is_close | length.isinf()).all():
        again = shortest_path(manifold, p, q, 2 * _segments_for(geometry) + 1)
        if ((again.length - length).abs() > _FOREIGN * length).any():
            raise InputError(
                "These are not the shortest paths of this grid as it is now: their lengths differ. "
                "Solve them again with shortest_path, without initial=."
            )
        lines = space.domain.unwrap(again.points)
    return torch.where(length.isfinite()[:, None, None], lines, lines[:, :1])


@exact_derivatives
@torch.no_grad()
def sensitivities(manifold: Manifold, paths: Paths) -> sparse.csr_matrix:
    """How the length of each path changes with each value of a grid: tomography's Jacobian.

    Parameters
    ----------
    manifold : Manifold
        A grid: of heights, speeds, costs or tensors, a wind, or for walking.
    paths : Paths
        Its shortest paths. If they have too few points to follow the grid, they are solved again.

    Returns
    -------
    scipy.sparse.csr_matrix (pairs, nodes)
        The derivatives in the values as they were given, such as speeds and not slownesses. Pairs
        and nodes are in C order, and a node has a column for each entry of a tensor, for u, v and
        speed, or for height and friction. The nodes are those of
        `distance_map`. Blocked ones, and pairs that no path joins, have no entries.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_eikonal as me
    >>> model = me.from_speeds(np.full((5, 5), 2.0))
    >>> matrix = me.sensitivities(model, me.shortest_path(model, [0, 2], [4, 2]))
    >>> matrix.shape, round(float(matrix.sum()), 4)  # the derivative of 4 / speed
    ((1, 25), -1.0)
    """
    space = space_of(manifold)
    geometry, storage = space.geometry, space.nodes.storage
    if not isinstance(geometry, GridGeometry) or space.spec is None:
        raise InputError(
            f"sensitivities needs a grid of heights, speeds, costs or tensors, not "
            f"{manifold.name}. For a function's weights, call backward() on the lengths."
        )
    if not isinstance(paths, Paths):
        raise InputError(f"paths must be what shortest_path returns, not {type(paths).__name__}.")
    values = space.spec["values"].numpy()
    slopes = length_slopes(geometry, values, _resolved_lines(manifold, geometry, paths))
    if storage is None:
        return sparse.csr_matrix(slopes)
    scales = np.broadcast_to(storage.get("scale", 1.0), math.prod(values.shape[space.dim :]))
    return sparse.csr_matrix(
        slopes @ sparse.kron(_from_input(space, storage), np.diag(scales), "csr")
    )


def _from_input(space: Space, storage: Mapping[str, Any]) -> sparse.csr_array:
    """`(nodes, input's nodes)`: which of the input's values each node has."""
    own, ticks = space.nodes.points(), storage["ticks"]
    shape = own.shape[:-1] if ticks is None else [len(along) for along in ticks]
    places = []
    for axis, size in enumerate(own.shape[:-1]):
        wanted = own[..., axis].movedim(axis, 0).reshape(size, -1)[:, 0]
        given = wanted if ticks is None else ticks[axis]
        place = (given - wanted[0]).abs().argmin() + torch.arange(size)
        if place[-1] >= len(given) or (given[place] - wanted).abs().max() > 1e-2 * wanted.diff()[0]:
            raise InputError(
                "This grid was resampled, as its nodes are not evenly spaced, so they have no "
                "sensitivities of their own. Resample it yourself, and give that grid."
            )
        places.append((shape[axis] - 1 - place if storage["flips"][axis] else place).numpy())
    index, order = np.meshgrid(*places, indexing="ij"), storage["order"]
    columns = np.ravel_multi_index([index[k].ravel() for k in order], [shape[k] for k in order])
    return sparse.eye_array(math.prod(shape), format="csr")[columns]
