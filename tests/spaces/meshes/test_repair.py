"""Meshes as people make them: polygons, T-junctions, slits, slivers and far coordinates."""

import math

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from tests.examples import cube
from tests.spaces.meshes.shapes import on_rod, plate, rod, sheet

pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
ELL = np.array([[3, 0], [3, 1], [1, 1], [1, 3], [0, 3], [0, 0]], float)


def length(mesh, p, q):
    return me.shortest_path(mesh, p, q, 2).length.numpy()


@pytest.mark.parametrize("first", range(6))
@pytest.mark.parametrize("way", [1, -1])
def test_a_concave_face_is_cut_inside_its_outline(first, way):
    mesh = me.from_mesh(ELL, [np.roll(np.arange(6), first)[::way]])
    assert length(mesh, [3, 0, 0], [1, 3, 0]) == pytest.approx(math.sqrt(5) + 2)


def test_a_face_with_a_keyhole_keeps_its_hole():
    corners = [[0, 0], [3, 0], [3, 3], [0, 3], [1, 1], [1, 2], [2, 2], [2, 1]]
    mesh = me.from_mesh(corners, [[0, 1, 2, 3, 0, 4, 5, 6, 7, 4]])
    assert length(mesh, [1.5, 0.5, 0], [1.5, 2.5, 0]) == pytest.approx(1 + math.sqrt(2))


def test_a_corner_on_a_straight_side_still_joins_its_neighbour():
    corners = [[0, 0], [1, 0], [2, 0], [2, 1], [1, -1], [0, 1]]
    mesh = me.from_mesh(corners, [[0, 1, 2, 3, 5], [0, 4, 1], [1, 4, 2]], weld=False)
    assert length(mesh, [1.5, 0.1, 0], [1.5, -0.1, 0]) == pytest.approx(0.2)


def test_an_outline_that_crosses_itself_is_named():
    with pytest.warns(me.DataWarning, match="cross themselves"):
        me.from_mesh([[0, 0], [2, 1], [2, 0], [0, 2]], [[0, 1, 2, 3]])


def test_padded_faces():
    ball = trimesh.creation.icosphere(2)
    padded = np.insert(ball.faces, 0, 3, axis=1)
    for given_as in ((ball.vertices, padded), (ball.vertices, padded.ravel()), (ball,)):
        assert torch.equal(me.from_mesh(*given_as).faces, torch.tensor(ball.faces))
    assert len(me.from_mesh(*plate(1)[:1], [[3, 1, 0, 2]]).faces) == 2
    with pytest.raises(me.InputError, match=r"reshape\(-1, 3\)"):
        me.from_mesh(ball.vertices, ball.faces.ravel())


def test_a_t_junction_is_joined():
    corners = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2, 1], [1, 0.5]]
    faces = [[0, 1, 2], [0, 2, 3], [1, 4, 6], [4, 5, 6], [5, 2, 6]]
    with pytest.warns(me.DataWarning, match="joined 1 T-junctions.*weld=False"):
        mesh = me.from_mesh(corners, faces)
    assert length(mesh, [0.9, 0.5, 0], [1.1, 0.5, 0]) == pytest.approx(0.2)


def test_patches_of_unlike_fineness_are_joined_despite_rounding():
    (a, first), (b, second) = plate(3), plate(7, corner=(1, 0))
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply
    mesh = me.from_mesh(turn([*a, *b]).round(6), [*first, *second + len(a)])
    p, q = mesh.sample(100, seed=0).chunk(2)
    assert_allclose(length(mesh, p, q), (p - q).norm(dim=1), rtol=1e-4)


def test_a_slit_is_kept_on_request():
    x, y = np.mgrid[:2, :3].astype(float)
    left, faces = sheet(x / 2, np.array([0, 0.8, 1])[y.astype(int)], 0 * x)
    vertices = np.concatenate([left, left + np.array([0.5, 0, 0])])
    faces = np.concatenate([faces, np.array([6, 4, 5, 9, 10, 11])[faces]])
    with pytest.warns(me.DataWarning, match="weld=False"):
        assert length(me.from_mesh(vertices, faces), [0.4, 0, 0], [0.6, 0, 0]) == pytest.approx(0.2)
    slit = me.from_mesh(vertices, faces, weld=False)
    assert length(slit, [0.4, 0, 0], [0.6, 0, 0]) == pytest.approx(2 * math.hypot(0.1, 0.8))
    assert length(slit, slit.vertices[3], slit.vertices[6]) == pytest.approx(1.6)


