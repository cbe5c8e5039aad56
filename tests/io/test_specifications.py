"""Files as other libraries write them, by their formats' own rules."""

import csv

import meshio
import numpy as np
import pyproj
import pytest
import pyvista
import xarray
from nibabel import gifti
from scipy.spatial import Delaunay

import manifold_eikonal as me
from manifold_eikonal.io import read_node_mask, write_table

pytestmark = pytest.mark.filterwarnings("error::manifold_eikonal.DataWarning")
RADIUS = 6371000.0
STEPS = np.arange(5.0)
MAPPINGS = {
    "lambert_conformal_conic": (
        {
            "standard_parallel": [30.0, 60.0],
            "longitude_of_central_meridian": 10.0,
            "latitude_of_projection_origin": 45.0,
            "false_easting": 4000.0,
        },
        ("km", 4000 + 10 * STEPS, 10 * STEPS),
        "+proj=lcc +lat_1=30 +lat_2=60 +lon_0=10 +lat_0=45 +x_0=4e6 +units=km",
    ),
    "polar_stereographic": (
        {
            "straight_vertical_longitude_from_pole": -45.0,
            "latitude_of_projection_origin": 90.0,
            "standard_parallel": 70.0,
        },
        ("m", 3e6 + 1e4 * STEPS, 1e4 * STEPS),
        "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45",
    ),
    "transverse_mercator": (
        {"scale_factor_at_central_meridian": 0.9996, "false_easting": 2000.0},
        ("km", 2000 + 10 * STEPS, 10 * STEPS),
        "+proj=tmerc +k=0.9996 +x_0=2e6 +units=km",
    ),
    "geostationary": (
        {
            "perspective_point_height": 35786023.0,
            "longitude_of_projection_origin": -75.0,
            "sweep_angle_axis": "x",
        },
        ("rad", 0.08 + 1e-4 * STEPS, 0.05 + 1e-4 * STEPS),
        "+proj=geos +h=35786023 +lon_0=-75 +sweep=x +to_meter=35786023",
    ),
    "latitude_longitude": ({}, ("degrees", 10 + STEPS / 4, 60 + STEPS / 4), "+proj=longlat"),
    "rotated_latitude_longitude": (
        {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0},
        ("degrees", STEPS / 4, 20 + STEPS / 4),
        "+proj=longlat",
    ),
}


def unit_speeds(name, folder):
    parameters, (unit, x, y), _ = MAPPINGS[name]
    mapping = {"grid_mapping_name": name, "earth_radius": RADIUS, **parameters}
    speeds = (("y", "x"), np.ones((5, 5)), {"units": "m s-1", "grid_mapping": "map"})
    axes = {"x": ("x", x, {"units": unit}), "y": ("y", y, {"units": unit})}
    xarray.Dataset({"speed": speeds, "map": ((), 0, mapping)}, axes).to_netcdf(folder / "in.nc")
    return me.from_speeds(folder / "in.nc"), np.array([x[[0, 4]], y[[0, 3]]]).T


@pytest.mark.parametrize("name", MAPPINGS)
def test_a_grid_mapping_of_parameters_is_read_and_written_back(name, tmp_path):
    model, ends = unit_speeds(name, tmp_path)
    crs = pyproj.CRS(f"{MAPPINGS[name][2]} +R={RADIUS}")
    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    true = crs.get_geod().line_length(*to_degrees.transform(*ends.T))
    found = me.distance_map(model, ends[:1])
    assert float(found.distance[3, 4]) == pytest.approx(true, rel=1e-3)

    me.write_distance_map(tmp_path / "out.nc", found)
    written = xarray.load_dataset(tmp_path / "out.nc")
    assert np.array_equal(written["distance"], found.distance)
    written["distance"].attrs["units"] = "m/s"
    again = me.from_speeds(written.assign(distance=written["distance"].copy(data=np.ones((5, 5)))))
    source = [[float(written["x"][0]), float(written["y"][0])]]
    assert float(me.distance_map(again, source).distance[3, 4]) == pytest.approx(true, rel=1e-3)


def test_an_ending_is_honoured_or_refused(tmp_path):
    model, ends = unit_speeds("rotated_latitude_longitude", tmp_path)
    found = me.distance_map(model, ends[:1])
    with pytest.warns(me.DataWarning, match=r"Write a \.nc"):
        me.write_distance_map(tmp_path / "out.tif", found)
    with pytest.raises(me.InputError, match=r"as \.gpkg"):
        me.write_distance_map(tmp_path / "out.gpkg", found)
    me.write_distance_map(tmp_path / "out.tsv", found)
    assert (tmp_path / "out.tsv").read_text().startswith("x\ty\tdistance\n")


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("label", ["a\r=1+1", "b;=1+1", "c\t=1+1"])
def test_a_label_stays_one_cell(label, delimiter, tmp_path):
    write_table(tmp_path / "out.csv", ["label"], [[label]])
    with (tmp_path / "out.csv").open(newline="") as stream:
        assert list(csv.reader(stream, delimiter=delimiter)) == [["label"], [label]]


