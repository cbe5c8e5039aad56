"""Scans and tables in their owners' units, and results that keep what they had."""

import contextlib
import ctypes

import anndata
import laspy
import numpy as np
import pandas as pd
import pypcd4
import pytest
import torch
from laspy.vlrs import known
from pyproj import CRS, Geod, Transformer
from scipy import sparse

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from tests.examples import dome, train

pytestmark = pytest.mark.filterwarnings("error::manifold_eikonal.DataWarning")
# 40 by 20, with row 0 and row 1 at the ends of a long side's parallel.
FIELD = np.vstack([[0, 10], [40, 10], np.random.default_rng(0).random((800, 2)) * [40, 20]])
US_FOOT = 1200 / 3937
UTM = FIELD + np.array([680_000, 5e6])


def las(folder, xy, z, crs=None, keys=None, doubles=(), scale=1e-3, **fields):
    header = laspy.LasHeader(point_format=1 if keys else 6, version="1.2" if keys else "1.4")
    header.offsets, header.scales = [*np.floor(xy.min(0)), 0], [scale, scale, 1e-3]
    if crs:
        header.add_crs(CRS(crs))
    if keys:
        directory, numbers = known.GeoKeyDirectoryVlr(), known.GeoDoubleParamsVlr()
        entries = [(key, 0, 1, value) for key, value in {1024: 1, **keys}.items()]
        entries += [(key, 34736, 1, k) for k, key in enumerate(doubles)]
        directory.geo_keys = [known.GeoKeyEntryStruct(*entry) for entry in sorted(entries)]
        directory.geo_keys_header.number_of_keys = len(entries)
        numbers.doubles = [ctypes.c_double(doubles[key]) for key in doubles]
        header.vlrs.extend([directory, numbers][: 1 + bool(doubles)])
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = *xy.T, z + 0 * xy[:, 0]
    for name, values in fields.items():
        scan[name] = values
    scan.write(folder / "scan.las")
    return folder / "scan.las"


def across(given, **options):
    cloud = me.from_points(given, **options)
    return float(me.shortest_path(cloud, *cloud.points[:2]).length)


@pytest.fixture(scope="module")
def fifty():
    """Across the slope, from plain metres. A cloud's graph makes it a little long."""
    found = across(np.column_stack([FIELD, SLOPE]))
    assert found == pytest.approx(50, rel=2e-3)
    return pytest.approx(found, rel=2e-4)


def in_degrees():
    local = "+proj=aeqd +lat_0=60 +lon_0=10 +ellps=WGS84"
    return np.column_stack(Transformer.from_crs(local, 4326, always_xy=True).transform(*FIELD.T))


SLOPE = 0.75 * FIELD[:, 0]
OWN_PROJECTION = {2048: 4326, 3072: 32767, 3074: 32767, 3075: 1, 3076: 9001}
SCANS = {
    "feet by unit": lambda f: las(f, UTM, SLOPE / US_FOOT, keys={3072: 32633, 4099: 9003}),
    "feet by datum": lambda f: las(f, UTM, SLOPE / US_FOOT, keys={3072: 32633, 4096: 6360}),
    "compound": lambda f: las(f, UTM, SLOPE / US_FOOT, "EPSG:26910+6360"),
    "mercator": lambda f: las(
        f,
        np.column_stack(
            Transformer.from_crs(4326, 3857, always_xy=True).transform(*in_degrees().T)
        ),
        SLOPE,
        3857,
    ),
    "state plane": lambda f: las(f, FIELD / US_FOOT + [1e6, 2e5], SLOPE / US_FOOT, 2263),
    "feet on a metre code": lambda f: las(
        f, UTM / 0.3048, SLOPE / 0.3048, keys={3072: 32633, 3076: 9002}
    ),
    "own projection": lambda f: las(
        f, FIELD / 2, SLOPE, keys=OWN_PROJECTION, doubles={3080: 9.0, 3081: 50.0, 3092: 0.5}
    ),
    "degrees": lambda f: las(f, in_degrees(), SLOPE, 4326, scale=1e-8),
}


