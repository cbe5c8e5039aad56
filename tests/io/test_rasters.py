"""Rasters are read by what they say: systems, units, voids, formats and windows."""

import json
import math
import sys
import zipfile

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import segyio
import xarray as xr
from rasterio.transform import Affine

import manifold_eikonal as me
from tests.examples import hills, untrained, write_raster

pytestmark = pytest.mark.filterwarnings("error::manifold_eikonal.DataWarning")
UTM = Affine(10, 0, 499_995, 0, -10, 4_000_205)
WEST, EAST = (500_000, 4_000_100), (500_200, 4_000_100)
RAMP = np.tile(np.linspace(0, 150, 21), (21, 1))
WGS84 = pyproj.Geod(ellps="WGS84")


@pytest.fixture
def tif(tmp_path):
    return lambda *arguments, **options: write_raster(tmp_path / "a.tif", *arguments, **options)


def length(manifold, p, q):
    return float(me.shortest_path(manifold, p, q, 2).length)


def height(manifold, x):
    return float(manifold.immerse(x)[2])


@pytest.mark.parametrize(
    ("crs", "unit", "size"),
    [
        ("EPSG:26913", "ft", 0.3048),
        ("EPSG:26913", "US survey foot", 1200 / 3937),
        ("EPSG:26913", "centimeters", 0.01),
        ("EPSG:26913+6360", None, 1200 / 3937),
    ],
)
def test_heights_follow_their_unit_unless_told_otherwise(tif, crs, unit, size):
    path = tif(RAMP / size, UTM, crs, unit=unit)
    true = math.hypot(200 / 0.9996, 150)
    assert length(me.from_heights(path), WEST, EAST) == pytest.approx(true, rel=1e-5)
    assert length(me.from_heights(path, height_scale=1), WEST, EAST) > 500


@pytest.mark.parametrize(
    ("crs", "true"), [(3395, 501.3), (4087, 501.3), (6933, 578.3), (3857, 501.3), (3413, 962.2)]
)
def test_a_projection_has_its_scale(tif, crs, true):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(10, 60)
    path = tif(np.zeros((21, 21)), Affine(100, 0, x - 550, 0, -100, y + 1050), f"EPSG:{crs}")
    assert length(me.from_heights(path), (x, y), (x + 1000, y)) == pytest.approx(true, rel=3e-4)


@pytest.mark.parametrize("read", [me.from_heights, me.from_speeds])
def test_a_scale_that_varies_over_the_grid(tif, read):
    path = tif(np.ones((30, 30)), Affine(1e5, 0, 0, 0, -1e5, 1e7), "EPSG:3857")
    p, q = (3e5, 7.3e6), (2.6e6, 9.4e6)
    angles = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform
    true = WGS84.inv(*angles(*p), *angles(*q))[2]
    assert length(read(path), p, q) == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize(
    ("crs", "true"),
    [("IAU_2015:49900", 5927.5), ("EPSG:4807", 0.9 * 11132.1), ("EPSG:4326", 11132)],
)
def test_any_body_and_any_angle(tif, crs, true):
    path = tif(np.zeros((11, 11)), Affine(0.02, 0, -0.01, 0, -0.02, 0.11), crs)
    assert length(me.from_heights(path), (0, 0), (0.1, 0)) == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize(("first", "columns"), [(-180, 72), (-2.5, 73)])
def test_a_whole_turn_is_periodic(tif, first, columns):
    world = me.from_heights(tif(np.zeros((5, columns)), Affine(5, 0, first, 0, -5, 12.5), 4326))
    assert world.periodic == (0,)
    for west in (179, -1):
        assert length(world, (west, 0), (west - 358, 0)) == pytest.approx(222_639, rel=1e-4)


def test_a_projected_world_is_periodic(tif):
    half = math.pi * 6378137
    path = tif(np.ones((5, 72)), Affine(half / 36, 0, -half, 0, -5e5, 1.25e6), "EPSG:4087")
    found = length(me.from_speeds(path), (half - 1e5, 0), (1e5 - half, 0))
    assert found == pytest.approx(2e5, rel=1e-4)


