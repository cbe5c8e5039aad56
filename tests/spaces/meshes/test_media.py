"""Speeds, tensors and blocked parts of meshes, and locating points."""

import math
import pickle

import numpy as np
import pytest
import pyvista
import torch
import trimesh
from numpy.testing import assert_allclose

import manifold_eikonal as me
from tests.examples import cube
from tests.spaces.meshes.shapes import plate


def length(mesh, p, q):
    return me.shortest_path(mesh, p, q, 2).length.numpy()


@pytest.mark.parametrize("place", ["vertices", "faces"])
@pytest.mark.parametrize("ratio", [2, 10])
def test_a_metric_undoes_a_stretch(place, ratio):
    ball, slow = trimesh.creation.icosphere(3), np.array([0.6, 0.48, 0.64])
    stretch = np.eye(3) + (ratio - 1) * np.outer(slow, slow)
    metric = np.tile(np.linalg.inv(stretch @ stretch.T), (len(getattr(ball, place)), 1, 1))
    plain, mesh = (
        me.from_mesh(ball),
        me.from_mesh(ball.vertices @ stretch, ball.faces, metric=metric),
    )
    p, q = plain.sample(100, seed=0).numpy().reshape(2, -1, 3)
    assert_allclose(length(mesh, p @ stretch, q @ stretch), length(plain, p, q), rtol=1e-3)
    assert_allclose(
        me.distance_map(mesh, 0).distance, me.distance_map(plain, 0).distance, rtol=2e-3
    )


def test_speeds_at_vertices_bend_paths():
    vertices, faces = plate(30)
    mesh = me.from_mesh(vertices, faces, speeds=1 + vertices[:, 0])
    p, q = (0.8 * mesh.sample(60, seed=0)).chunk(2)
    true = torch.acosh(1 + (p - q).square().sum(1) / (2 * (1 + p[:, 0]) * (1 + q[:, 0])))
    assert_allclose(length(mesh, p, q), true, rtol=1e-3, atol=1e-4)


def test_speeds_of_faces_refract():
    vertices, faces = plate(60)
    mesh = me.from_mesh(vertices, faces, speeds=np.where(vertices[faces].mean(1)[:, 0] < 0.5, 1, 2))
    y = np.linspace(0, 1, 10001)
    true = (np.hypot(0.4, y - 0.1) + np.hypot(0.4, 0.9 - y) / 2).min()
    assert length(mesh, [0.1, 0.1, 0], [0.9, 0.9, 0]) == pytest.approx(true, rel=5e-3)


def test_a_blocked_part_is_gone_round(tmp_path):
    vertices, faces = plate(10)
    wall = (vertices[:, 0] == 0.5) & (vertices[:, 1] < 0.75)
    surface = pyvista.PolyData.from_regular_faces(vertices, faces)
    surface["wall"] = wall
    surface.save(tmp_path / "a.vtk")
    np.save(tmp_path / "wall.npy", wall[faces].any(1))
    for blocked in (wall, "wall", tmp_path / "wall.npy"):
        mesh = me.from_mesh(tmp_path / "a.vtk", blocked=blocked)
        assert length(mesh, [0.4, 0, 0], [0.6, 0, 0]) == pytest.approx(0.7 + math.sqrt(0.02) + 0.9)
    assert me.distance_map(mesh, 0).distance.isinf().tolist() == wall.tolist()
    with pytest.raises(me.InputError, match="blocked part"):
        length(mesh, [0, 0, 0], [0.405, 0.3, 0])


def test_locate_gives_the_files_own_faces():
    vertices, quads = cube()
    mesh = pickle.loads(pickle.dumps(me.from_mesh(vertices, quads, speeds=np.arange(1, 7))))
    x = me.shortest_path(mesh, [0, 0.5, 0.5], [0.5, 0, 0.5], 9).points
    face, weights = mesh.locate(x)
    assert face[[0, -1]].tolist() == [0, 2]
    assert_allclose((weights[..., None].numpy() * vertices[quads[face]]).sum(1), x, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speeds": np.ones(5)}, r"\(4,\) for the vertices"),
        ({"speeds": np.ones(4)}, "on='vertices'"),
        ({"speeds": [1, 1, -1, 1], "on": "vertices"}, "vertex 2 of face 0, the speed is negative"),
        ({"metric": np.diag([1, -1, 1])}, "not positive definite"),
        ({"blocked": True}, "no free surface"),
    ],
)
def test_bad_media_are_named(options, message):
    with pytest.raises(me.InputError, match=message):
        me.from_mesh(np.eye(4, 3), [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]], **options)
