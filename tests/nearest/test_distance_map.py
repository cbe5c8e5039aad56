"""The distance to the nearest source, against closed forms and the solver."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from tests.examples import EVERY_KIND, QUICK_KINDS, cube, mostly_slow, untrained, wall_with_gap
from tests.spaces.meshes.shapes import folded_strip, unfolded


def mean_error(found, true):
    real = np.asarray(true) > 0
    return np.abs(np.asarray(found)[real] / np.asarray(true)[real] - 1).mean()


@pytest.fixture
def marching(monkeypatch):
    """Small grids, treated as large ones are."""
    monkeypatch.setitem(me.spaces.grids._routing._COARSE_NODES, 2, 400)
    monkeypatch.setattr("manifold_eikonal.spaces.grids._graph._MARCHED_NODES", 400)


def _through_a_gradient(shape, sources):
    """Speeds of 1 + x, and the times from each source."""
    step = 1 / (shape[0] - 1)
    x = np.moveaxis(np.indices(shape), 0, -1) * step
    squares = np.square(x[..., None, :] - sources).sum(-1)
    times = np.arccosh(1 + squares / (2 * (1 + x[..., :1]) * (1 + sources[:, 0])))
    return me.from_speeds(1 + x[..., 0], step), times


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "large"), [((61, 41), False), ((61, 41), True), ((31, 21, 17), False)]
)
def test_several_sources_with_offsets_and_a_cutoff(request, shape, large):
    if large:
        request.getfixturevalue("marching")
    sources = np.array([[0.1, 0.2, 0.3], [0.713, 0.517, 0.123], [0.12, 0.2, 0.3]])[:, : len(shape)]
    offsets = np.array([0, 0.1, 0.5])
    model, times = _through_a_gradient(shape, sources)
    true, found = (times + offsets).min(-1), me.distance_map(model, sources, offsets=offsets)
    assert mean_error(found.distance, true) < 1e-3
    assert (found.source.numpy() == (times + offsets).argmin(-1)).mean() > 0.995
    between = me.distance_map(model, sources, (x := model.sample(50, seed=0)), offsets).distance
    solved = me.shortest_path(model, sources[:, None], x, 2).length.numpy() + offsets[:, None]
    assert mean_error(between, solved.min(0)) < 1e-3
    near = me.distance_map(model, sources, offsets=offsets, cutoff=0.2)
    assert_array_equal(near.source == -1, found.distance > 0.2)
    assert_allclose(near.distance, found.distance.masked_fill(found.distance > 0.2, math.inf))


@pytest.mark.parametrize("large", [False, True])
def test_round_a_wall_of_a_grid(request, large):
    if large:
        request.getfixturevalue("marching")
    wall = wall_with_gap((40, 30))
    found = me.distance_map(me.from_speeds(1.0 * ~wall), [3.3, 2])
    exact = me.distance_map(me.from_occupancy(wall, origin=-0.5), [3.3, 2])
    assert_array_equal(found.source, np.where(wall, -1, 0))
    assert mean_error(found.distance[~wall], exact.distance[~wall]) < 1e-3


@given(st.integers(0, 9999), st.floats(0.02, 0.4), st.integers(1, 4))
def test_a_map_agrees_with_its_shortest_paths(seed, density, count):
    random = np.random.default_rng(seed)
    blocked = random.random((24, 17)) < density
    room = me.from_occupancy(blocked, (1, 0.6))
    sources, offsets = room.sample(count, seed), torch.from_numpy(random.random(count))
    found = me.distance_map(room, sources, offsets=offsets)
    x = found.points[~blocked]
    true = (me.shortest_path(room, sources[:, None], x, 2).length + offsets[:, None]).amin(0)
    # A cell can miss an anchor that it sees through a chink.
    excess = (found.distance[~blocked] - true).nan_to_num(0)
    assert (
        excess.min() > -1e-5
        and excess.max() < 0.5
        and excess.mean() < 3e-4 * true.nan_to_num(0, 0).mean()
    )
    assert_allclose(me.distance_map(room, sources, x, offsets).distance, true, rtol=1e-6)
    assert (found.source[blocked] == -1).all()


@pytest.mark.parametrize(
    "kind", mostly_slow([kind for kind in EVERY_KIND if kind != "metric"], QUICK_KINDS)
)
def test_every_kind_agrees_with_its_solver(kind):
    manifold = EVERY_KIND[kind]()
    sources, targets = manifold.sample(2, 1), manifold.sample(10, 2)
    true = me.shortest_path(manifold, sources[:, None], targets, 2).length.amin(0)
    found = me.distance_map(manifold, sources, targets)
    is_volume = manifold._space.geometry.intrinsic_dim == 3
    assert mean_error(found.distance, true) < (2e-2 if is_volume else 2e-3)
    assert me.distance_map(manifold, sources, sources).distance.max() < 1e-6


def test_a_mesh_takes_numbers_masks_and_points():
    mesh = me.from_mesh(*folded_strip())
    flat = unfolded(mesh.vertices.numpy())
    true = np.linalg.norm(flat[:, None] - flat[[0, 7]], axis=-1)
    for sources in ([0, 7], np.isin(np.arange(8), [0, 7]), mesh.vertices[[0, 7]]):
        found = me.distance_map(mesh, sources)
        assert_allclose(found.distance, true.min(1), rtol=3e-4)
        assert_array_equal(found.source, true.argmin(1))
    assert_allclose(me.distance_map(mesh, 0, [7, 1]).distance, true[[7, 1], 0], rtol=3e-4)


@pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
def test_the_result_has_the_inputs_shape_despite_trimming_and_resampling():
    speeds = np.ones((9, 5))
    speeds[0] = np.nan
    depths = np.array([0, 1, 3, 7, 8.0])
    mask = np.zeros((9, 5), bool)
    mask[1, 0] = True
    found = me.distance_map(me.from_speeds(speeds, (1, depths)), mask)
    assert found.distance[0].isinf().all()
    assert_allclose(found.distance[1:], np.hypot(np.arange(8)[:, None], depths), rtol=2e-3)


def test_above_three_dimensions_a_field_answers():
    flat = me.Euclidean(5)
    sources, targets = flat.sample(3, 1), flat.sample(20, 2)
    found = me.distance_map(untrained(flat), sources, targets, [0, 0, 9])
    assert_allclose(found.distance, torch.cdist(sources[:2], targets).amin(0), rtol=1e-6)
    with pytest.raises(me.InputError, match="targets="):
        me.distance_map(flat, sources)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((24, 20), bool),), "no sources"),
        ((np.ones((20, 24), bool),), r"needs the input's, \(24, 20\)"),
        ((np.eye(24, 20),), "looks like a mask"),
        (([11.5, 3],), "inside an obstacle"),
        (([1, 1], None, [1, 2]), "offsets must be"),
        (([1, 1], None, None, -1), "cutoff must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(me.InputError, match=message):
        me.distance_map(me.from_occupancy(wall_with_gap()), *arguments)


def test_a_grid_past_the_limit_is_refused(monkeypatch, marching):
    monkeypatch.setattr("manifold_eikonal.spaces.grids._marching.MOST_MARCHED_NODES", 500)
    with pytest.raises(me.InputError, match="stride="):
        me.distance_map(me.from_speeds(np.ones((30, 30))), [0, 0])
    with pytest.raises(me.InputError, match="8 is no vertex"):
        me.distance_map(me.from_mesh(*cube()), [8])


def test_a_robot_keeps_its_distance():
    wall = np.zeros((40, 30), bool)
    wall[20, :10] = wall[20, 15:25] = True
    ends = [1, 1.25], [3, 1.25]
    assert me.shortest_path(
        me.from_occupancy(wall, 0.1, radius=0.2), *ends
    ).length == pytest.approx(2)
    room = me.from_occupancy(wall, 0.1, radius=0.3)
    # A tangent to the circle round the wall's end, an arc, and the wall's width.
    reach = math.hypot(1, 1.25)
    half = math.sqrt(reach**2 - 0.09) + 0.3 * (math.atan2(1.25, 1) + math.asin(0.3 / reach))
    found = float(me.shortest_path(room, ends[0], [3.1, 1.25]).length)
    assert 2 * half + 0.1 <= found <= (2 * half + 0.1) * 1.005
    assert me.distance_map(room, ends[0]).distance.shape == wall.shape
    assert not space_of(room).points.admits(torch.tensor([1.75, 0.5]))