def test_either_convention_and_a_window_across_the_seam(tif):
    values = np.tile(np.arange(360.0), (5, 1))
    path = tif(values + 1, Affine(1, 0, -180.5, 0, -1, 2.5), 4326)
    part = me.from_speeds(path, window=[[170, -170], [-1, 1]])
    assert part.bounds.tolist() == [[170, 190], [-1, 1]]
    assert float(part.metric([-179, 0])[0, 0]) == pytest.approx((111319.49 / 2) ** 2)


@pytest.mark.parametrize("angle", [30, 90, 180, "south up"])
def test_rotated_and_south_up_files(tif, angle):
    turn = (
        Affine.scale(10) if angle == "south up" else Affine.rotation(angle) @ Affine.scale(10, -10)
    )
    place = Affine.translation(500_000, 4_000_000) @ turn
    terrain = me.from_heights(tif(RAMP, place, "EPSG:32633"))
    assert length(terrain, place @ (0.5, 0.5), place @ (20.5, 0.5)) == pytest.approx(250, rel=2e-3)
    assert height(terrain, place @ (10.5, 3.5)) == pytest.approx(75, abs=0.01)


@pytest.mark.parametrize(
    ("dtype", "scale", "void", "options"),
    [
        ("int16", 0.1, -32768, {"nodata": -32768}),
        ("int16", 0.1, -32768, {}),
        ("int16", 1, 32767, {}),
        ("float32", 1, np.finfo("float32").min, {"nodata": -3.4028235e38}),
        ("float32", 1, np.finfo("float32").min, {"nodata": -3.40282e38}),
        ("float32", 1, -9999.9, {"nodata": -9999.9}),
    ],
)
def test_voids_are_found_before_scaling_and_despite_rounding(tif, dtype, scale, void, options):
    cells = np.full((21, 21), 100 / scale)
    cells[10, 10] = void
    path = tif(cells, UTM, "EPSG:32633", dtype=dtype, scale=scale)
    with pytest.warns(me.DataWarning) as said:
        terrain = me.from_heights(path, **options)
    assert any("to mean no data" in str(each.message) for each in said) == (not options)
    assert height(terrain, (500_100, 4_000_100)) == pytest.approx(100)
    assert terrain.facts["filled"] == pytest.approx(1 / 441)


def test_a_marker_among_real_depths_is_data():
    assert height(me.from_heights([[-9999, -9800], [-9500, -10100]]), (0, 0)) == pytest.approx(
        -9999
    )


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("b.img", "HFA"),
        ("b.bil", "EHdr"),
        ("b.vrt", "VRT"),
        ("b.xyz", "XYZ"),
        ("b.asc", "AAIGrid"),
        ("b.nc", "netCDF"),
        ("b.grd", "GSAG"),
        ("b.zip", None),
    ],
)
def test_every_format_gives_the_same_surface(tif, tmp_path, name, driver):
    original = tif(100 * hills(12, 12), UTM, "EPSG:32633")
    if driver:
        rasterio.shutil.copy(original, tmp_path / name, driver=driver)
    else:
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.write(original, "inner.tif")
    first, second = me.from_heights(original), me.from_heights(tmp_path / name)
    x = first.sample(20, seed=0)
    np.testing.assert_allclose(second.bounds, first.bounds, rtol=1e-12)
    np.testing.assert_allclose(second.immerse(x)[:, 2], first.immerse(x)[:, 2], atol=1e-3)


def test_an_srtm_tile_through_a_window_and_a_stride(tmp_path):
    np.tile(np.arange(1201, dtype=">i2"), (1201, 1)).tofile(tmp_path / "N45E006.hgt")
    tile = me.from_speeds(
        tmp_path / "N45E006.hgt", window=[[6.5, 6.6], [45, 45.1]], stride=10, speed_scale=1
    )
    np.testing.assert_allclose(tile.bounds, [[6.5, 6.6], [45, 45.1]])
    assert tile.facts["nodes"] == [13, 13]
    north = WGS84.inv(6.55, 45.05, 6.55, 45.051)[2] * 1000
    assert float(tile.metric([6.55, 45.05])[1, 1].sqrt()) == pytest.approx(north / 660, rel=1e-5)


def test_a_refusal_names_the_options_that_then_work():
    vast = np.broadcast_to(np.float32(1), (10**5, 10**5))
    with pytest.raises(me.InputError, match=r"window=.*stride="):
        me.from_speeds(vast)
    assert me.from_speeds(vast, stride=1000).bounds.tolist() == [[0, 99000]] * 2
    assert me.from_speeds(vast, window=[[5, 9], [7, 20]]).bounds.tolist() == [[5, 9], [7, 20]]


