"""The commands on a space's own file, and results in other programs' formats."""

import csv
import io

import nibabel
import numpy as np
import pytest
import pyvista
import rasterio
import trimesh
from matplotlib.image import imread
from numpy.testing import assert_allclose
from rasterio.transform import Affine

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from tests.examples import write_raster
from tests.spaces.meshes.shapes import plate

PLACE = Affine(100, 0, 499_950, 0, -100, 4_001_050)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("friction.tif", np.full((11, 21), 0.012), PLACE, 32633, unit="min/m")
    (tmp_path / "clinics.csv").write_text("name,x,y,wait\na,500000,4001000,0\nb,502000,4000000,5\n")
    trimesh.Trimesh(*plate()).export("plate.obj")
    return tmp_path


def test_travel_time_to_the_nearest_clinic():
    words = [
        "field",
        "friction.tif",
        "--as",
        "cost",
        "--sources",
        "clinics.csv",
        "--offsets",
        "wait",
    ]
    main([*words, "-o", "minutes.tif"])
    with rasterio.open("minutes.tif") as file:
        assert (file.crs.to_epsg(), file.transform) == (32633, PLACE)
        minutes, source = file.read()
    assert_allclose(minutes[[0, -1, 0], [0, -1, -1]], [0, 5, 17], rtol=1e-3)
    assert source[[0, -1], [0, -1]].tolist() == [0, 1]
    stored = me.distance_map(
        me.from_costs("friction.tif"), [[5e5, 4001000], [502000, 4e6]], None, [0, 5]
    )
    assert_allclose(stored.distance, minutes, rtol=1e-6)
    main([*words, "-o", "minutes.png"])
    assert imread("minutes.png").std() > 0.05


def test_sources_from_a_mask():
    write_raster("roads.tif", np.eye(11, 21, 20), PLACE, 32633, nodata=0)
    main(["field", "friction.tif", "--as", "cost", "--sources", "roads.tif", "-o", "a.npy"])
    assert_allclose(np.load("a.npy")[0, [0, -1]], [24, 0], rtol=1e-3)


def test_results_on_a_mesh():
    for ending in ("vtp", "gii", "ply", "png"):
        main(["field", "plate.obj", "--source", "0", "--source", "24", "-o", f"a.{ending}"])
    true = np.linalg.norm(plate()[0][:, None] - [[0, 0, 0], [1, 1, 0]], axis=-1).min(1)
    assert_allclose(pyvista.read("a.vtp")["distance"], true, rtol=1e-3)
    distance, source = nibabel.load("a.gii").agg_data()
    assert_allclose(distance, true, rtol=1e-3)
    assert source[[1, 23]].tolist() == [0, 1]


def test_queries_that_need_no_field(folder, capsys):
    def rows(*words):
        main(words)
        return list(csv.reader(io.StringIO(capsys.readouterr().out)))

    (folder / "pairs.csv").write_text("i,j\n0,4\n")
    (folder / "points.csv").write_text("vertex\n0\n4\n1\n")
    assert float(
        rows("distance", "plate.obj", "pairs.csv", "--set", "speeds=2")[1][-1]
    ) == pytest.approx(0.5)
    assert len(rows("path", "plate.obj", "pairs.csv", "-n", "5")) == 6
    assert_allclose(np.array(rows("matrix", "plate.obj", "points.csv"), float)[0], [0, 1, 0.25])
    assert [row[2] for row in rows("neighbors", "plate.obj", "points.csv", "-k", "1")[1:]] == [
        *"220"
    ]
    assert ["faces: 32"] in rows("info", "plate.obj")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("field friction.tif --source 0,0", "Add --as"),
        ("field friction.tif --as speed --source 0,0", "from_costs"),
        ("field plate.obj", "--sources FILE"),
        ("field plate.obj --source 0 -o a.tif", "two dimensions"),
        ("field plate.obj --source 0 --set spacing=2", "no option spacing"),
        ("mean plate.obj clinics.csv", "needs a trained field"),
    ],
)
def test_refusals(capsys, words, message):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())
    assert message in capsys.readouterr().err