@pytest.mark.parametrize("loose", [False, True])
def test_what_touches_at_a_point_stays_apart(loose):
    corners, quads = cube()
    vertices, faces = np.concatenate([corners, corners + 1]), np.concatenate([quads, quads + 8])
    if loose:
        vertices, faces = vertices[faces.ravel()], np.arange(faces.size).reshape(-1, 4)
    found = length(me.from_mesh(vertices, faces), [0, 0, 0], [[2, 2, 2], [1, 1, 0]])
    assert_allclose(found, [np.inf, math.sqrt(2)])


def test_a_tip_on_an_edge_is_no_junction():
    corners = [[0, 0], [2, 0], [1, 1], [1, 0], [0, -1], [2, -1]]
    assert me.from_mesh(corners, [[0, 1, 2], [3, 4, 5]]).facts["parts"] == 2


@pytest.mark.parametrize(("facets", "size", "reach"), [(64, 100, 5), (200, 1000, 2), (12, 30, 12)])
def test_slivers_are_exact_and_stay_few(facets, size, reach):
    mesh, random = me.from_mesh(*rod(facets, size)), np.random.default_rng(0)
    around, z = (
        random.uniform(0, facets, (2, 200)),
        size / 2 + random.uniform(-reach, reach, (2, 200)),
    )
    turn = np.abs((around[0] - around[1] + facets / 2) % facets - facets / 2)
    true = np.hypot(turn * 2 * math.sin(math.pi / facets), z[0] - z[1])
    assert_allclose(length(mesh, *on_rod(around, z, facets)), true, rtol=2e-3)
    assert len(space_of(mesh).body().faces) < 12_000


def test_float32_far_from_the_origin_warns():
    mesh = me.from_mesh(*plate(40, 4, (5e5, 5e6)))
    ends = np.array([[5e5 + 1, 5e6 + 1.2, 0], [5e5 + 1, 5e6 + 2.3, 0]])
    assert length(mesh, *ends) == pytest.approx(1.1)
    with pytest.warns(me.AccuracyWarning, match="float32"):
        length(mesh, *np.float32(ends))


def _stairs(random):
    """Flat quads over uneven steps, with a hole."""
    x, y = np.meshgrid(*random.uniform(0.5, 1, (2, 5)).cumsum(1), indexing="ij")
    z = random.uniform(0, 1, (5, 1)) + random.uniform(0, 1, 5)
    vertices, faces = sheet(x, y, z, np.arange(16).reshape(4, 4) != 5)
    return vertices, faces, np.column_stack([faces[:15], faces[15:, 2]])


@pytest.mark.slow
@given(st.integers(0, 9999), st.sampled_from(["split", "merged", "reordered", "far"]))
def test_distances_do_not_depend_on_how_a_surface_is_written(seed, change):
    random = np.random.default_rng(seed)
    vertices, faces, quads = _stairs(random)
    mesh, shift = me.from_mesh(vertices, faces), np.zeros(3)
    p, q = mesh.sample(24, seed).numpy().reshape(2, -1, 3)
    if change == "split":
        # Without regard to the neighbours, which leaves T-junctions.
        (a, b, c), new = faces[::2].T, len(vertices) + np.arange(15)
        share = random.uniform(0.1, 0.9, (15, 1))
        vertices = np.concatenate([vertices, share * vertices[a] + (1 - share) * vertices[b]])
        faces = np.concatenate([faces[1::2], np.stack([a, new, c], 1), np.stack([new, b, c], 1)])
    elif change == "merged":
        faces = [*quads[1:].tolist(), *faces[[0, 15]].tolist()]
    elif change == "reordered":
        order = random.permutation(len(vertices))
        vertices, faces = vertices[order], order.argsort()[random.permuted(faces, axis=1)]
    else:
        shift = np.array([5e5, 5e6, 1e3])
    changed = me.from_mesh(vertices + shift, faces)
    assert_allclose(length(changed, p + shift, q + shift), length(mesh, p, q), rtol=5e-4)