@pytest.mark.parametrize("step", [0.016667, 0.000833333, 0.25])
def test_a_file_that_may_be_in_degrees_is_asked_about(tmp_path, step):
    path = tmp_path / "a.asc"
    path.write_text(f"ncols 2\nnrows 2\nxllcorner 10\nyllcorner 45\ncellsize {step}\n1 1\n1 1\n")
    with pytest.raises(me.InputError, match="degrees=True"):
        me.from_heights(path)
    for degrees, size in ((True, 111_135), (False, 1)):
        terrain = me.from_heights(path, degrees=degrees)
        assert float(terrain.metric(terrain.sample(1, seed=0))[0, 1, 1].sqrt()) == pytest.approx(
            size, rel=1e-4
        )


@pytest.mark.parametrize(
    ("read", "option"), [(me.from_heights, "height_scale"), (me.from_speeds, "speed_scale")]
)
def test_a_system_in_feet_needs_the_values_unit(tif, read, option):
    path = tif(np.ones((21, 21)), Affine(10, 0, 2e6, 0, -10, 2e5), "EPSG:2263")
    with pytest.raises(me.InputError, match=option):
        read(path)
    assert float(
        read(path, **{option: 1}).metric([2e6 + 9, 2e5 - 9])[0, 0].sqrt()
    ) == pytest.approx(0.3048, rel=1e-4)


def test_explicit_options_win(tif):
    path = tif(RAMP, UTM, "EPSG:3857")
    assert length(me.from_heights(path, crs="EPSG:32633"), WEST, EAST) == pytest.approx(
        250.064, rel=1e-5
    )
    with pytest.warns(me.DataWarning, match="replaces"):
        plain = me.from_heights(path, spacing=18, origin=0)
    assert length(plain, (0, 0), (360, 0)) == pytest.approx(390)


def _section(**units):
    depth = np.array([0, 2, 10, 35.0])
    coordinates = {"depth": depth, "x": np.arange(5.0)}
    array = xr.DataArray(np.tile(2 + depth[:, None] / 10, 5), coordinates, name="vp")
    for name, unit in units.items():
        (array if name == "vp" else array[name]).attrs["units"] = unit
    return array


@pytest.mark.parametrize("form", ["array", "labelled", "file", "metres a second"])
def test_uneven_depths(tmp_path, form):
    array = _section(x="km", depth="km", vp="km s-1")
    if form == "metres a second":
        array = (1000 * array).assign_attrs(units="m/s")
    array.to_netcdf(tmp_path / "a.nc")
    given = {"array": (array.values.T, (1, array.depth.values)), "file": (tmp_path / "a.nc",)}
    model = me.from_speeds(*given.get(form, (array,)))
    assert length(model, (2, 0), (2, 35)) == pytest.approx(10 * math.log(5.5 / 2), rel=1e-4)


def test_kilometres_without_a_unit_of_speed_are_asked_about():
    with pytest.raises(me.InputError, match="speed_scale=1000"):
        me.from_speeds(_section(x="km", depth="km"))


def test_packed_netcdf_in_degrees(tmp_path):
    axes = {
        "time": [0],
        "lat": np.float32(np.linspace(60.1, 59.9, 21)),
        "lon": np.linspace(179.9, 180.1, 21),
    }
    axes["lon"] = (axes["lon"] + 180) % 360 - 180
    cells = np.full((1, 21, 21), 1000.0)
    cells[0, 5, 5] = np.nan
    packing = {"z": {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -1}}
    data = xr.Dataset({"z": xr.DataArray(cells, axes, attrs={"units": "feet"})})
    data.to_netcdf(tmp_path / "a.nc", encoding=packing)
    with pytest.warns(me.DataWarning, match="Filled 1 "):
        terrain = me.from_heights(tmp_path / "a.nc")
    true = WGS84.inv(179.95, 60, -179.95, 60)[2] * (1 + 304.8 / 6.39e6)
    assert length(terrain, (179.95, 60), (-179.95, 60)) == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("sharp", [False, True])
