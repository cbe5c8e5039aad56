"""Points from each format, and results back in it."""

import anndata
import laspy
import numpy as np
import pandas as pd
import pytest
from pyproj import CRS

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from tests.examples import dome

pytestmark = pytest.mark.filterwarnings("error::manifold_eikonal.DataWarning")
FAR = 100 * dome(600) + [500_000, 5_000_000, 0]


@pytest.fixture(scope="module")
def found():
    return me.distance_map(me.from_points(FAR), [0, 1])


@pytest.mark.parametrize("ending", ["ply", "obj", "xyz", "pcd", "las", "laz", "h5ad", "vtp"])
def test_results_open_as_the_same_points(found, ending, tmp_path):
    me.write_distance_map(file := tmp_path / f"out.{ending}", found)
    assert me.from_points(file).points.numpy() == pytest.approx(FAR, abs=1e-5)
    values = {
        "laz": lambda: laspy.read(file)["distance"],
        "h5ad": lambda: anndata.read_h5ad(file).obs["distance"],
        "xyz": lambda: np.loadtxt(file)[:, 3],
    }
    if ending in values:
        assert np.array(values[ending]()) == pytest.approx(found.distance.numpy(), abs=1e-6)


def test_a_table_keeps_its_names_and_labels(tmp_path):
    frame = pd.DataFrame(dome(600), np.arange(600) % 4, ["Actb", "Gata6", "Sox2"])
    frame.to_csv(tmp_path / "cells.csv")
    for cloud in (me.from_points(tmp_path / "cells.csv"), me.from_points(frame.assign(kind="a"))):
        assert cloud.coordinate_names == ("Actb", "Gata6", "Sox2")
        assert cloud.points.numpy() == pytest.approx(dome(600))
        assert cloud.project(frame[["Sox2", "Actb", "Gata6"]]).numpy() == pytest.approx(
            dome(600), abs=1e-3
        )
    assert me.from_points(tmp_path / "cells.csv").labels[:5].tolist() == list("01230")
    with pytest.raises(me.InputError, match="no column 'Sox2'"):
        cloud.project(frame.rename(columns={"Sox2": "Nanog"}))
    with pytest.warns(me.DataWarning, match="column label is not taken"):
        assert me.from_points(frame.assign(label=1)).dim == 3


def test_lidar_classes_and_crs(tmp_path):
    header = laspy.LasHeader(point_format=6)
    header.offsets = FAR.min(0)
    header.add_crs(CRS.from_epsg(32633))
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = np.concatenate([FAR, FAR[:50] + np.array([0, 0, 30])]).T
    scan.classification = [2] * 600 + [5] * 50
    scan.write(file := tmp_path / "scan.las")
    with pytest.raises(me.InputError, match="It has 2, 5"):
        me.from_points(file, classes=[6])
    main(
        ["field", str(file), "--set", "classes=[2]", "--source", "0", "-o", str(tmp_path / "d.laz")]
    )
    result = laspy.read(tmp_path / "d.laz")
    assert result.header.parse_crs().to_epsg() == 32633
    angles = np.arccos((dome(600) @ dome(600)[0]).clip(max=1))
    assert np.median(np.abs(result["distance"] - 100 * angles)) < 0.5
    file.write_bytes(file.read_bytes()[:-3000])
    with pytest.raises(me.InputError, match="cut off"):
        me.from_points(file)


def test_a_representation_of_cells_is_chosen():
    cells = anndata.AnnData(
        np.ones((600, 5)), obsm={"X_pca": dome(600), "X_umap": dome(600)[:, :1]}
    )
    assert me.from_points(cells).dim == 3
    assert me.from_points(cells, representation="X_umap").dim == 1
    with pytest.raises(me.InputError, match="X, X_pca, X_umap"):
        me.from_points(cells, representation="pca")


@pytest.mark.parametrize("end", ["\n", " \r\n", "\r", "\n  \n"])
def test_a_pcd_in_text_may_be_loosely_spaced(end, tmp_path):
    sizes = ["SIZE 4 4 4", "TYPE F F F", "COUNT 1 1 1", "WIDTH 600", "HEIGHT 1", "POINTS 600"]
    rows = [f"{x}  {y}\t{z}" for x, y, z in FAR]
    text = end.join(["VERSION 0.7", "FIELDS x y z", *sizes, "DATA ascii", *rows, ""])
    (tmp_path / "scan.pcd").write_bytes(text.encode())
    assert np.array_equal(me.from_points(tmp_path / "scan.pcd").points, FAR)
