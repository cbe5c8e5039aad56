"""Masks and maps lie where their files say, whichever way round those are stored."""

import math

import numpy as np
import pyproj
import pytest
import rasterio.shutil
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.transform import Affine

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from tests.examples import hills, write_raster

pytestmark = pytest.mark.filterwarnings("error::manifold_eikonal.DataWarning")
X, Y = 5e5 + 10 * np.arange(12), 4e6 + 10 * np.arange(9)
WALL = np.zeros((12, 9), bool)
WALL[4, :6] = True
# Across the wall, and round its end, over UTM's scale.
ENDS, ROUND = [(5e5, 4e6), (5e5 + 80, 4e6)], (2 * math.hypot(35, 55) + 10) / 0.9996


def saved(folder, name, values, form="tif", flips=(False, True), swapped=True, **profile):
    """Values `(x, y)` at the nodes X, Y."""
    x, y = (own[::-1] if flip else own for own, flip in zip((X, Y), flips, strict=True))
    values = np.flip(values, np.flatnonzero(flips))
    if form in ("nc", "array"):
        axes = {k: (k, own, {"units": "m"}) for k, own in zip("xy", (x, y), strict=True)}
        array = xr.DataArray(values * 1.0, axes, name="z", attrs={"crs": "EPSG:32633"})
        (array.T if swapped else array).to_netcdf(folder / f"{name}.nc")
        return folder / f"{name}.nc" if form == "nc" else array.T if swapped else array
    dx, dy = x[1] - x[0], y[1] - y[0]
    left, top = x[0] - dx / 2, y[0] - dy / 2
    place = Affine(dx, 0, left, 0, dy, top) if swapped else Affine(0, dx, left, dy, 0, top)
    path = write_raster(
        folder / f"{name}.tif", values.T if swapped else values, place, 32633, **profile
    )
    if form == "asc":
        rasterio.shutil.copy(path, path := folder / f"{name}.asc", driver="AAIGrid")
    return path


def length(manifold, p, q):
    return float(me.shortest_path(manifold, p, q, 2).length)


def blocked(manifold):
    return space_of(manifold).points.obstacles.blocked


STORAGE = st.tuples(
    st.sampled_from(["tif", "nc", "array"]), st.tuples(st.booleans(), st.booleans()), st.booleans()
)


@pytest.fixture(scope="module")
def plain():
    """Speeds, and the distance on them when no file is involved."""
    speeds = np.float32(2 + hills(12, 9))
    return speeds, length(
        me.from_speeds(speeds, 10, origin=ENDS[0], crs=32633, blocked=WALL), *ENDS
    )