def test_a_volume_under_the_globe(sharp):
    axes = {
        "depth": np.linspace(0, 1000, 11),
        "lat": np.linspace(-4, 4, 5),
        "lon": np.linspace(0, 30, 16),
    }
    cube = xr.DataArray(np.full((11, 5, 16), 8.0), axes, attrs={"units": "km/s"})
    cube.depth.attrs["units"] = "km"
    cube[:, 0] = 1 if sharp else 8
    chord = 2 * (6378.137 - 300) * math.sin(math.radians(15))
    assert length(me.from_speeds(cube), (0, 0, 300), (30, 0, 300)) == pytest.approx(
        chord / 8, rel=1e-3
    )


def test_seg_y_and_raw_floats(tmp_path):
    speeds = np.float32(1500 + 100 * hills(12, 9))
    segyio.tools.from_array2D(tmp_path / "a.sgy", speeds.copy(), dt=5000)
    speeds.tofile(tmp_path / "a.bin")
    speeds.astype(">f4").tofile(tmp_path / "b.bin")
    with pytest.raises(me.InputError, match="spacing="):
        me.from_speeds(tmp_path / "a.sgy")
    with pytest.raises(me.InputError, match="shape="):
        me.from_speeds(tmp_path / "a.bin")
    with pytest.raises(me.InputError, match="big-endian"):
        me.from_speeds(tmp_path / "b.bin", shape=(12, 9))
    with segyio.open(tmp_path / "a.sgy", "r+", ignore_geometry=True) as file:
        for k in range(12):
            file.header[k] = {segyio.su.cdpx: 1250 * k, segyio.su.scalco: -100}
    with pytest.warns(me.DataWarning, match="12.5, 5"):
        models = [me.from_speeds(tmp_path / "a.sgy")]
    models.append(me.from_speeds(tmp_path / "a.bin", (12.5, 5), shape=(12, 9)))
    models.append(me.from_speeds(tmp_path / "b.bin", (12.5, 5), shape=(12, 9), dtype=">f4"))
    for model in models:
        assert float(model.metric([25, 15])[0, 0] ** -0.5) == pytest.approx(speeds[2, 3], rel=1e-5)


@pytest.mark.parametrize(
    ("module", "content"), [("rasterio", b"II*\0\1"), ("xarray", b"CDF\1"), ("segyio", b"")]
)
def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch, module, content):
    path = tmp_path / ("a.sgy" if module == "segyio" else "a.grid")
    path.write_bytes(content)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(me.InputError, match=f"pip install {module}"):
        me.from_speeds(path)


