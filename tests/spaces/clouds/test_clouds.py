"""Clouds whose distances are known: by unrolling, by angles, or by a plane's geometry."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import manifold_eikonal as me
from scripts.problems.point_sets import in_more_columns, sphere, swiss_roll
from tests.examples import dome, relative_l2

pytestmark = pytest.mark.filterwarnings("error::manifold_eikonal.DataWarning")


def length(cloud, p, q):
    return float(me.shortest_path(cloud, p, q, 2).length)


def error_of(cloud, known):
    found = me.shortest_path(cloud, *known.points[known.rows.T], 2).length
    return relative_l2(found, torch.from_numpy(known.true))


def square(count, seed=0):
    return np.pad(np.random.default_rng(seed).random((count, 2)), [(0, 0), (0, 1)])


@pytest.mark.parametrize(
    ("columns", "noise", "limit"),
    [
        (3, 0, 2e-3),
        pytest.param(50, 0.1, 6e-3, marks=pytest.mark.slow),
        pytest.param(50, 0.3, 1.5e-2, marks=pytest.mark.slow),
    ],
)
def test_a_swiss_roll_is_unrolled(columns, noise, limit):
    roll = swiss_roll(5000, columns, noise, seed=1)
    cloud = me.from_points(roll.points)
    assert (cloud.dim, cloud.intrinsic_dim) == (columns, 2)
    assert cloud.noise == pytest.approx(noise, rel=0.1, abs=1e-3)
    assert error_of(cloud, roll) < limit
    assert cloud.facts["halves_disagreement"] < 0.02


@pytest.mark.slow
def test_a_sphere_of_three_dimensions_in_twenty_columns():
    known = sphere(3000, 3, 20, 0.005)
    cloud = me.from_points(known.points)
    assert cloud.intrinsic_dim == 3
    assert error_of(cloud, known) < 0.02


def test_weak_directions_of_the_shape_are_no_noise():
    turn = np.random.default_rng(0).random(1500) * 5
    radii = np.array([3, 1, 0.3, 0.2])
    angles = turn[:, None] * np.arange(1, 5)
    x = np.concatenate([radii * np.cos(angles), radii * np.sin(angles)], 1)
    true = np.ptp(turn) * np.linalg.norm(radii * np.arange(1, 5))
    assert length(me.from_points(x), x[turn.argmin()], x[turn.argmax()]) == pytest.approx(
        true, 1e-3
    )


def test_a_crease_is_not_cut():
    x = square(4000)
    folded = np.where(x[:, :1] < 0.5, x, x[:, ::-1] + [0.5, 0, -0.5])
    cloud = me.from_points(folded)
    assert length(cloud, [0.3, 0.3, 0], [0.5, 0.6, 0.2]) == pytest.approx(0.5, 4e-3)


def test_paths_stay_on_the_data_and_new_points_are_answered():
    cloud = me.from_points(dome())
    paths = me.shortest_path(cloud, [1.0, 0, 0], [-0.6, 0, 0.8])
    assert float(paths.length) == pytest.approx(math.acos(-0.6), 2e-3)
    assert (paths.points.norm(dim=1) - 1).abs().max() < 1e-3
    assert cloud.project([0, 0, 1.05]).tolist() == pytest.approx([0, 0, 1], abs=5e-3)
    with pytest.raises(me.InputError, match="away from the data"):
        me.shortest_path(cloud, [0.0, 0, 0], [1.0, 0, 0])


def test_a_hole_is_walked_round():
    x = square(8000)
    cloud = me.from_points(x[np.hypot(*(x[:, :2] - 0.5).T) > 0.3])
    true = 2 * math.sqrt(0.4**2 - 0.3**2) + 0.3 * (math.pi - 2 * math.acos(0.75))
    assert length(cloud, [0.1, 0.5, 0], [0.9, 0.5, 0]) == pytest.approx(true, 0.015)


@pytest.mark.slow
def test_uneven_density_does_not_bend_paths():
    x = square(6000) ** [2.5, 1, 1]
    assert length(me.from_points(x), [0.05, 0.1, 0], [0.85, 0.7, 0]) == pytest.approx(1, 3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::manifold_eikonal.AccuracyWarning")
def test_two_close_sheets_stay_apart():
    # Their gap is less than the width of a neighbourhood.
    x = np.concatenate([square(3000), square(3000, 1) + np.array([0, 0, 0.035])])
    with pytest.warns(me.DataWarning, match="2 separate parts"):
        cloud = me.from_points(x)
    assert length(cloud, x[0], x[-1]) == math.inf
    assert length(cloud, [0.1, 0.1, 0.035], [0.7, 0.9, 0.035]) == pytest.approx(1, 3e-3)


@pytest.mark.slow
def test_parts_are_bridged_on_request():
    x = np.concatenate([square(1500), square(1500, 1) + np.array([1.5, 0, 0])])
    with pytest.warns(me.DataWarning, match="bridge=True"):
        apart = me.from_points(x)
    found = me.distance_map(apart, 0)
    assert found.distance[:1500].isfinite().all() and (found.source[1500:] == -1).all()
    assert 1.5 <= length(me.from_points(x, bridge=True), [0.5, 0.5, 0], [2, 0.5, 0]) < 2


def test_a_way_between_branches_passes_the_fork():
    along = np.random.default_rng(0).random((3, 700, 1))
    arms = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1.0]])
    cloud = me.from_points((along * arms[:, None]).reshape(-1, 3))
    assert cloud.intrinsic_dim == 1
    assert length(cloud, 0.9 * arms[0], 0.9 * arms[2]) == pytest.approx(1.8, 0.01)


def test_duplicates_outliers_and_gaps_keep_their_rows():
    roll = swiss_roll(4000)
    strays = np.random.default_rng(0).uniform(*np.quantile(roll.points, [0, 1], 0), (40, 3))
    x = np.concatenate([roll.points, roll.points[:900], strays, [[np.nan, 0, 0]]])
    with (
        pytest.warns(me.DataWarning, match="outliers"),
        pytest.warns(me.DataWarning, match="1 rows with NaN"),
    ):
        cloud = me.from_points(x)
    assert cloud.facts["duplicates"] == 900
    assert error_of(cloud, roll) < 4e-3
    found = me.distance_map(cloud, 7).distance
    assert found[4007] == pytest.approx(0, abs=1e-6) and found[-1] == math.inf
    assert me.shortest_path(cloud, x[0], strays, 2).length.isfinite().all()


@pytest.mark.parametrize(("count", "noise"), [(300, 0), (1500, 0.5)])
def test_a_short_circuit_shows_between_the_halves(count, noise):
    with pytest.warns(me.AccuracyWarning, match="unstable"):
        assert (
            me.from_points(swiss_roll(count, noise=noise).points).facts["halves_disagreement"] > 0.1
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*unstable")
def test_what_cannot_be_resolved_is_named():
    with pytest.warns(me.DataWarning, match="two sheets about 0.0(1|09)"):
        me.from_points(np.concatenate([square(3000), square(3000, 1) + np.array([0, 0, 0.01])]))
    with pytest.warns(me.DataWarning, match="taken as a solid"):
        me.from_points(swiss_roll(1500, noise=1.2).points)


@pytest.mark.filterwarnings("ignore::manifold_eikonal.AccuracyWarning")
def test_frames_of_a_film_are_strung_in_order():
    # A spot on a ring of pixels, so narrow that no plane fits its neighbours.
    steps = np.abs((np.arange(60)[:, None] - np.arange(60) + 30) % 60 - 30)
    with pytest.warns(me.DataWarning, match="along the chords"):
        cloud = me.from_points(np.exp(-((steps / 1.5) ** 2)), noise=0)
    found = me.distance_map(cloud, 0).distance
    assert (found / found[1]).tolist() == pytest.approx(steps[0], abs=1e-4)


def test_the_user_overrules_dimension_and_noise():
    x = in_more_columns(square(2000), 10, 0.002, np.random.default_rng(0))
    cloud = me.from_points(x, 2, noise=0.004)
    assert (cloud.intrinsic_dim, cloud.noise, cloud.facts["signal_directions"]) == (2, 0.004, 2)
    assert me.from_points(x, 2, noise=0).facts["signal_directions"] == 10


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.zeros((9, 3)), {}, "1 different points"),
        (np.zeros((9, 3, 3)), {}, "flatten images"),
        (np.full((9, 3), np.nan), {}, "0 different points"),
        (np.eye(3), {"dim": 4}, "dim"),
        (np.eye(3), {"noise": -1}, "noise must be"),
        (np.eye(3), {"classes": [2]}, "does not apply"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(me.InputError, match=message):
        me.from_points(x, **options)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(3, 150), st.integers(1, 12), st.integers(0, 99), st.floats(-6, 6))
def test_any_small_table_gives_a_distance_in_its_own_units(count, columns, seed, power):
    x = np.random.default_rng(seed).normal(size=(count, columns))
    with warnings.catch_warnings(action="ignore"):
        plain, scaled = (me.from_points(x * unit, bridge=True) for unit in (1, 10**power))
    found = me.distance_map(plain, [x[0]]).distance
    assert found.isfinite().all()
    chords = (plain.project(x) - plain.project(x[0])).norm(dim=1)
    assert (found >= chords * (1 - 1e-5)).all()
    again = me.distance_map(scaled, [x[0] * 10**power]).distance / 10**power
    assert again.tolist() == pytest.approx(found.tolist(), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize(("west", "columns"), [(0, "lon lat"), (165, "lat lon z")])
def test_a_cloud_of_degrees_that_no_one_scale_fits(west, columns):
    lon, lat = (part.ravel() for part in np.mgrid[0:30.1:1, 50:70.1:0.5])
    table = pd.DataFrame({"lon": (lon + west + 180) % 360 - 180, "lat": lat, "z": 0 * lat})
    cloud = pickle.loads(pickle.dumps(me.from_points(table[columns.split()])))
    ends = table[(lat == 68) & np.isin(lon, [10, 20])][columns.split()].to_numpy()
    path = me.shortest_path(cloud, *ends, n_points=3)
    assert float(path.length) == pytest.approx(417_759, rel=2e-3)
    assert float(path.points[1, columns.split().index("lat")]) == pytest.approx(68.08, abs=0.1)
