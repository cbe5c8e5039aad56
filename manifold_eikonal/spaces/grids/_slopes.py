"""How the lengths of fixed paths change with a grid's values."""

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from manifold_eikonal._core import Array, OnDevices
from manifold_eikonal.geodesics import nodes_per_chunk, segment_lengths, subdivide
from manifold_eikonal.spaces.grids.geometries import GridGeometry
from manifold_eikonal.spaces.surfaces import coefficient_matrix

_STEPS_PER_CELL = 4
# Entries below this share of their row's largest are left out.
_NEGLIGIBLE = 1e-6


class _WatchedTable(OnDevices):
    """Notes what is read from it, so that a gradient is found for each read and not in sum."""

    def __init__(self, table: OnDevices) -> None:
        super().__init__(table.cpu)
        self.reads: list[tuple[Tensor, Tensor]] = []

    def take(self, index: Tensor) -> Tensor:
        self.reads.append((index, super().take(index).requires_grad_()))
        return self.reads[-1][1]


def _watched(geometry: GridGeometry) -> tuple[GridGeometry, list[_WatchedTable]]:
    """A twin, and its tables: each part's coefficients, then its linear values."""
    interpolants, tables = list(map(copy.copy, geometry.interpolants)), []
    for part in interpolants:
        part.spline = copy.copy(part.spline)
        tables += [_WatchedTable(part.spline.table), _WatchedTable(part.nodes)]
        part.spline.table, part.nodes = tables[-2:]
    return geometry.with_interpolants(interpolants), tables


def _finely_cut(geometry: GridGeometry, paths: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Groups of segments `(k, nodes, dim)` with steps well below a cell, and their paths `(k,)`."""
    segments = paths.unfold(1, 2, 1).mT.flatten(0, 1)
    owners = torch.arange(len(paths)).repeat_interleave(paths.shape[1] - 1)
    cells = (segments.diff(dim=1)[:, 0] / geometry.grid.spacing).abs().amax(1)
    halvings = (_STEPS_PER_CELL * cells).log2().ceil().clamp_min(1).masked_fill(cells == 0, 0)
    # No more than are measured in one call, as reads are assigned to segments by their order.
    most = nodes_per_chunk(geometry) // 2
    for count in halvings[halvings > 0].unique().long().tolist():
        for rows in (halvings == count).nonzero()[:, 0].split(max(1, most >> count)):
            yield subdivide(segments[rows], 2**count), owners[rows]


def _lengths(geometry: GridGeometry, pieces: Tensor) -> Tensor:
    """`(pieces,)`, by Richardson's extrapolation."""
    fine, coarse = (segment_lengths(geometry, x).sum(1) for x in (pieces, pieces[:, ::2]))
    return fine + (fine - coarse) / 3


def _in_tables(
    geometry: GridGeometry, paths: Tensor, weights: Tensor | None
) -> list[sparse.coo_array]:
    """The slopes in each table's entries: a row for each path, or one for their weighted sum."""
    twin, tables = _watched(geometry)
    count = len(paths) if weights is None else 1
    found: list[list[sparse.coo_array]] = [[] for _ in tables]
    for pieces, owners in _finely_cut(geometry, paths):
        with torch.enable_grad():
            lengths = _lengths(twin, pieces)
        lengths.backward(torch.ones_like(lengths) if weights is None else weights[owners])
        for table, parts in zip(tables, found, strict=True):
            while table.reads:
                index, values = table.reads.pop()
                if values.grad is None:  # The geometry was only probed.
                    continue
                # A spline reads (corners, points), and a linear form (points..., corners).
                is_spline = tables.index(table) % 2 == 0
                columns, slopes = (
                    (x.T if is_spline else x).reshape(len(pieces), -1).numpy()
                    for x in (index, values.grad)
                )
                parts.append(_summed(owners.numpy(), columns, slopes, (count, table.cpu.numel())))
    return [
        _total(parts, (count, table.cpu.numel()))
        for parts, table in zip(found, tables, strict=True)
    ]


def _summed(
    owners: Array, columns: Array, slopes: Array, shape: tuple[int, int]
) -> sparse.coo_array:
    """Of entries `(pieces, k)` in the rows `owners` `(pieces,)`, which ascend, or in one row."""
    if shape[0] == 1:
        used, place = (
            (np.arange(shape[1]), columns)
            if shape[1] < 8 * columns.size
            else np.unique(columns, return_inverse=True)
        )
        sums = np.bincount(place.ravel(), slopes.ravel(), len(used))
        return sparse.coo_array((sums, (np.zeros_like(used), used)), shape)
    starts = np.searchsorted(owners, np.arange(shape[0] + 1)) * columns.shape[1]
    matrix = sparse.csr_array((slopes.ravel(), columns.ravel(), starts), shape)
    # A product adds up repeated entries without sorting them.
    return (sparse.eye_array(shape[0], format="csr") @ matrix).tocoo()


def _total(parts: list[sparse.coo_array], shape: tuple[int, int]) -> sparse.coo_array:
    parts = [sparse.coo_array(shape), *parts]
    slopes, rows, columns = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col")
    )
    return sparse.csr_array((slopes, (rows, columns)), shape).tocoo()


