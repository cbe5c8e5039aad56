import json
import math
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from scripts.problems.measuring import REFERENCE
from tests.examples import EVERY_KIND, ROOT, mostly_slow, untrained


@pytest.mark.slow
def test_distance_carries_columns_and_reads_standard_input(run, flat_model):
    rows = run("distance", flat_model, "pairs.csv", "--refine")
    assert [(row["name"], float(row["distance"])) for row in rows] == [
        ("first", pytest.approx(math.sqrt(2))),
        ("second", 3),
    ]
    command = [sys.executable, "-m", "manifold_eikonal", "distance", flat_model.parent, "-"]
    piped = subprocess.run(command, input=b"0 0 0 2\n", capture_output=True, check=True)
    assert piped.stdout == b"p0,p1,q0,q1,distance\n0,0,0,2,2.0\n"


def test_matrix(run, flat_model):
    run("matrix", flat_model, "points.csv", "-o", "m.npy")
    run("matrix", flat_model, "points.csv", "-o", "m.csv")
    np.testing.assert_allclose(np.load("m.npy")[0], [0, 1, 4, math.sqrt(17)], rtol=1e-6)
    np.testing.assert_allclose(np.loadtxt("m.csv", delimiter=","), np.load("m.npy"), rtol=1e-6)


def test_path_mean_and_cluster(run, flat_model):
    path = run("path", flat_model, "pairs.csv", "--points", 3)
    assert [float(row["x"]) for row in path] == pytest.approx([0, 0.5, 1, -3, -1.5, 0])
    (mean,) = run("mean", flat_model, "points.csv", "--weights", "mass")
    assert (float(mean["x"]), float(mean["y"])) == pytest.approx((1, 0.625))
    labels = [
        row["cluster"]
        for row in run("cluster", flat_model, "points.csv", "-k", 2, "--centres", "c.csv")
    ]
    assert labels[0] == labels[1] != labels[2] == labels[3]
    assert sorted(np.loadtxt("c.csv", delimiter=",", skiprows=1)[:, 1]) == pytest.approx([-2, 2])


def test_evaluate_and_info(run, peaks_run, capsys):
    (scores,) = run("evaluate", peaks_run, REFERENCE / "peaks.csv")
    main(["info", str(peaks_run), "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (scores["pairs"], facts["manifold"]) == ("2000", "Peaks")
    assert 0.5 < float(scores["relative_l2"]) / facts["relative_l2"] < 2


@pytest.mark.parametrize("kind", ["distance", "paths", "curvature", "error", "mean", "clusters"])
def test_plots(run, half_plane_field, kind, tmp_path):
    half_plane_field.save("model.pt")
    np.save("x.npy", half_plane_field.manifold.sample(30, seed=0))
    run("plot", "model.pt", *["x.npy"] * (kind in ("mean", "clusters")), "--kind", kind)
    assert imread(tmp_path / f"{kind}.png").std() > 0.05


@pytest.mark.parametrize(
    "kind", mostly_slow(["line", "sphere-4", "torus", "speeds"], ["line", "torus"])
)
def test_plots_suit_any_manifold(kind, tmp_path):
    field = untrained(EVERY_KIND[kind]())
    x = field.manifold.sample(6, seed=0)
    for figure in (
        me.plots.distance_field(field),
        me.plots.curvature(field.manifold, x),
        me.plots.paths(field.manifold, x),
    ):
        me.plots.save(figure, tmp_path / "figure.png")
        assert imread(tmp_path / "figure.png").std() > 0.05


@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize("kind", ["mesh", "cloud", "map"])
def test_bodies_and_obstacles_are_drawn(run, kind, tmp_path):
    run("plot", ROOT / f"tests/data/format-3/{kind}.pt", "-o", "figure.png")
    red, green, blue = np.moveaxis(imread(tmp_path / "figure.png")[..., :3], -1, 0)
    assert (green > np.maximum(red, blue) + 0.1).mean() > 0.005, "No distance is coloured in."


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["distance", "MODEL", "far.csv"], "row 2: the point (9, 0) is outside"),
        (["distance", "MODEL", "missing.csv"], "does not exist"),
        (["distance", "pairs.csv", "pairs.csv"], "not a readable manifold-eikonal model"),
        (["distance", "MODEL", "pairs.csv", "-o", "pairs.csv"], "is an input"),
        (["cluster", "MODEL", "points.csv", "-k", "9"], "only 4 points"),
        (["plot", "MODEL", "--kind", "mean"], "needs a table"),
        (["summarize", "."], "holds no runs"),
    ],
)
def test_failures_are_one_message_and_a_status(run, flat_model, capsys, tmp_path, words, message):
    (tmp_path / "far.csv").write_text("0,0,1,1\n9,0,0,0\n")
    with pytest.raises(SystemExit, match="2"):
        run(*[flat_model if word == "MODEL" else word for word in words])
    printed = capsys.readouterr()
    assert message in printed.err
    assert printed.out == ""


def test_a_manifold_in_python_and_a_single_source(run, tmp_path):
    (tmp_path / "my_plane.py").write_text(
        "import manifold_eikonal as me\n"
        "def make(): return me.from_immersion(lambda x: 2 * x, [[-3, 3]] * 2)\n"
    )
    untrained(me.from_immersion(lambda x: 2 * x, [[-3, 3]] * 2), "source=[2,1]").save("model.pt")
    model = ["model.pt", "--manifold", "my_plane:make"]
    rows = run("distance", *model, "points.csv", "--from-source")
    assert [float(row["distance"]) for row in rows] == pytest.approx([2 * 17**0.5, 8, 2, 0])
    corner = run("field", *model)[0]
    assert [float(value) for value in corner.values()] == pytest.approx([-3, -3, 2 * 41**0.5])
