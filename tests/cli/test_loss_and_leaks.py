"""No command loses a user's file, runs a stray one, or passes on what distances do not need."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy.spatial.distance import squareform

import manifold_eikonal as me
from manifold_eikonal.cli._console import ending_on_signals
from tests.examples import QUIET, ROOT, train

_COMMAND = [sys.executable, "-m", "manifold_eikonal"]


def _files():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("field map.yaml --source 0.1,0.1 -o map.png", "is an input"),
        ("field a.npy --as speed --set blocked=walls.npy --source 0,0 -o walls.npy", "is an input"),
        ("distance model.pt pairs.csv -o ./pairs.csv", "is an input"),
        ("matrix model.pt points.csv -o other.pt", "cannot be written as .pt"),
        ("cluster model.pt points.csv -k 2 -o a.csv --centres a.csv", "two results"),
        ("matrix model.pt points.csv -o folder", "is a folder"),
        ("cluster model.pt points.csv -k 2 --seed -1", "--seed"),
        ("field empty.yaml --source 0,0", "empty"),
        ("train manifold=euclidean anchors.count=1000000000", "anchors.count"),
        ("train --config-dir . experiment=broken", "broken"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(refusal, flat_field, words, cause):
    Image.new("L", (8, 8), 255).save("map.png")
    Path("map.yaml").write_text("image: map.png\nresolution: 0.1\norigin: [0, 0, 0]\n")
    np.save("a.npy", np.ones((4, 4)))
    np.save("walls.npy", np.zeros((4, 4)))
    for name in ("model.pt", "other.pt"):
        flat_field.save(name)
    for name in ("folder", "experiment"):
        Path(name).mkdir()
    Path("empty.yaml").touch()
    Path("experiment/broken.yaml").write_text("a: [1\n")
    before = _files()
    assert cause in refusal(*words.split())
    assert _files() == before


def test_a_summary_leaves_a_picture_that_was_not_named(run, refusal):
    train(me.Euclidean(2), 2, run_dir="sweep/0")
    Image.new("L", (8, 8)).save("results.png")
    before = _files()
    assert "results.png" in refusal("summarize", "sweep", "-o", "results.csv")
    assert _files() == before


def test_a_run_leaves_a_users_config_and_takes_over_an_empty_start(tmp_path):
    (tmp_path / "config.yaml").write_text("mine: 1\n")
    with pytest.raises(me.InputError, match=r"config\.yaml"):
        train(me.Euclidean(2), 2, run_dir=tmp_path)
    assert (tmp_path / "config.yaml").read_text() == "mine: 1\n"
    (tmp_path / "run/checkpoints").mkdir(parents=True)
    assert train(me.Euclidean(2), 2, run_dir=tmp_path / "run").metrics["steps"] == 2


def test_a_mode_stays_and_home_is_expanded(run, flat_field, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    flat_field.save("~/model.pt")
    Path("out.csv").touch(0o600)
    run("distance", "~/model.pt", "pairs.csv", "-o", "out.csv")
    assert (tmp_path / "home/model.pt").is_file()
    assert (len(pd.read_csv("out.csv")), Path("out.csv").stat().st_mode & 0o777) == (2, 0o600)


def _when(process, is_ready):
    while not is_ready():
        assert process.poll() is None
        time.sleep(0.02)


@pytest.mark.slow
def test_a_terminated_command_leaves_nothing(run, flat_model):
    np.save("x.npy", np.random.default_rng(0).uniform(-3, 3, (9000, 2)))
    before = _files()
    with subprocess.Popen([*_COMMAND, "matrix", flat_model, "x.npy", "-o", "m.csv"]) as process:
        _when(process, lambda: any(Path().glob(".m.csv*")))
        process.send_signal(signal.SIGTERM)
    assert _files() == before


@pytest.mark.slow
def test_a_run_has_one_owner_and_imports_no_stray_module(refusal):
    Path("tensorflow.py").write_text("open('ran', 'w')")
    words = ["train", "manifold=hyperbolic", "trainer.max_steps=1e5", "hydra.run.dir=run", *QUIET]
    program = [Path(sys.executable).with_name("manifold-eikonal"), *words, "anchors.count=50"]
    with subprocess.Popen(program, env=os.environ | {"PYTHONPATH": str(ROOT)}) as process:
        try:
            _when(process, lambda: any(Path().rglob("events.*")))
            assert "still" in refusal("train", "resume=run")
        finally:
            process.kill()
    assert not Path("ran").exists()


def _stored(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(name.encode() + archive.read(name) for name in archive.namelist())


def test_a_clouds_model_holds_no_labels_but_a_result_gets_them(run):
    turn = np.linspace(0, 3, 200)
    names = [f"secret{k}" for k in range(200)]
    Path("client").mkdir()
    frame = pd.DataFrame({"patient": names, "x": np.cos(turn), "y": np.sin(turn)})
    frame.to_csv("client/cohort.csv", index=False)
    words = ["manifold=points", f"manifold.path={Path.cwd()}/client/cohort.csv", *QUIET]
    run("train", *words, "trainer.max_steps=2", "anchors.count=20", "hydra.run.dir=run")
    assert not any(word in _stored("run/model.pt") for word in (b"secret", b"client", b"patient"))
    rows = run("field", "run", "--source", "1,0", "--cloud", "client/cohort.csv")
    assert [row["label"] for row in rows] == names


def test_a_model_holds_only_a_coarse_cover_of_its_points(tmp_path):
    points = torch.rand(300, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    field = me.fit(me.Euclidean(2), [*QUIET, "trainer.max_steps=2"], points=points)
    field.save(tmp_path / "model.pt")
    stored = _stored(tmp_path / "model.pt")
    for dtype in (torch.float64, torch.float32):
        assert not any(point.numpy().tobytes() in stored for point in points.to(dtype))


@pytest.mark.slow
def test_an_export_names_no_folder(run, flat_model):
    run("export", flat_model, "-o", "field.pt2")
    assert not any(str(own).encode() in _stored("field.pt2") for own in (ROOT, Path.cwd()))


def test_names_and_cells_are_carried_whole(run, flat_model):
    long = "x" * 150_000
    Path("a.csv").write_text(f'"id ""a""",size 5",name,name,p0,p1,q0,q1\n1,{long},b,c,0,0,1,1\n')
    (row,) = run("distance", flat_model, "a.csv")
    assert (row['id "a"'], row['size 5"']) == ("1", long)
    run("path", flat_model, "a.csv", "-o", "a.geojson")
    (feature,) = json.loads(Path("a.geojson").read_text())["features"]
    assert {"b", "c"} <= set(feature["properties"].values())
    Path("b.csv").write_text("id,x,y\nwell,3,0\n")
    (row,) = run("field", flat_model, "--source", "0,0", "--targets", "b.csv")
    assert (row["id"], float(row["distance"])) == ("well", pytest.approx(3, rel=1e-3))


def test_a_matrix_resolves_close_points_and_is_symmetric(run, flat_model, peaks_run):
    Path("close.csv").write_text("x,y\n2.9,0\n2.9000001,0\n")
    run("matrix", flat_model, "close.csv", "-o", "m.npy")
    assert np.load("m.npy")[0, 1] == pytest.approx(1e-7, rel=1e-3)
    np.save("x.npy", np.random.default_rng(0).uniform(-3, 3, (1500, 2)))
    run("matrix", peaks_run, "x.npy", "-o", "m.npy")
    assert squareform(np.load("m.npy")).min() > 0


def test_a_mesh_of_too_many_faces_is_refused_before_it_is_read(tmp_path):
    (tmp_path / "a.obj").write_text("v no numbers here\n" + "f 1 2 3\n" * 2_004_000)
    with pytest.raises(me.InputError, match="2,004,000"):
        me.from_mesh(tmp_path / "a.obj")


@pytest.mark.slow
def test_a_swallowed_signal_comes_again():
    with pytest.raises(SystemExit, match="143"), ending_on_signals():
        with contextlib.suppress(SystemExit):
            signal.raise_signal(signal.SIGTERM)
        for _ in range(300):
            time.sleep(0.1)