@pytest.mark.parametrize("case", SCANS)
def test_a_scan_is_measured_in_metres_and_written_back_in_place(case, fifty, tmp_path):
    file = SCANS[case](tmp_path)
    cloud = me.from_points(file)
    assert cloud.facts["distance_unit"] == "metres on the ground"
    found = me.distance_map(cloud, [0])
    assert float(found.distance[1]) == fifty
    me.write_distance_map(tmp_path / "out.las", found)
    assert across(tmp_path / "out.las") == fifty
    assert np.array_equal(laspy.read(tmp_path / "out.las").x, laspy.read(file).x)


@pytest.mark.slow
def test_a_field_on_degrees_has_metres_and_their_gradients(tmp_path):
    cloud = me.from_points(SCANS["degrees"](tmp_path))
    train(cloud, 40, "evaluation.pairs=16").save(tmp_path / "model.pt")
    field, (p, q) = me.load(tmp_path / "model.pt"), cloud.points[:2]
    assert float(field.distance(p, q)) == pytest.approx(50, rel=5e-3)
    assert float(cloud.norm(p, q - p)) == pytest.approx(50, rel=1e-3)
    middle = me.FrechetMean(field).fit(cloud.points[2:]).estimate_
    assert float(cloud.norm(p, torch.as_tensor(middle) - cloud.points[2:].mean(0))) < 0.3


@pytest.mark.filterwarnings("ignore:.*distances are unstable")
def test_withheld_points_are_gone_and_the_others_keep_their_fields(tmp_path):
    withheld = (np.abs(FIELD[:, 0] - 20) < 4) & (FIELD[:, 1] < 16)
    fields = {"classification": [2] * 802, "return_number": [2] * 802, "intensity": np.arange(802)}
    file = las(tmp_path, UTM, 0, 32633, withheld=withheld, **fields)
    assert 41 < across(file) < 43
    main(["field", str(file), "--source", "0", "-o", str(tmp_path / "out.laz")])
    result = laspy.read(tmp_path / "out.laz")
    for name, values in fields.items():
        assert np.array_equal(result[name], np.array(values)[~withheld])
    assert result.header.vlrs.get("WktCoordinateSystemVlr")[0].string.startswith("PROJCS[")


def test_a_table_of_degrees_gives_metres(fifty):
    longitude, latitude = in_degrees().T
    table = pd.DataFrame({"lat": latitude, "lon": longitude, "elevation (ft)": SLOPE / 0.3048})
    assert across(table) == fifty
    level = Geod(ellps="WGS84").line_length(longitude[:2], latitude[:2])
    assert across(table, columns=["lon", "lat"]) == pytest.approx(level, rel=2e-3)
    with pytest.warns(me.DataWarning, match="taken as lengths"):
        me.from_points(table.assign(rain=0.0))


def test_row_numbers_and_totals_are_no_coordinates(tmp_path):
    table = pd.DataFrame(FIELD, columns=["a", "b"])
    table.to_csv(file := tmp_path / "points.csv")
    assert across(pd.read_csv(file)) == pytest.approx(across(FIELD))
    assert me.from_points(table.assign(n=range(802))).dim == 2
    table.loc["Total"] = table.sum()
    for index in (True, False):
        table.to_csv(file, index=index)
        with contextlib.nullcontext() if index else pytest.warns(me.DataWarning, match="total"):
            assert len(me.from_points(file).points) == 802


def test_older_and_joined_scans_open(tmp_path):
    rows = [f"{x} {y} {z}" for x, y, z in dome(600)]
    header = ["VERSION .5", "FIELDS x y z", "SIZE 4 4 4", "TYPE F F F", "POINTS 600", "DATA ascii"]
    (tmp_path / "old.pcd").write_text("\n".join(header + rows))
    (tmp_path / "two.pts").write_text("\n".join(["200", *rows[:200], "400", *rows[200:]]))
    for name in ("old.pcd", "two.pts"):
        assert np.array_equal(me.from_points(tmp_path / name).points, dome(600))