def _through(slopes: sparse.coo_array, maps: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Slopes in a table, as slopes in the values that the `maps` of its axes make it from."""
    shape = [slopes.shape[0], *(own.shape[0] for own in maps)]
    index, entries = [slopes.row, *np.unravel_index(slopes.col, shape[1:])], slopes.data
    for axis, own in enumerate(maps, 1):
        others = shape[:axis] + shape[axis + 1 :]
        lines, line = np.unique(
            np.ravel_multi_index(index[:axis] + index[axis + 1 :], others), return_inverse=True
        )
        along = (
            sparse.csr_array((entries, (line, index[axis])), (len(lines), shape[axis])) @ own
        ).tocoo()
        index = list(np.unravel_index(lines[along.row], others))
        index.insert(axis, along.col)
        entries, shape[axis] = along.data, own.shape[1]
        if shape[0] > 1:
            largest = np.zeros(shape[0])
            np.maximum.at(largest, index[0], np.abs(entries))
            matters = np.abs(entries) > _NEGLIGIBLE * largest[index[0]]
            index, entries = [part[matters] for part in index], entries[matters]
    columns = np.ravel_multi_index(index[1:], shape[1:])
    return sparse.csr_array((entries, (index[0], columns)), (shape[0], math.prod(shape[1:])))


def _repeating(size: int, wraps: bool) -> sparse.csr_array:
    """The map to an axis of a linear table, which repeats its first node if it `wraps`."""
    return sparse.eye_array(size, format="csr")[np.arange(size + wraps) % size]


def length_slopes(
    geometry: GridGeometry, values: Array, paths: Tensor, weights: Tensor | None = None
) -> sparse.csr_array:
    """`(paths, values.size)`: the derivatives of the lengths of polylines `(paths, nodes, dim)` on
    the CPU in the grid's `values`. With `weights` `(paths,)`, one row for their weighted sum."""
    grid, count = geometry.grid, len(paths) if weights is None else 1
    axes = list(zip(grid.shape, grid.domain.wraps.tolist(), strict=True))
    maps = [[make(*axis) for axis in axes] for make in (coefficient_matrix, _repeating)]
    in_forms = [
        _through(slopes, maps[number % 2]).tocoo()
        if slopes.nnz
        else sparse.coo_array((count, grid.blocked.size))
        for number, slopes in enumerate(_in_tables(geometry, paths, weights))
    ]
    used = np.unique(np.concatenate([form.col for form in in_forms]))
    used = used[~grid.blocked.flat[used]]
    at_nodes = values.reshape(grid.blocked.size, *values.shape[len(axes) :])[used].astype(float)
    entries = values.size // grid.blocked.size
    places = np.repeat(used, entries), (used[:, None] * entries + np.arange(entries)).ravel()
    total = sparse.csr_array((count, values.size))
    for form, slope in zip(in_forms, chain(*geometry.form_slopes(at_nodes, used)), strict=True):
        total += form @ sparse.csr_array((slope.ravel(), places), (grid.blocked.size, values.size))
    return total