@pytest.mark.slow
@settings(max_examples=24, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(STORAGE, STORAGE)
def test_distances_do_not_depend_on_how_a_grid_and_its_mask_are_stored(
    plain, tmp_path, first, second
):
    speeds, true = plain
    mask = saved(tmp_path, "mask", WALL, *second)
    model = me.from_speeds(saved(tmp_path, "grid", speeds, *first), blocked=mask)
    assert length(model, *ENDS) == pytest.approx(true, rel=1e-6)
    assert length(me.from_occupancy(mask), *ENDS) == pytest.approx(ROUND, rel=1e-6)


@pytest.mark.parametrize("form", ["tif", "asc"])
@pytest.mark.parametrize(
    "profile", [{"dtype": "uint8"}, {"dtype": "uint8", "nodata": 0}, {"dtype": "float64"}]
)
def test_ones_are_blocked_in_the_files_coordinates(tmp_path, form, profile):
    mask = saved(tmp_path, "mask", WALL, form, **profile)
    room = me.from_occupancy(mask)
    assert room.bounds.tolist() == [[5e5 - 5, 5e5 + 115], [4e6 - 5, 4e6 + 85]]
    assert_array_equal(blocked(room), WALL)
    assert_array_equal(blocked(me.from_heights(saved(tmp_path, "z", 0 * WALL), blocked=mask)), WALL)


def test_black_and_white_with_coordinates_is_asked_about(tmp_path):
    picture = saved(tmp_path, "map", 255 * ~WALL, dtype="uint8")
    with pytest.warns(me.DataWarning, match="free=255"):
        me.from_occupancy(picture)
    assert_array_equal(blocked(me.from_occupancy(picture, free=255)), WALL)


def test_a_mask_on_other_nodes_is_resampled_or_refused(tmp_path):
    grid, fine = saved(tmp_path, "z", 0 * WALL), np.zeros((60, 70))
    fine[25:, 23] = 1
    thin = write_raster(tmp_path / "a.tif", fine, Affine(2, 0, 5e5 - 5, 0, -2, 4e6 + 105), 32633)
    with pytest.warns(me.DataWarning, match="resampled"):
        assert_array_equal(blocked(me.from_heights(grid, blocked=thin)), np.roll(WALL, 0, 0))
    aside = write_raster(tmp_path / "b.tif", fine, Affine(2, 0, 5e5 + 50, 0, -2, 4e6 + 105), 32633)
    with pytest.raises(me.InputError, match=r"b\.tif.*does not cover"):
        me.from_heights(grid, blocked=aside)
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(5e5 + 55, 4e6)
    halves = np.repeat([[0, 1]], 100, 1).repeat(200, 0)
    place = Affine(2e-5, 0, lon - 2e-3 + 1e-5, 0, -2e-5, lat + 2e-3)
    with pytest.warns(me.DataWarning, match="resampled"):
        found = blocked(
            me.from_heights(grid, blocked=write_raster(tmp_path / "c.tif", halves, place, 4326))
        )
    assert found[6:].all() and not found[:5].any()


def test_a_map_in_degrees_is_measured_on_the_ground(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.eye(9, k=8), Affine(0.1, 0, 0, 0, -0.1, 60.45), 4326)
    true = pyproj.Geod(ellps="WGS84").inv(0.1, 60, 0.7, 60)[2]
    assert length(me.from_occupancy(path), (0.1, 60), (0.7, 60)) == pytest.approx(true, rel=1e-4)


def test_a_rotated_raster_is_a_turned_map(tmp_path):
    turn = Affine.rotation(25, ENDS[0])
    place = turn @ Affine(10, 0, 5e5 - 5, 0, -10, 4e6 + 85)
    room = me.from_occupancy(write_raster(tmp_path / "a.tif", WALL.T[::-1], place, 32633))
    assert length(room, *(turn @ end for end in ENDS)) == pytest.approx(ROUND, rel=1e-6)


@pytest.mark.parametrize(("alpha", "walls"), [(250, WALL), (0, 0 * WALL)])
def test_a_picture_lies_on_white_paper(tmp_path, alpha, walls):
    pixels = np.where(WALL.T[..., None], [0, 0, 0, alpha], 255)
    Image.fromarray(np.uint8(pixels)).save(tmp_path / "a.png")
    assert_array_equal(blocked(me.from_occupancy(tmp_path / "a.png")), walls)


def _ros(folder, pixels, entries="", yaw=0):
    Image.fromarray(np.uint8(pixels)).save(folder / "a.png")
    (folder / "a.yaml").write_text(
        f"image: a.png\nresolution: 0.5\norigin: [1, 2, {yaw}]\n{entries}"
    )
    return me.from_occupancy(folder / "a.yaml")


def test_a_ros_map_is_turned_by_its_yaw(tmp_path):
    room = _ros(tmp_path, 254 * ~WALL.T[::-1], yaw=0.3)
    ends = (1 + 2j) + np.array([0.25 + 0.25j, 4.25 + 0.25j, -0.1 + 1j]) * np.exp(0.3j)
    p, q, beside = np.stack([ends.real, ends.imag], 1)
    assert length(room, p, q) == pytest.approx(ROUND * 0.9996 / 20)
    with pytest.raises(me.InputError, match="beside the map"):
        length(room, p, beside)


def test_ros_modes(tmp_path):
    with pytest.warns(me.DataWarning, match="graded"):
        raw = _ros(tmp_path, [[0, 50, 100, 255]], "mode: Raw\nnegate: 1")
    assert blocked(raw)[:, 0].tolist() == [False, False, True, True]
    shades = [[[254, 255], [150, 255], [0, 255], [254, 250]]]
    with pytest.warns(me.DataWarning, match="graded"):
        assert blocked(_ros(tmp_path, shades, "mode: scale"))[:, 0].tolist() == [0, 0, 1, 1]
    assert_allclose(blocked(_ros(tmp_path, shades))[:, 0], [0, 1, 1, 1])
    with pytest.raises(me.InputError, match="trinary, scale, raw"):
        _ros(tmp_path, shades, "mode: grey")