@pytest.fixture
def strip():
    """Ten units long, from vertex 0 to vertex 10."""
    vertices = np.indices((2, 11), float).reshape(2, -1)[::-1].T
    return np.pad(vertices, [(0, 0), (0, 1)]), Delaunay(vertices).simplices


def time_along(mesh):
    return float(me.shortest_path(mesh, *mesh.vertices[[0, 10]]).length)


def test_values_may_follow_their_vertex_numbers(strip, tmp_path):
    numbers = np.arange(22, dtype=np.int32)[::-1]
    arrays = [
        gifti.GiftiDataArray(numbers, "node index"),
        gifti.GiftiDataArray(np.full(22, 2, "f4")),
    ]
    gifti.GiftiImage(darrays=arrays).to_filename(tmp_path / "speeds.func.gii")
    texts = {
        "bare.csv": "".join(f"{n},2\n" for n in numbers),
        "named.csv": "vertex,value\n" + "".join(f"{n},2.0\n" for n in numbers),
        "german.csv": "vertex;value\n" + "".join(f"{n};2,0\n" for n in numbers),
        "quoted.csv": '"vertex","value"\n' + "".join(f'"{n}","2"\n' for n in numbers),
        "commas.txt": "2,0\n" * 22,
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    for name in ["speeds.func.gii", *texts]:
        assert time_along(me.from_mesh(*strip, speeds=tmp_path / name)) == pytest.approx(5)


def test_a_mask_of_vertices_has_no_stray_marks(strip, tmp_path):
    mesh, values = me.from_mesh(*strip), np.where(np.arange(22) == 3, 1, np.nan).astype("f4")
    gifti.GiftiImage(darrays=[gifti.GiftiDataArray(values)]).to_filename(tmp_path / "a.func.gii")
    assert read_node_mask(mesh, tmp_path / "a.func.gii").nonzero()[0].tolist() == [3]
    (tmp_path / "a.label").write_text("#!ascii label\n2\n3 0 0 0 0\n40 0 0 0 0\n")
    with pytest.raises(me.InputError, match="names vertex 40"):
        read_node_mask(mesh, tmp_path / "a.label")


def test_cell_data_follows_its_cells_to_the_surface(strip):
    surface = pyvista.PolyData.from_regular_faces(*strip)
    surface.lines = [2, 0, 21]
    surface.cell_data["speed"] = [99.0] + [2.0] * 20
    surface.point_data["tensor"] = np.tile([9.0, 2, 3, 0, 0.5, 0], (22, 1))
    assert time_along(me.from_mesh(surface, speeds="speed")) == pytest.approx(5)
    assert time_along(me.from_mesh(surface, metric="tensor")) == pytest.approx(30)
    bar = pyvista.ImageData(dimensions=(11, 2, 2)).cast_to_unstructured_grid()
    bar.cell_data["speed"] = [1.0] * 4 + [2.0] * 6
    with pytest.warns(me.DataWarning, match="volume mesh"):
        assert time_along(me.from_mesh(bar, speeds="speed")) == pytest.approx(7, rel=0.02)


def test_tetrahedra_are_not_taken_for_quads():
    vertices = np.random.default_rng(0).random((30, 3))
    cells = Delaunay(vertices).simplices
    with pytest.raises(me.InputError, match="are tetrahedra"):
        me.from_mesh(vertices, cells)
    with pytest.warns(me.DataWarning, match="volume mesh|unused vertices"):
        hull = me.from_mesh(meshio.Mesh(vertices, {"tetra": cells}))
    assert len(hull.faces) == len(Delaunay(vertices).convex_hull)


def test_all_blocked_sources_are_named_and_can_be_moved():
    costs = np.ones((9, 9))
    costs[3:6, 3:6] = np.nan
    model, sources = me.from_costs(costs), [[0.0, 0], [3.2, 4], [8, 8], [4, 4.8]]
    with pytest.raises(me.InputError, match=r"sources\[1\].*sources\[3\].*project"):
        me.distance_map(model, sources)
    found = me.distance_map(model, model.project(sources))
    assert float(found.distance[2, 4]) == pytest.approx(0.5, abs=1e-2)
