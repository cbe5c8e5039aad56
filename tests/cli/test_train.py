"""The train command, in this process."""

import csv
import io
import sys

import pytest
from rasterio.transform import Affine

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from tests.examples import QUIET, hills, write_raster
from tests.training.processes import SMALL, SWEEP, error_of, untrained_error

FLAT = ["manifold=euclidean", *QUIET, "trainer.max_steps=2"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["manifold-eikonal"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(*words, status=0):
        try:
            main(words)
        except SystemExit as stop:
            assert (stop.code or 0) == status
        else:
            assert status == 0
        return "".join(capsys.readouterr())

    return run


def test_a_failed_job_loses_no_other_result_and_a_second_start_skips_them(command, tmp_path):
    printed = command("train", *SWEEP, "manifold.dim=1,0,2", status=1)
    assert "dimension" in printed and "Error executing job" not in printed
    command("summarize", "sweep")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "sweep/summary.csv").read_text())))
    assert [(row["manifold.dim"], row["status"][:6]) for row in rows] == [
        ("1", "finish"),
        ("0", "failed"),
        ("2", "finish"),
    ]
    third = me.load(tmp_path / "sweep/2").metrics
    assert (float(rows[2]["relative_l2"]), rows[2]["steps"]) == (third["relative_l2"], "2")
    assert rows[0]["relative_l2"] != rows[2]["relative_l2"]
    assert (tmp_path / "sweep/summary.png").is_file()
    assert command("train", *SWEEP, "manifold.dim=1,3,2").count("already finished") == 2
    assert len(list(tmp_path.glob("sweep/*/events.*"))) == 3
    assert not (tmp_path / "sweep/1/failure.json").exists()
    assert "never overwritten" in command("train", *SWEEP, "manifold.dim=4", status=1)


def test_a_sweep_refuses_ddp_and_names_what_works(command):
    assert "for seed in" in command("train", *SWEEP, "trainer=ddp_cpu", status=1)
    assert "SlurmLauncher" in command("train", "hydra/launcher=slurm", "--cfg", "hydra")


@pytest.mark.parametrize(("word", "sign"), [("manifold=peeks", "peaks"), ("seed=-1", "seed")])
def test_an_error_is_one_line(command, word, sign):
    printed = command("train", word, status=2)
    assert printed.count("\n") == 1 and sign in printed


@pytest.mark.filterwarnings("ignore:.*poor")
def test_relative_paths_survive_chdir_and_the_file_is_described(command, tmp_path):
    write_raster(tmp_path / "a.tif", hills(), Affine(30, 0, 5e5, 0, -30, 4e6), 32633, unit="ft")
    sizes = [
        "trainer.max_steps=2",
        "anchors.count=0",
        "evaluation.pairs=4",
        "evaluation.figures=false",
    ]
    place = ["hydra.job.chdir=true", "hydra.run.dir=run"]
    started = command("train", "manifold=terrain", "manifold.path=a.tif", *sizes, *place)
    for printed in (started, command("info", "run")):
        assert all(fact in printed for fact in ("UTM zone 33N", ": ft", "500015", "blocked: 0%"))


@pytest.mark.parametrize(
    ("words", "tasks", "advice"),
    [
        ([], 2, "trainer.devices=2"),
        (["trainer=ddp_cpu"], 3, "--ntasks-per-node=2"),
        (["trainer=ddp_cpu", "trainer.num_nodes=2"], 1, "with srun"),
    ],
)
def test_tasks_must_match_the_devices(command, monkeypatch, tmp_path, words, tasks, advice):
    variables = {
        "JOB_ID": 7,
        "NTASKS": tasks,
        "NTASKS_PER_NODE": tasks,
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert advice in command("train", *FLAT, *words, status=2)
    assert not list(tmp_path.glob("outputs/*"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*poor")
def test_a_job_reads_no_stray_checkpoint_and_may_repeat_a_command(command, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another run's")
    assert me.fit(me.Euclidean(1), FLAT[1:]).metrics["steps"] == 2
    assert [file.name for file in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]
    for _ in range(2):
        command("train", *SMALL, "trainer.max_steps=60")
    errors = [error_of(folder) for folder in tmp_path.glob("outputs/slurm_7_*")]
    assert len(errors) == 2 and max(errors) < untrained_error() / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize(
    "config",
    [
        ["manifold=sphere", "manifold.dim=1"],
        [
            "manifold=constraint",
            'manifold.constraint="x^2+y^2=1"',
            "manifold.bounds=[[-1,1],[-1,1]]",
        ],
    ],
)
def test_a_level_set_is_trained_and_queried(command, tmp_path, config):
    command("train", *config, *QUIET, "trainer.max_steps=20", "hydra.run.dir=run")
    (tmp_path / "pairs.csv").write_text("1,0,0,1.001\n")
    assert ",1.57079" in command("distance", "run", "pairs.csv", "--refine")
    command("field", "run", "--source=1,0", "-o", "all.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "all.csv").read_text())))
    assert max(float(row["distance"]) for row in rows) == pytest.approx(3.14, abs=0.02)
