"""Grids that once gave a wrong answer, or only a warning, under default settings."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from matplotlib.cbook import get_sample_data
from matplotlib.image import imread

import manifold_eikonal as me
from manifold_eikonal.geometry import metres_a_second_in
from tests.examples import double

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")
STEPS = np.arange(41) * 10.0


def length(manifold, p, q):
    return float(me.shortest_path(manifold, p, q).length)


def _flow(value, x, y, **attributes):
    axes = {"x": ("x", x), "y": ("y", y)}
    return xr.DataArray(np.full((len(x), len(y)), value), axes, ("x", "y"), attrs=attributes)


def test_a_wind_under_a_rotated_pole_blows_east():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    placed, globe = (
        pyproj.Transformer.from_crs(4326, crs, always_xy=True),
        pyproj.Geod(ellps="WGS84"),
    )
    start = np.array(placed.transform(-19, 65))
    wind = me.from_wind(
        np.full((11, 11), 10.0), np.zeros((11, 11)), 0.1, speed=15, origin=start - 0.5, crs=crs
    )
    ends = [placed.transform(*globe.fwd(-19, 65, heading, 1000)[:2]) for heading in (90, 0, 180)]
    found = me.shortest_path(wind, start, ends).length
    assert found.tolist() == pytest.approx([40, 89.4, 89.4], rel=1e-2)


def test_what_a_winds_file_says_of_its_components():
    x, y = 3e5 + STEPS, 7e6 + STEPS
    u, v = (_flow(value, x, y, GRIB_uvRelativeToGrid=1) for value in (10.0, 0.0))
    assert me.from_wind(u, v, speed=15, crs=32633).facts["components"] == "along the axes"
    for name in ("northward_wind", "wind_speed"):
        with pytest.raises(me.InputError, match=name):
            me.from_wind(_flow(1.0, x, y, standard_name=name), v, speed=15, crs=32633)
    with pytest.raises(me.InputError, match="no known unit"):
        me.from_wind(u, _flow(1.0, x, y, units="degree"), speed=15, crs=32633)
    assert [*map(metres_a_second_in, ["kn", "[cm/s]", "cms-1"])] == pytest.approx(
        [1852 / 3600, 0.01, 0.01]
    )


def test_a_time_and_a_level_are_chosen_by_name():
    u = _flow(1.0, STEPS, STEPS) * xr.DataArray([[1, 2], [3, 4]], dims=("time", "level"))
    wind = me.from_wind(u, 0 * u, speed=7, band={"time": 2, "level": 1})
    assert float(wind.norm([10, 10], [10, 0])) == pytest.approx(1)


@pytest.mark.parametrize("share", [0.99, 0.9999])
def test_the_map_of_a_wind_that_is_nearly_too_strong(share):
    wind = me.from_wind(np.full((21, 21), share), np.zeros((21, 21)), speed=1)
    found = me.distance_map(wind, [[10, 10]])
    true = wind.norm([10, 10], found.points - 10)
    assert ((found.distance - true).abs() <= 1e-3 * true + 1e-9).all()


def test_a_cost_with_corners():
    city = me.from_finsler("abs(dx)+abs(dy)", {"x": [0, 1], "y": [0, 1]})
    assert length(city, [0.67, 0.65], [0.8, 0.92]) == pytest.approx(0.4, rel=1e-5)


def test_a_map_on_foot_of_a_steep_plane():
    slope = me.from_walking(np.outer(0.8 * STEPS, np.ones(41)), 10)
    found = me.distance_map(slope, [[200, 200]], [[190, 360]]).distance
    assert float(found) == pytest.approx(96.22, rel=1e-3)


def test_a_zigzag_takes_no_slope_that_the_ground_lacks():
    def pace(slope):
        return 1 / (0.11 + np.exp(-((100 * slope + 5) ** 2) / 1800))

    slope = me.from_walking(np.outer(0.3 * STEPS, np.ones(41)), 10, model=pace)
    assert length(slope, [100, 200], [300, 200]) == pytest.approx(324.5, rel=2e-3)


def test_speeds_block_and_join_as_costs_do():
    speeds = np.ma.masked_array(np.ones((61, 61)), False)
    speeds[30, :55] = np.ma.masked
    around = length(me.from_speeds(speeds, 1 / 60), [0.25, 0], [0.75, 0])
    assert around == pytest.approx(2 * np.hypot(14.5, 54.5) / 60 + 1 / 60, rel=1e-3)
    with pytest.warns(me.DataWarning, match="diagonals=True"):
        me.from_speeds(np.eye(22))
    road = me.from_speeds(np.eye(22), diagonals=True)
    assert length(road, [0, 0], [21, 21]) == pytest.approx(29.70, abs=1e-2)


def test_a_projected_volume_has_its_scale_everywhere():
    placed = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform
    low, high = np.array(placed(0, 40)), np.array(placed(10, 60))
    model = me.from_speeds(
        np.ones((11, 11, 2)), [*(high - low) / 10, 1], origin=[*low, 0], crs=3857
    )
    assert length(model, [*placed(4, 40), 0], [*placed(5, 40), 0]) == pytest.approx(
        85_393, rel=1e-4
    )


@pytest.mark.parametrize(
    ("depths", "speeds", "bottom", "time"),
    [
        ([0, 1, 2, 3, 1000, 35000], [300] * 3 + [5000] * 3, 100, 0.02783),
        ([0, 10, 10, 30], [2, 2, 4, 4], 30, 10),
    ],
)
def test_layers_on_uneven_depths(depths, speeds, bottom, time):
    model = me.from_speeds(np.tile(speeds, (2, 1)), [1, depths])
    assert length(model, [0, 0], [0, bottom]) == pytest.approx(time, rel=5e-4)


def test_a_geotiff_of_an_uneven_grid(tmp_path):
    model = me.from_speeds(np.ones((2, 4)), [2, [0, 2, 10, 40]], origin=(5e5, 0), crs=32633)
    me.write_distance_map(tmp_path / "a.tif", me.distance_map(model, [[5e5, 0]]))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.read(1)[file.index(5e5, 24)] == pytest.approx(24, rel=1e-3)


def test_a_take_off_angle():
    model, p = me.from_speeds(np.tile(2 + np.arange(26) / 10, (51, 1)), 0.2), double([1, 3])
    me.shortest_path(model, p.requires_grad_(), [9, 0]).length.backward()
    assert np.degrees(float((p.grad[1] / p.grad[0]).atan())) == pytest.approx(15.47, abs=0.03)


def test_points_are_at_equal_lengths_beside_an_obstacle():
    speeds = np.outer(np.linspace(1, 4, 41), np.ones(11))
    speeds[38, 0] = 0
    middle = me.shortest_path(me.from_speeds(speeds), [0, 5], [40, 5], n_points=3).points[1]
    assert float(middle[0]) == pytest.approx(40 / 3, abs=1e-2)


def test_a_zigzag_takes_no_slope_from_other_ground():
    def pace(slope):
        return 1 / (0.11 + np.exp(-((100 * slope + 5) ** 2) / 1800))

    heights = np.outer(0.3 * STEPS, np.ones(41))
    heights[:, 39:] += [20, 60]
    slope = me.from_walking(heights, 10, model=pace)
    assert length(slope, [100, 100], [300, 100]) == pytest.approx(324.5, rel=2e-3)
    assert float(slope.norm([100, 100], [200, 0])) == pytest.approx(324.5, rel=2e-3)


@pytest.mark.parametrize("axis", [0, 2])
def test_a_volume_of_one_layer(axis):
    model = me.from_speeds(np.expand_dims(np.full((11, 11), 2.0), axis))
    assert length(model, [0, 0, 0], np.insert([6, 8], axis, 0)) == pytest.approx(5)
    found = me.distance_map(model, [[0, 0, 0]]).distance
    assert found.shape[axis] == 1 and float(found.squeeze()[6, 8]) == pytest.approx(5, rel=1e-3)


@pytest.mark.slow
def test_no_path_in_a_photograph_is_longer_than_its_map():
    photograph = imread(get_sample_data("grace_hopper.jpg", asfileobj=False))
    picture = me.from_image(photograph.astype(float)[::4, ::4], weight=0.1)
    mapped = float(me.distance_map(picture, [[75, 64]], [[11, 10]]).distance)
    assert length(picture, [75, 64], [11, 10]) <= min(mapped, 160.9)


@pytest.mark.slow
def test_a_map_on_foot_of_real_terrain():
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][20:68, 200:248]
    ground = me.from_walking(heights.astype(float), (92.5, 74.4))
    p, q = ground.sample(1, seed=0), ground.sample(24, seed=1)
    excess = me.distance_map(ground, p, q).distance / me.shortest_path(ground, p, q).length - 1
    assert excess.min() > -1e-6 and excess.mean() < 0.012