def test_results_open_in_place(tif, tmp_path):
    blocked = np.zeros((21, 21), bool)
    blocked[2, 3] = True
    field = untrained(me.from_heights(tif(RAMP, UTM, "EPSG:32633"), blocked=blocked))
    me.write_geotiff(tmp_path / "d.tif", field, WEST)
    with rasterio.open(tmp_path / "d.tif") as file:
        assert (file.crs.to_epsg(), file.transform) == (32633, UTM)
        assert (file.read(1, masked=True).mask == blocked).all()
        assert next(file.sample([EAST]))[0] == pytest.approx(float(field.distance(WEST, EAST)))
    me.write_geojson(tmp_path / "p.geojson", field.manifold, field.geodesic(WEST, EAST))
    (feature,) = json.loads((tmp_path / "p.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"][0] == pytest.approx([15, 36.14562], abs=1e-5)


def test_a_path_is_cut_at_the_antimeridian(tif, tmp_path):
    pacific = me.from_heights(tif(np.zeros((5, 21)), Affine(1, 0, 169.5, 0, -1, 2.5), 4326))
    me.write_geojson(
        tmp_path / "p.geojson", pacific, me.shortest_path(pacific, (179, 0), (-178, 0), 3)
    )
    (feature,) = json.loads((tmp_path / "p.geojson").read_text())["features"]
    west, east = (np.array(part)[:, 0] for part in feature["geometry"]["coordinates"])
    assert [*west, *east] == pytest.approx([179, 180, -180, -179.5, -178], abs=1e-3)


def test_a_list_of_nodes_is_read_by_its_header_in_any_order(tmp_path):
    rows = [f"{x * y},{10 * y},ok,{10 * x},{3 * x + y}" for x in (2, 0, 1) for y in range(3)]
    (tmp_path / "a.csv").write_text("\n".join(["z,Y,note,X,id", *rows]))
    assert height(me.from_heights(tmp_path / "a.csv"), (20, 10)) == pytest.approx(2)
    (tmp_path / "a.csv").write_text("\n".join(["z,Y,note,X,id", *rows, rows[0]]))
    with pytest.raises(me.InputError, match="not the nodes of a grid"):
        me.from_heights(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("longitudes", "span"),
    [([179, -180, -179], 2), ([359, 1], 2), ([178, 179, -180, -179], 3)],
)
def test_a_few_longitudes_are_unwrapped_at_a_seam(longitudes, span):
    level = xr.DataArray(np.zeros((2, len(longitudes))), {"lat": [0.0, 1.0], "lon": longitudes})
    assert float(me.from_heights(level).bounds[0].diff()) == pytest.approx(span)


def _heights(manifold, *points):
    return manifold.immerse(points)[:, 2].tolist()


def test_unsigned_bytes_a_band_and_packed_coordinates_of_netcdf(tmp_path):
    cells = np.full((2, 4, 4), 200, np.uint8)
    cells[1], cells[1, 1, 1] = 210, 255
    axes = {name: (name, 0.5 * np.arange(4), {"units": "m"}) for name in "yx"}
    attributes = {"_Unsigned": "true", "missing_value": np.int8(-1)}
    grid = xr.DataArray(cells.view(np.int8), axes, ("time", "y", "x"), "z", attributes)
    packed = {"x": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    grid.to_netcdf(tmp_path / "a.nc", encoding=packed)
    with pytest.warns(me.DataWarning, match="Filled 1 missing"):
        surface = me.from_heights(tmp_path / "a.nc", band=2)
    assert surface.bounds.tolist() == [[0, 1.5], [0, 1.5]]
    assert _heights(surface, (0.5, 0.5), (1.5, 0)) == pytest.approx([210, 210])


def test_a_window_of_a_rotated_file_keeps_its_slope(tif):
    place = UTM * Affine.rotation(30)
    a, b = place * (8.5, 10.5), place * (12.5, 10.5)
    window = np.sort([a, b], 0).T + np.array([-20, 20])
    surface = me.from_heights(tif(RAMP, place, "EPSG:32633"), window=window)
    assert np.diff(_heights(surface, a, b)) == pytest.approx(30, rel=1e-3)
    assert (surface.bounds.diff() < 200).all()


def test_a_vast_hole_takes_its_nearest_values(monkeypatch):
    monkeypatch.setattr("manifold_eikonal.io.rasters._holes._MOST_SMOOTHLY_FILLED", 0)
    grid = np.tile([1, 1, np.nan, np.nan, 5, 5], (4, 1))
    with pytest.warns(me.DataWarning, match="Filled 8"):
        assert _heights(me.from_heights(grid), (1, 2), (1, 3)) == pytest.approx([1, 5])


def test_nodata_may_be_infinite_or_given_after_scaling(tif):
    cells = np.full((5, 5), 40.0)
    for marker, nodata in ((np.inf, np.inf), (-2.0, -1.0)):
        cells[2, 2] = marker
        with pytest.warns(me.DataWarning, match="Filled 1"):
            surface = me.from_heights(tif(cells, UTM, "EPSG:32633", scale=0.5), nodata=nodata)
        assert _heights(surface, surface.bounds.mean(1).tolist()) == pytest.approx([20])


def test_a_seg_y_cube(tmp_path):
    speeds = np.tile(np.arange(1, 4, dtype=np.float32)[:, None, None], (1, 4, 5))
    segyio.tools.from_array3D(tmp_path / "a.sgy", speeds)
    cube = me.from_speeds(tmp_path / "a.sgy", spacing=1)
    assert cube.metric([[0, 3, 4], [2, 0, 0]])[:, 0, 0].tolist() == pytest.approx([1, 1 / 9])


def test_a_netcdf_result_keeps_its_units(tmp_path):
    axes = {name: (name, np.arange(5.0), {"units": "km"}) for name in "xy"}
    model = me.from_speeds(xr.DataArray(np.ones((5, 5)), axes, ("x", "y"), attrs={"units": "km/s"}))
    me.write_distance_map(tmp_path / "a.nc", me.distance_map(model, [[0, 0]]))
    with xr.open_dataset(tmp_path / "a.nc", decode_timedelta=False) as result:
        assert (result.x.units, result.distance.units) == ("km", "seconds")
