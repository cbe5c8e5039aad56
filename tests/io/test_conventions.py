"""netCDF by CF's rules, SEG-Y by its headers, and units as files spell them."""

import numpy as np
import pyproj
import pytest
import rasterio.shutil
import segyio
import xarray as xr
from rasterio.transform import Affine

import manifold_eikonal as me
from manifold_eikonal.geometry import metres_a_second_in, metres_in
from manifold_eikonal.io.rasters._gdal import _REMOTE
from tests.examples import write_raster

LEVEL = (("row", "col"), np.zeros((4, 5)))
LAT = ("row", 60 + np.arange(4) / 10, {"units": "degrees_north"})
LON = ("col", 10 + np.arange(5) / 10, {"units": "degrees_east"})
INDICES = {"row": np.arange(4), "col": np.arange(5)}


@pytest.fixture
def read(tmp_path):
    def through_a_file(dataset, **options):
        dataset.to_netcdf(tmp_path / "a.nc")
        return me.from_heights(tmp_path / "a.nc", **options)

    return through_a_file


@pytest.mark.parametrize(
    "dataset",
    [
        xr.Dataset({"z": LEVEL}, {"lat": LAT, "lon": LON}),
        xr.Dataset({"z": LEVEL}, {"a": LAT, "b": LON, **INDICES}),
        xr.Dataset({"z": LEVEL, "lat": LAT, "lon": LON}),
    ],
)
def test_auxiliary_coordinates(read, dataset):
    terrain = read(dataset)
    np.testing.assert_allclose(terrain.bounds, [[10, 10.4], [60, 60.3]])
    assert "4326" in terrain.facts["crs"]


@pytest.mark.parametrize("indices", [{}, INDICES])
def test_curvilinear_coordinates_are_refused(read, indices):
    dataset = xr.Dataset({"z": LEVEL}, {"lat": LEVEL, "lon": LEVEL, **indices})
    with pytest.raises(me.InputError, match="curvilinear"):
        read(dataset)
    assert read(dataset, spacing=2).bounds.tolist() == [[0, 6], [0, 8]]


@pytest.mark.parametrize("mapping", ["merc", "merc: x y", "globe: lat lon merc: x y"])
def test_both_forms_of_a_grid_mapping(read, mapping):
    north = pyproj.Transformer.from_crs(4326, 3395).transform(60, 0)[1]
    axes = {k: (k, at + np.arange(3.0), {"units": "m"}) for k, at in (("y", north), ("x", 0))}
    systems = {
        k: ((), 0, pyproj.CRS(code).to_cf()) for k, code in (("globe", 4326), ("merc", 3395))
    }
    z = (("y", "x"), np.zeros((3, 3)), {"grid_mapping": mapping})
    terrain = read(xr.Dataset({"z": z, **systems}, axes))
    assert float(terrain.metric([1, north + 1])[0, 0].sqrt()) == pytest.approx(0.5013, rel=1e-3)


@pytest.mark.parametrize(
    ("attributes", "packing"),
    [
        ({"valid_range": [-500, 9000]}, {}),
        ({"valid_max": 9000.0}, {}),
        ({"valid_range": np.int16([-1000, 18000])}, {"dtype": "int16", "scale_factor": 0.5}),
        ({"valid_range": [-500.0, 9000.0]}, {"dtype": "int16", "scale_factor": 0.5}),
    ],
)
@pytest.mark.filterwarnings("ignore:saving variable")
def test_a_value_outside_the_valid_range_is_a_void(tmp_path, attributes, packing):
    cells = np.full((5, 5), 8000.0)
    cells[2, 2] = 9999
    array = xr.DataArray(cells, name="z", attrs=attributes)
    array.to_netcdf(path := tmp_path / "a.nc", encoding={"z": packing})
    for source in (path, xr.load_dataarray(path)):
        with pytest.warns(me.DataWarning, match="Filled 1 "):
            assert float(me.from_heights(source).immerse([2, 2])[2]) == pytest.approx(8000)


