"""Winds and currents, against closed forms."""

import numpy as np
import pyproj
import pytest
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st
from rasterio.transform import from_origin
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from manifold_eikonal.spaces import DirectedGeometry
from scripts.problems.directed import constant_wind, turning_flow
from tests.examples import double, write_raster


@pytest.fixture(scope="module")
def wheel():
    return turning_flow(0.85, nodes=21)


def test_paths_in_a_constant_wind_and_a_turning_flow(wheel):
    for manifold, exact in (constant_wind(0.85, nodes=9), wheel):
        p, q = (0.7 * manifold.sample(40, seed=1)).chunk(2)
        assert (exact(p, q) / exact(q, p) - 1).abs().max() > 0.5
        assert_close(me.shortest_path(manifold, p, q).length, exact(p, q), rtol=1e-4, atol=0)


def test_maps_from_and_to_a_source(wheel):
    (manifold, exact), source = wheel, double([0.23, -0.11])
    targets = 0.7 * manifold.sample(300, seed=2)
    away, back = (
        me.distance_map(m, source, targets).distance for m in (manifold, manifold.reversed())
    )
    for found, true in ((away, exact(source, targets)), (back, exact(targets, source))):
        excess = found / true - 1
        assert excess.min() > -1e-6 and excess.mean() < 1.5e-3
    assert manifold.reversed().reversed().norm(source, [1, 1]) == manifold.norm(source, [1, 1])


@given(st.floats(-3, 3), st.floats(-3, 3))
def test_the_closed_dual_norm_is_the_searched_one(wheel, first, second):
    geometry, x, covector = (
        space_of(wheel[0]).geometry,
        double([[0.6, -0.7]]),
        double([[first, second]]),
    )
    covector = covector.round(decimals=3)
    vector = geometry.raise_index(x, covector)
    assert_close(geometry.lower(x, vector), covector)
    assert_close(DirectedGeometry.raise_index(geometry, x, covector), vector, rtol=1e-3, atol=1e-3)


def on_globe(values, **attributes):
    ticks = {"lat": np.arange(60.0, -61, -10), "lon": np.arange(0.0, 360, 10)}
    return xarray.DataArray(np.full((13, 36), values), ticks, attrs=attributes)


def test_the_globe_and_a_files_unit(tmp_path):
    both = xarray.Dataset({"u": on_globe(100.0, units="knots"), "v": on_globe(0.0, units="knots")})
    both.to_netcdf(tmp_path / "wind.nc")
    globe, ends = me.from_wind(tmp_path / "wind.nc", key=["u", "v"], speed=240), [[350, 0], [10, 0]]
    metres, wind = 6378137 * np.radians(20), 100 * 1852 / 3600
    found = me.shortest_path(globe, ends[0], ends[1]).length, globe.norm(ends[1], [-20, 0])
    np.testing.assert_allclose(found, [metres / (240 + wind), metres / (240 - wind)], rtol=1e-5)


def test_on_a_projection_the_components_point_east_and_north(tmp_path):
    # Far from its central meridian, a polar projection's axes are turned against north.
    place, crs = from_origin(1e6, -1e6, 1e4, 1e4), "EPSG:3413"
    files = [
        write_raster(tmp_path / f"{k}.tif", np.full((9, 9), k), place, crs) for k in (0.0, 5.0)
    ]
    to_map, x = pyproj.Transformer.from_crs(4326, crs, always_xy=True), (1.04e6, -1.04e6)
    lon, lat = to_map.transform(*x, direction="INVERSE")
    north = np.subtract(to_map.transform(*pyproj.Geod(ellps="WGS84").fwd(lon, lat, 0, 15)[:2]), x)
    assert me.from_wind(*files, speed=10).norm(x, north) == pytest.approx(1, 1e-3)
    along_grid = me.from_wind(*files, speed=10, along_grid=True)
    assert along_grid.norm(x, [0, np.linalg.norm(north)]) == pytest.approx(1, 1e-3)


def test_land_is_sailed_round():
    current = np.full((21, 21), 0.5)
    current[10, :14] = np.nan
    sea, corners = (
        me.from_wind(current, 0 * current, speed=1),
        double([[4, 4], [9.5, 13.5], [10.5, 13.5], [16, 4]]),
    )
    for way in (corners, corners.flip(0)):
        true = sea.norm(way[0], way.diff(dim=0)).sum()
        assert_close(me.shortest_path(sea, way[0], way[-1]).length, true, rtol=2e-4, atol=0)
        assert_close(me.distance_map(sea, way[:1], way[-1]).distance, true, rtol=2e-3, atol=0)


def test_a_flow_as_fast_as_the_vehicle_is_refused_and_the_advice_works():
    u, v = np.zeros((2, 9, 9))
    u[3, 5] = 12
    with pytest.raises(me.InputError, match=r"At \(3, 5\) the flow is 12.*blocked="):
        me.from_wind(u, v, speed=10)
    calm = me.from_wind(u, v, speed=10, blocked=np.hypot(u, v) > 0.95 * 10)
    assert calm.norm([0, 0], [5, 0]) == pytest.approx(0.5)
    with pytest.raises(me.InputError, match="does not have the nodes"):
        me.from_wind(u, v[1:], speed=20)


def test_gradients_in_the_wind_and_the_speed():
    u, speed = torch.full((9, 5), 1.0, requires_grad=True), torch.tensor(3.0, requires_grad=True)
    river = me.from_wind(u, np.zeros((9, 5)), speed=speed)
    for manifold, ground_speed, sign in ((river, 4, 1), (river.reversed(), 2, -1)):
        paths = me.shortest_path(manifold, [0, 2], [8, 2])
        by_wind, by_speed = torch.autograd.grad(paths.length, [u, speed])
        true = -8 / ground_speed**2 * np.array([sign, 0, 1])
        np.testing.assert_allclose([by_wind.sum(), 0, by_speed], true, rtol=1e-4)
        matrix = me.sensitivities(manifold, paths).toarray().reshape(-1, 3)
        np.testing.assert_allclose(matrix.sum(0), true, atol=1e-3)
