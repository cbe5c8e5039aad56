"""The hubs' table in a file: compressed, with no loss.

A node's row is nearly a weighted mean of its neighbours' rows. Neighbours are found in the table
itself, so any lattice or mesh will do. Each row is predicted from earlier ones in whole numbers,
which every machine rounds alike, and what is left over is small enough to deflate well.
"""

import zlib
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from manifold_eikonal._core import Array, compiled, compiled_vector, in_threads, kept, spans

_NEIGHBOURS = 8
# Neighbours are looked for among so many nodes, by the distances to so many hubs.
_CANDIDATES, _HUBS_FOR_SEARCH = 20, 8
_HUBS_FOR_WEIGHTS = 128
# A weight of 1 is stored as 2 to this power.
_WEIGHT_BITS = 8
_ROWS_PER_PART = 4096
_KINDS = {"int16": np.int16, "float32": np.int32}


def _some_columns(table: Array, count: int) -> Array:
    return table[:, np.linspace(0, table.shape[1] - 1, min(count, table.shape[1])).astype(int)]


def _earlier_neighbours(table: Array) -> Array:
    """`(nodes, NEIGHBOURS)`: how many rows back each node's nearest earlier nodes are."""
    places, own = _some_columns(table, _HUBS_FOR_SEARCH).astype(float), np.arange(len(table))
    # Nodes in another region can all be at one place, on which the search would crawl.
    places += np.random.default_rng(0).random(places.shape) * np.ptp(places) * 1e-7
    tree = KDTree(places, balanced_tree=False)
    found = tree.query(places, _CANDIDATES, eps=0.5, workers=torch.get_num_threads())[1]
    back = own[:, None] - found
    back = np.take_along_axis(back, np.argsort(back <= 0, 1, stable=True)[:, :_NEIGHBOURS], 1)
    return np.where(back > 0, back, own[:, None].clip(max=1)).astype(np.int32)


@compiled_vector
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@compiled
def _fill_weights(sample: Array, back: Array, first: int, stop: int, weights: Array) -> None:
    """By least squares, of the differences from the first neighbour to each other one."""
    size = _NEIGHBOURS - 1
    # The last row is the node's own difference, which becomes the right-hand side.
    steps, system = np.empty((size + 1, sample.shape[1])), np.empty((size, size + 1))
    for node in range(first, stop):
        base = sample[node - back[node, 0]]
        for k in range(size + 1):
            other = sample[node - back[node, k + 1] if k < size else node]
            for hub in range(len(base)):
                steps[k, hub] = other[hub] - base[hub]
        for i in range(size):
            for j in range(i, size + 1):
                system[i, j] = _dot(steps[i], steps[j])
            system[i, i] = system[i, i] * (1 + 1e-6) + 1
        for i in range(size):
            for j in range(i + 1, size):
                factor = system[i, j] / system[i, i]
                for k in range(j, size + 1):
                    system[j, k] -= factor * system[i, k]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                system[i, size] -= system[i, j] * system[j, size]
            system[i, size] /= system[i, i]
            weights[node, i] = np.rint(min(max(system[i, size], -8.0), 8.0) * 2**_WEIGHT_BITS)


@compiled_vector
def _predict(table: Array, back: Array, weights: Array, node: int, row: Array) -> None:
    """Write an int32 prediction of a node's row. The first node has no earlier one."""
    base = table[node - back[node, 0]]
    for hub in range(len(row)):
        row[hub] = 2 ** (_WEIGHT_BITS - 1)
    for k in range(1, _NEIGHBOURS):
        other, weight = table[node - back[node, k]], np.int32(weights[node, k - 1])
        for hub in range(len(row)):
            row[hub] += weight * (np.int32(other[hub]) - np.int32(base[hub]))
    for hub in range(len(row)):
        row[hub] = (base[hub] + (row[hub] >> _WEIGHT_BITS)) * (node > 0)


@compiled_vector
def _add_predictions(
    table: Array, back: Array, weights: Array, first: int, sign: int, rows: Array, row: Array
) -> None:
    """Add or subtract those of the nodes from `first` on, wrapping round. `rows` may be part of
    the table: each is then whole before the next is predicted."""
    for n in range(len(rows)):
        _predict(table, back, weights, first + n, row)
        target = rows[n]
        for hub in range(len(row)):
            target[hub] += sign * row[hub]