def test_units():
    lengths = {"0.1 m": 0.1, "100 km": 1e5, "1e-3 m": 1e-3, "Meters": 1, "m above sea level": 1}
    lengths |= {"m (NAVD88)": 1, "decimetre": 0.1, "mile": 1609.344, "10 ftUS": 12000 / 3937}
    assert {unit: metres_in(unit) for unit in lengths} == pytest.approx(lengths)
    assert not any(map(metres_in, ["m2", "m^2", "m2 s-2", "m-1", "s", "ms", "1", "degrees", "m/s"]))
    speeds = {"km s-1": 1e3, "0.1 m/s": 0.1, "ms-1": 1, "km/h": 1 / 3.6, "knots": 1852 / 3600}
    speeds |= {"m per second": 1, "ft/ms": 304.8, "m s**-1": 1, "KM/S": 1e3, "m/day": 1 / 86400}
    assert {unit: metres_a_second_in(unit) for unit in speeds} == pytest.approx(speeds)
    assert not any(map(metres_a_second_in, ["min/m", "s m-1", "m", "", "m/s2"]))


def _segy(path, places, delays=0, dead=()):
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount = 5, 10.0 * np.arange(5), len(places)
    with segyio.create(path, spec) as file:
        for k, ((i, j), delay) in enumerate(
            zip(places, delays + np.zeros(len(places), int), strict=True)
        ):
            su = segyio.su
            file.header[k] = {
                su.iline: 100 + 2 * i,
                su.xline: 7 + j,
                su.cdpx: 25 * i,
                su.cdpy: 20 * j,
            }
            file.header[k].update({su.delrt: delay, su.trid: 2 if k in dead else 1})
            file.trace[k] = np.float32(1000 + 100 * i + delay + 10 * np.arange(5))
    return path


@pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
@pytest.mark.parametrize("missing", [[4], [3, 4, 5], "dead"])
def test_missing_traces_are_voids(tmp_path, missing):
    places = [
        place for k, place in enumerate(np.ndindex(4, 3)) if missing == "dead" or k not in missing
    ]
    cube = me.from_speeds(
        _segy(tmp_path / "a.sgy", places, dead=[4] * (missing == "dead")), max_hole=99
    )
    assert cube.bounds.tolist() == [[0, 75], [0, 40], [0, 40]]
    assert cube.facts["filled"] == pytest.approx((3 if len(missing) == 3 else 1) / 12)
    assert float(cube.metric([25, 20, 20])[0, 0] ** -0.5) == pytest.approx(1120)


@pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
@pytest.mark.parametrize("spacing", [None, (25, 10)])
def test_depths_start_at_the_delay(tmp_path, spacing):
    path = _segy(tmp_path / "a.sgy", [(i, 0) for i in range(4)], np.array([1000, 1000, 1010, 1000]))
    section = me.from_speeds(path, spacing)
    assert section.bounds.tolist() == [[0, 75], [1000, 1050]]
    assert float(section.metric([50, 1020])[0, 0] ** -0.5) == pytest.approx(2220)


def test_a_local_folder_may_look_like_a_virtual_one(tmp_path):
    (tmp_path / "vsimon").mkdir()
    (tmp_path / "other").mkdir()
    source = write_raster(
        tmp_path / "vsimon/a.tif", np.ones((3, 3)), Affine(9, 0, 5e5, 0, -9, 0), 32633
    )
    rasterio.shutil.copy(source, tmp_path / "other/a.vrt", driver="VRT")
    assert me.from_heights(tmp_path / "other/a.vrt").facts["nodes"] == [3, 3]
    remote = [
        "/vsis3/a",
        "/vsizip//vsis3/a.zip",
        "/vsizip/vsis3/a",
        "/vsizip/{/vsis3/a}",
        'HDF5:"/vsis3/a"',
    ]
    assert all(map(_REMOTE.search, remote))
