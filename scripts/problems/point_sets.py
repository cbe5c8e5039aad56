"""Point clouds whose distances are known by other means. Those are for scoring only."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import trimesh
from scipy.io import loadmat

import manifold_eikonal as me
from manifold_eikonal._core import Array
from scripts.problems.measuring import found_in, read_truth

_MESH_FILES = {"pial": "fsaverage5_pial_left.gii.gz"}


class PointSet(NamedTuple):
    """`points` `(n, columns)`, pairs of their `rows` `(k, 2)`, and the `true` distances `(k,)`."""

    points: Array
    rows: Array
    true: Array


def unrolled(turn: Array, height: Array) -> Array:
    return np.stack([(turn * np.hypot(1, turn) + np.arcsinh(turn)) / 2, height], 1)


def in_more_columns(x: Array, columns: int, noise: float, random: np.random.Generator) -> Array:
    turned = x @ np.linalg.qr(random.normal(size=(columns, x.shape[1])))[0].T
    noisy: Array = turned + noise * random.normal(size=turned.shape)
    return noisy


def random_rows(count: int, random: np.random.Generator) -> Array:
    """From a few sources, as a peer pays for each."""
    rows = np.stack(
        [random.integers(count, size=40).repeat(50), random.integers(count, size=2000)], 1
    )
    distinct: Array = rows[rows[:, 0] != rows[:, 1]]
    return distinct


def swiss_roll(count: int, columns: int = 3, noise: float = 0.0, seed: int = 0) -> PointSet:
    """As scikit-learn draws it."""
    random = np.random.default_rng(seed)
    turn, height = 1.5 * np.pi * (1 + 2 * random.random(count)), 21 * random.random(count)
    x = np.stack([turn * np.cos(turn), height, turn * np.sin(turn)], 1)
    rows = random_rows(count, random)
    true = np.linalg.norm(np.diff(unrolled(turn, height)[rows], axis=1)[:, 0], axis=1)
    return PointSet(in_more_columns(x, columns, noise, random), rows, true)


def sphere(count: int, dimension: int, columns: int, noise: float) -> PointSet:
    random = np.random.default_rng(0)
    x = random.normal(size=(count, dimension + 1))
    x, rows = x / np.linalg.norm(x, axis=1, keepdims=True), random_rows(count, random)
    true = np.arccos(x[rows].prod(1).sum(1))
    return PointSet(in_more_columns(x, columns, noise, random), rows, true)


def scan(name: str, count: int, noise: float, data: Path | None) -> PointSet:
    """Random points of a mesh, then the ends of 400 pairs of its table, which a peer needs there.

    `noise` is a share of the diagonal. The ends have none, as their true distance would move.
    """
    mesh = me.from_mesh(found_in(data, _MESH_FILES.get(name, f"{name}.obj")))
    p, q, true = (part[::4].numpy() for part in read_truth(found_in(data, f"{name}.csv")))
    surface = trimesh.Trimesh(mesh.vertices.numpy(), mesh.faces.numpy(), process=False)
    x = trimesh.sample.sample_surface(surface, count - len(p), seed=0)[0]
    x += noise * surface.scale * np.random.default_rng(0).normal(size=x.shape)
    ends, rows = np.unique(np.stack([p, q], 1).reshape(-1, 3), axis=0, return_inverse=True)
    return PointSet(np.concatenate([x, ends]), len(x) + rows.reshape(-1, 2), true)


def faces(data: Path | None) -> PointSet:
    """Tenenbaum's faces. The truth is the distance in pose and light, up to a factor."""
    file = loadmat(found_in(data, "isomap_faces_1024.mat"))
    images, poses = file["dataY"].T.astype(float), file["dataT"].T
    rows = np.stack(np.triu_indices(len(images), 1), 1)
    return PointSet(images, rows, np.linalg.norm(np.diff(poses[rows], axis=1)[:, 0], axis=1))


def coil(data: Path | None) -> PointSet:
    """COIL-20. The truth is the angle between two views of an object, up to a factor for each."""
    views = np.stack(np.triu_indices(72, 1), 1)
    steps = np.minimum(np.diff(views)[:, 0], 72 - np.diff(views)[:, 0])
    rows = np.concatenate([views + 72 * number for number in range(20)])
    return PointSet(loadmat(found_in(data, "COIL20.mat"))["X"], rows, np.tile(5.0 * steps, 20))