def _deflated(values: Array) -> Tensor:
    """Signed integers as 0, -1, 1, -2, ..., with all their first bytes together, and so on."""
    folded = (values << 1) ^ (values >> (8 * values.itemsize - 1))
    planes = (folded >> (8 * k) for k in range(values.itemsize))
    # Residuals are noise, in which a search for repeats would find only runs of zeros.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = [deflater.compress(plane.astype(np.uint8).tobytes()) for plane in planes]
    return torch.frombuffer(bytearray(b"".join([*parts, deflater.flush()])), dtype=torch.uint8)


def _inflate(packed: Tensor, values: Array) -> None:
    """The inverse, into an array of the right shape and type."""
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(packed.numpy().tobytes(), values.nbytes + 1)
    except zlib.error as error:
        raise ValueError(f"the hubs' table does not inflate: {error}") from None
    if len(content) != values.nbytes or not inflater.eof:
        raise ValueError("the hubs' table has the wrong length")
    planes = np.frombuffer(content, np.uint8).reshape(values.itemsize, *values.shape)
    folded = planes[0].astype(f"u{values.itemsize}")
    for k in range(1, len(planes)):
        folded |= planes[k].astype(folded.dtype) << (8 * k)
    values[:] = (folded >> 1).view(values.dtype) ^ -(folded & 1).view(values.dtype)


def _parts(nodes: int) -> list[slice]:
    return spans(nodes, _ROWS_PER_PART, _ROWS_PER_PART)


def _checksum(table: Array) -> int:
    """Of the table as little-endian numbers."""
    return zlib.crc32(table.astype(table.dtype.newbyteorder("<"), copy=False).data)


def _packed_table(table: Tensor) -> dict[str, Any]:
    """Tensors and plain values for an int16 or float32 table `(nodes, hubs)`."""
    kind = str(table.dtype).removeprefix("torch.")
    # Positive floats are ordered as their bits are, so those can be predicted too.
    numbers = table.contiguous().numpy().view(_KINDS[kind])
    back = _earlier_neighbours(table.numpy())
    sample = np.ascontiguousarray(_some_columns(numbers, _HUBS_FOR_WEIGHTS), np.float32)
    weights = np.empty((len(numbers), _NEIGHBOURS - 1), np.int16)

    def residuals(part: slice) -> Tensor:
        _fill_weights(sample, back, part.start, part.stop, weights)
        rows, row = numbers[part].copy(), np.empty(numbers.shape[1], np.int32)
        _add_predictions(numbers, back, weights, part.start, -1, rows, row)
        return _deflated(rows)

    return {
        "kind": kind,
        "shape": list(numbers.shape),
        "residuals": in_threads(residuals, _parts(len(numbers))),
        "neighbours": _deflated(back),
        "weights": _deflated(weights),
        "checksum": _checksum(numbers),
    }


def _unpacked_table(packed: dict[str, Any]) -> Tensor:
    (nodes, hubs), parts = packed["shape"], packed["residuals"]
    # No stream inflates to over 1,032 times its size, so a false shape allocates nothing.
    if not 0 < nodes * hubs <= 1032 * sum(map(len, parts)):
        raise ValueError("the hubs' table has the wrong shape")
    numbers = np.empty((nodes, hubs), _KINDS[packed["kind"]])
    back = np.empty((nodes, _NEIGHBOURS), np.int32)
    weights = np.empty((nodes, _NEIGHBOURS - 1), np.int16)
    streams = zip(parts, (numbers[part] for part in _parts(nodes)), strict=True)
    jobs = [(packed["neighbours"], back), (packed["weights"], weights), *streams]
    in_threads(lambda job: _inflate(*job), jobs)
    if (back < 0).any() or (back > np.arange(nodes)[:, None]).any():
        raise ValueError("the hubs' table names nodes that it does not have")
    _add_predictions(numbers, back, weights, 0, 1, numbers, np.empty(hubs, np.int32))
    if _checksum(numbers) != packed["checksum"]:
        raise ValueError("the hubs' table does not match its checksum")
    return torch.from_numpy(numbers.view(packed["kind"]))


def packed_hubs(record: dict[str, Any] | None) -> dict[str, Any] | None:
    """The hubs' record as a file holds it. The record keeps its packed table, for the next time."""
    if record is None:
        return None
    kept(record, "packed", lambda: _packed_table(record["table"]))
    return {name: value for name, value in record.items() if name != "table"}


def unpacked_hubs(stored: dict[str, Any] | None) -> dict[str, Any] | None:
    """The inverse, for which any damage is a ValueError."""
    if stored is None:
        return None
    return {**stored, "table": _unpacked_table(stored["packed"])}
