"""A quadratic patch of surface at each node, fitted to the points around it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from manifold_eikonal._core import Array
from manifold_eikonal.graphs import nearest_among

_ROUNDS = 4
_FAR_BETTER = 0.4
_ENTRIES_AT_ONCE = 2**21


class Patches(NamedTuple):
    """Patch i is `nodes[i] + u @ frames[i] + products(u) @ bends[i]`, for |u| up to `reach[i]`.

    `nodes` is `(m, rank)`, `frames` `(m, d, rank)` and `bends` `(m, d (d + 1) / 2, rank)`.
    """

    nodes: Array
    frames: Array
    bends: Array
    reach: Array


class Fit(NamedTuple):
    """For each centre: its patch, the `offset` from it to the patch, and the root mean square
    `scatter` of the points about that, for each normal direction.

    `nugget` holds the tangential gap to the closest point, and how far their residuals differ.
    """

    frames: Tensor
    bends: Tensor
    offset: Tensor
    scatter: Tensor
    nugget: Tensor


def products(u: Tensor) -> Tensor:
    """`(..., d (d + 1) / 2)`: uᵢ uⱼ for j ≤ i."""
    i, j = torch.tril_indices(u.shape[-1], u.shape[-1], device=u.device)
    return u[..., i] * u[..., j]


def _orthonormal(frames: Tensor) -> Tensor:
    """The orthonormal frames `(n, d, rank)` nearest to these."""
    values, axes = torch.linalg.eigh(frames @ frames.mT)
    nearest: Tensor = (axes * values.rsqrt()[:, None]) @ axes.mT @ frames
    return nearest


def _main_axes(local: Tensor, weights: Tensor, dimension: int) -> Tensor:
    mean = (weights * local).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    scaled = (local - mean) * weights.sqrt()
    if local.shape[2] > local.shape[1]:
        return torch.linalg.svd(scaled, full_matrices=False)[2][:, :dimension]
    axes: Tensor = torch.linalg.eigh(scaled.mT @ scaled)[1][..., -dimension:].mT
    return axes


def _fitted(local: Tensor, dimension: int, noise: float) -> Fit:
    """For the offsets `(n, k, rank)` of neighbours, nearest first.

    It starts from the nearest few and discounts what lies off the patch, so that it keeps to one
    of two close sheets, and to one side of a crease.
    """
    radius = local[:, -1:].norm(dim=-1, keepdim=True)
    local, normals = local / radius, max(1, local.shape[2] - dimension)
    squares = local.square().sum(-1, keepdim=True)
    floor = (3 * noise / radius).square() * normals + 1e-4
    closeness, weights = (-2 * squares).exp(), (-squares / (0.15 + floor)).exp()
    for turn in range(_ROUNDS):
        frames = _main_axes(local, weights, dimension)
        u = local @ frames.mT
        height = local - u @ frames
        terms = torch.cat([torch.ones_like(squares), u, products(u)], -1)
        # A bend is held back at first, or it would reach over to the other sheet.
        ridge = torch.full_like(terms[0, 0], 1e-9)
        ridge[1 + dimension :] = 1e-4 if turn else 1.0
        weighted = (terms * weights).mT
        found = torch.linalg.solve(weighted @ terms + ridge.diag(), weighted @ height)
        residual = height - terms @ found
        misses = residual.square().sum(-1, keepdim=True)
        usual = misses[:, : max(8, local.shape[1] // 2)].median(1, keepdim=True)[0]
        weights = closeness / (1 + misses / (16 * usual + floor)).square()
    frames = _orthonormal(frames + found[:, 1 : 1 + dimension])
    bends = found[:, 1 + dimension :]
    # The bends in the corrected frame: normal to it, and by its own coordinates.
    bent = (products(u) @ bends) * weights.sqrt()
    basis = products(local @ frames.mT) * weights.sqrt()
    steady = 1e-9 * torch.eye(basis.shape[-1], dtype=basis.dtype)
    bends = torch.linalg.solve(basis.mT @ basis + steady, basis.mT @ bent)
    bends = bends - bends @ frames.mT @ frames
    elsewhere = (weights < 0.05 * closeness)[:, 1:, 0]
    gap, closest = (u[:, 1:] - u[:, :1]).norm(dim=-1).masked_fill(elsewhere, torch.inf).min(1)
    step = residual[torch.arange(len(u)), closest + 1] - residual[:, 0]
    scatter = ((weights * misses).sum(1) / weights.sum(1) / normals).sqrt()[:, 0]
    nugget = torch.stack([gap, step.norm(dim=-1) * radius[:, 0, 0] / (2 * normals) ** 0.5], 1)
    return Fit(
        frames, bends / radius, found[:, 0] * radius[:, 0], scatter * radius[:, 0, 0], nugget
    )


def fit_patches(points: Array, centres: Array, dimension: int, k: int, noise: float) -> Fit:
    """Patches at `centres` `(m, rank)`, each fitted to its `k` nearest `points`."""
    index = torch.from_numpy(nearest_among(points, centres, k)[1])
    size, data = max(1, _ENTRIES_AT_ONCE // (k * points.shape[1])), torch.from_numpy(points)
    chunks = zip(index.split(size), torch.from_numpy(centres).split(size), strict=True)
    parts = [_fitted(data[near] - own[:, None], dimension, noise) for near, own in chunks]
    return Fit(*map(torch.cat, zip(*parts, strict=True)))


def noise_of(points: Array, dimension: int, k: int) -> float:
    """The deviation of each coordinate from the surface, for points in random order.

    Fine relief also leaves residuals, but points above each other share those, and noise not.
    """
    if dimension == points.shape[1]:
        return 0.0
    noise = 0.0
    for _ in range(2):
        gap, step = fit_patches(points, points[:2048], dimension, k, noise).nugget.numpy().T
        # The median of a half-normal variable is 0.6745 of the deviation; of a longer vector, more.
        usual = (1 - 2 / (9 * (points.shape[1] - dimension))) ** 1.5
        noise = float(np.median(step[gap <= np.quantile(gap, 0.25, method="lower")]) / usual)
    return noise


def _on_patch(fit: Fit, node: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """For `offsets` `(n, rank)` from these nodes: their coordinates, and the way to the patch."""
    frames, offsets = fit.frames[node], offsets - fit.offset[node]
    u = (frames @ offsets[..., None])[..., 0]
    return u, (u[:, None] @ frames + products(u)[:, None] @ fit.bends[node])[:, 0] - offsets


def with_creases(fit: Fit, centres: Array) -> Fit:
    """Where a patch rounds off a crease, a neighbour's that is far better takes its place."""
    x, index = torch.from_numpy(centres), torch.from_numpy(nearest_among(centres, centres, k=19)[1])
    for _ in range(3):
        scores = [
            fit.scatter[other] + _on_patch(fit, other, x - x[other])[1].norm(dim=1)
            for other in index.T[1:]
        ]
        score, column = torch.stack(scores).min(0)
        own = (score < _FAR_BETTER * fit.scatter).nonzero()[:, 0]
        other = index[own, column[own] + 1]
        u, offset = _on_patch(fit, other, x[own] - x[other])
        axes = torch.eye(u.shape[1], dtype=u.dtype)
        slopes = (products(u[:, None] + axes) - products(u[:, None] - axes)) / 2
        frames = _orthonormal(fit.frames[other] + slopes @ fit.bends[other])
        bends = fit.bends[other] - fit.bends[other] @ frames.mT @ frames
        for values, new in zip(fit, (frames, bends, offset, score[own]), strict=False):
            values[own] = new
    return fit