@pytest.mark.parametrize("ending", ["obj", "vtp"])
def test_the_command_line_opens_a_cloud_that_it_wrote(ending, tmp_path):
    found = me.distance_map(me.from_points(dome(600)), [0])
    me.write_distance_map(file := tmp_path / f"cloud.{ending}", found)
    main(["field", str(file), "--source", "0", "-o", str(tmp_path / "out.npy")])
    assert np.load(tmp_path / "out.npy") == pytest.approx(found.distance.numpy(), abs=1e-3)


def test_an_organised_pcd_keeps_its_form(tmp_path):
    columns, types = [*dome(600).T, np.arange(600)], [np.float32] * 3 + [np.uint16]
    given = pypcd4.PointCloud.from_points(columns, ("x", "y", "z", "ring"), types)
    form = {"width": 30, "height": 20, "viewpoint": (1.0, 2, 3, 1, 0, 0, 0)}
    given.metadata = given.metadata.derive(**form)
    given.save(tmp_path / "in.pcd")
    found = me.distance_map(me.from_points(tmp_path / "in.pcd"), [0])
    me.write_distance_map(tmp_path / "out.pcd", found)
    result = pypcd4.PointCloud.from_path(tmp_path / "out.pcd")
    assert {key: getattr(result.metadata, key) for key in form} == form
    assert list(result.types[:4]) == types
    assert np.array_equal(result.pc_data["ring"], np.arange(600))


def test_sparse_cells_open_backed_and_keep_their_names(tmp_path):
    cells = anndata.AnnData(sparse.csr_matrix(dome(600)))
    cells.obs_names, cells.obs["kind"] = [f"cell{n}" for n in range(600)], np.arange(600) % 2
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad(tmp_path / "in.h5ad")
    cloud = me.from_points(anndata.read_h5ad(tmp_path / "in.h5ad", backed="r"), label="kind")
    me.write_distance_map(tmp_path / "out.h5ad", me.distance_map(cloud, [0]))
    result = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert list(result.obs_names) == list(cells.obs_names)
    assert list(result.obs["kind"][:3]) == ["0", "1", "0"]
    for columns in (20_000, 20_001):
        with pytest.raises(me.InputError, match="PCA"):
            me.from_points(sparse.csr_matrix((60_000, columns)))


def test_a_scans_result_keeps_infrared_overlap_and_its_kind_of_time(tmp_path):
    scan = laspy.convert(laspy.read(las(tmp_path, UTM, 0, 32633)), point_format_id=8)
    scan.nir, scan.overlap = np.arange(802), np.arange(802) % 2
    scan.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    scan.write(tmp_path / "a.las")
    me.write_distance_map(
        tmp_path / "b.las", me.distance_map(me.from_points(tmp_path / "a.las"), [0])
    )
    result = laspy.read(tmp_path / "b.las")
    assert result.header.global_encoding.gps_time_type == laspy.header.GpsTimeType.STANDARD
    assert all(np.array_equal(result[name], scan[name]) for name in ("nir", "overlap"))


def test_a_pcds_result_keeps_a_field_of_several_numbers(tmp_path):
    head = "FIELDS x y z h\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 2\nWIDTH 600\nHEIGHT 1\n"
    rows = np.column_stack([dome(600), np.arange(1200).reshape(600, 2)])
    np.savetxt(tmp_path / "a.pcd", rows, header=f"{head}POINTS 600\nDATA ascii", comments="")
    me.write_distance_map(
        tmp_path / "b.pcd", me.distance_map(me.from_points(tmp_path / "a.pcd"), [0])
    )
    result = pypcd4.PointCloud.from_path(tmp_path / "b.pcd")
    assert (result.metadata.fields[3], result.metadata.count[3]) == ("h", 2)
    assert np.array_equal(result.numpy()[:, 3:5], rows[:, 3:])
