"""A field on a strip that is folded back on itself."""

import csv
import io

import numpy as np
import pytest
import torch
import trimesh
from matplotlib.image import imread
from numpy.testing import assert_allclose

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from tests.examples import double, train, untrained
from tests.spaces.meshes.shapes import FOLD, folded_strip, unfolded


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strip")
    sizes = ["anchors.count=1500", "sampler.batch_size=512", "model.hubs=64"]
    train(me.from_mesh(*folded_strip()), 200, *sizes, "evaluation.figures=true", run_dir=folder)
    return folder


@pytest.fixture(scope="module")
def field(run):
    return me.load(run)


@pytest.mark.slow
def test_the_two_sides_of_a_fold_stay_apart(field, run):
    x = field.manifold.sample(100, seed=0)
    flat = torch.from_numpy(unfolded(x.numpy()))
    true = torch.cdist(flat, flat)
    assert (field.cdist(x) - true).norm() < 5e-3 * true.norm()
    assert (untrained(field.manifold).cdist(x) - true).norm() > 0.1 * true.norm()
    assert float(field.distance([1, 0.5, 0], [1, 0.5, FOLD])) == pytest.approx(2 + FOLD, rel=0.01)
    assert_allclose(field.kneighbors(x, 3)[0], true.sort()[0][:, 1:4], atol=0.02)
    assert imread(run / "figures/distance.png").std() > 0.05


@pytest.mark.slow
def test_gradients_and_centres_lie_in_the_surface(field):
    q = double([1.2, 0.6, FOLD]).requires_grad_()
    field.distance([1, 0.6, 0], q).backward()
    assert_allclose(q.grad, [1, 0, 0], atol=0.1)
    assert abs(q.grad[2]) < 1e-9
    ends = [[0.5, 0.2, 0], [1.5, 0.8, FOLD]]
    assert_allclose(me.FrechetMean(field).fit(ends).estimate_, [0.49, 0.5, FOLD], atol=0.05)
    kmeans = me.KMeans(field, 2, n_init=1, random_state=0).fit(field.manifold.sample(80, seed=0))
    assert sorted(kmeans.cluster_centers_[:, 2]) == pytest.approx([0, FOLD])


@pytest.mark.slow
def test_the_command_line_takes_vertex_numbers(run, tmp_path, monkeypatch, capsys):
    def command(name, *words):
        main([name, str(run), *words])
        return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))

    monkeypatch.chdir(tmp_path)
    for text in ("0,6", "name,source,target\na,0,6", f"2 0 0 2 0 {FOLD}"):
        (tmp_path / "pairs.csv").write_text(text)
        (row,) = command("distance", "pairs.csv", "--refine")
        assert float(row["distance"]) == pytest.approx(4 + FOLD)
    distances = [float(row["distance"]) for row in command("field", "--source", "0")]
    assert distances[::2] == pytest.approx([0, 2, 2 + FOLD, 4 + FOLD], rel=0.05)
    (tmp_path / "points.csv").write_text("vertex,name,mass\n0,a,1\n1,b,1\n6,c,1\n7,d,1\n")
    command("field", "--source", "0", "-o", "d.ply")
    command("cluster", "points.csv", "-k", "2", "-o", "c.ply")
    stored = [
        trimesh.load(name, process=False).metadata["_ply_raw"]["vertex"]["data"]
        for name in ("d.ply", "c.ply")
    ]
    assert_allclose(stored[0]["distance"].ravel(), distances, rtol=1e-6)
    labels = stored[1]["cluster"].ravel()
    assert labels[0] == labels[1] != labels[6] == labels[7]
    assert len(np.unique(stored[0]["green"])) > 3
    for kind in ("paths", "error", "mean", "clusters"):
        command("plot", *["points.csv", "-k", "2"] * (kind in ("mean", "clusters")), "--kind", kind)
        assert imread(f"{kind}.png").std() > 0.05
    (tmp_path / "pairs.csv").write_text("0,8")
    with pytest.raises(SystemExit, match="2"):
        command("distance", "pairs.csv")
    assert "row 1: 8 is no vertex" in capsys.readouterr().err
