"""Sweeps with Hydra's plugins, and what goes wrong around their processes."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from manifold_eikonal.training import own_gpu
from tests.examples import EVERY_KIND, QUIET, ROOT
from tests.training.processes import SMALL, TRAIN, error_of, finish, untrained_error, wait_for

TINY = ["manifold=hyperbolic", *QUIET, "trainer.max_steps=5", "anchors.count=50"]


def test_optuna_goes_on_after_a_failure_and_names_the_best(start, tmp_path):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.sampler.seed=0"]
    said = finish(
        start(*TRAIN, "-m", *search, *TINY, "optimizer.lr=choice(0.01,1e30)", "hydra.sweep.dir=s")
    )
    assert "Best parameters: {'optimizer.lr': 0.01}" in said and "repeat the command" not in said
    assert len(list(tmp_path.glob("s/[0-9]"))) == 6 and any(tmp_path.glob("s/*/failure.json"))


@pytest.mark.slow
def test_joblib_runs_jobs_side_by_side(tmp_path):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=s"]
    # Its workers end only with a real interpreter.
    subprocess.run(
        [*TRAIN, "-m", *SMALL, "seed=0,1", *launcher], cwd=tmp_path, check=True, timeout=300
    )
    first, second = (error_of(tmp_path / f"s/{job}") for job in "01")
    assert first != second and max(first, second) < untrained_error() / 5


def test_no_two_jobs_hold_one_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    held, both = set(), threading.Barrier(2, timeout=20)

    def job(_):
        with own_gpu(tmp_path) as number:
            assert number not in held
            held.add(number)
            both.wait()
            held.remove(number)
        return number

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(job, range(4))) == [0, 0, 1, 1]


def test_a_sweeps_job_is_given_a_free_gpu(monkeypatch, tmp_path):
    def train(config, *_, **__):
        seen.append(list(config.trainer.devices))
        raise me.TrainingError("There is none.")

    seen = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr("manifold_eikonal.cli._train.train", train)
    with own_gpu(tmp_path), pytest.raises(SystemExit):
        main(["train", "-m", "trainer=gpu", "seed=0", f"hydra.sweep.dir={tmp_path}"])
    assert seen == [[1]]


@pytest.fixture
def submitted(start, tmp_path):
    """Submits a sweep to stand-ins for SLURM's commands, and gives what starts one of its tasks."""
    (tools := tmp_path / "tools").mkdir()
    for name, line in {"sbatch": "Submitted batch job 7", "srun": "", "scontrol": "$@"}.items():
        (tools / name).write_text(f'#!/bin/sh\necho "{line}" | tee -a {tmp_path}/{name}.log\n')
        (tools / name).chmod(0o755)
    job = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}

    def submit(*words):
        sweep = start(*TRAIN, "-m", "hydra/launcher=slurm", "hydra.sweep.dir=s", *words, **job)
        wait_for(tmp_path / "s/.submitit/7/7_submitted.pkl", sweep)
        job.update(SUBMITIT_EXECUTOR="slurm", SLURM_JOB_ID="7")
        task = [sys.executable, "-m", "submitit.core._submit", "s/.submitit/%j"]
        return lambda **variables: start(*task, **job, **variables)

    return submit


@pytest.mark.parametrize("delay", [0, 1])
def test_a_preempted_job_is_saved_and_requeued(submitted, tmp_path, delay):
    process = submitted(*SMALL, "trainer.max_steps=100000", "trainer.compile=false")()
    wait_for(tmp_path / "s/0/checkpoints/last.ckpt", process)
    process.send_signal(signal.SIGTERM)
    time.sleep(delay)
    process.send_signal(signal.SIGUSR2)
    process.communicate(timeout=120)
    assert (tmp_path / "scontrol.log").read_text() == "requeue 7\n"
    assert json.loads((tmp_path / "s/0/metrics.json").read_text())["steps"] >= 1


def test_slurm_starts_the_ranks_of_a_sweeps_job(submitted, tmp_path):
    task = submitted(*SMALL, "trainer=ddp_cpu", "hydra.launcher.tasks_per_node=2")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        shared = {
            "MASTER_PORT": str(spare.getsockname()[1]),
            "SLURM_NTASKS": "2",
            "SLURM_NODEID": "0",
        }
    for process in [task(SLURM_PROCID=k, SLURM_LOCALID=k, **shared) for k in "01"]:
        finish(process)
    assert error_of(tmp_path / "s/0") < untrained_error() / 5


def test_a_rank_that_dies_before_it_joins_is_named(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        'import os\nif os.environ.get("LOCAL_RANK") == "1":\n    os._exit(1)\n'
    )
    process = start(*TRAIN, *TINY, "trainer=ddp_cpu", PYTHONPATH=str(tmp_path))
    assert "Rank 1 died with status 1" in finish(process, None)


@pytest.mark.parametrize(
    ("word", "hint"),
    [
        ("trainer.max_step=3", "trainer.max_steps?"),
        ("+trainer.max_step=3", "trainer.max_steps?"),
        ("optimiser=adam", "optimizer?"),
        ("manifold=peeks", "peaks?"),
        ("optimizer.lr=-1", "at least"),
        ("manifold=euclidean manifold.dim=0", "dim"),
    ],
)
def test_a_slip_is_refused_before_lightning_is_imported(start, tmp_path, word, hint):
    (tmp_path / "job.py").write_text(
        "import atexit, sys\nfrom manifold_eikonal.cli._main import main\n"
        "atexit.register(lambda: print('lightning' in sys.modules, flush=True))\nmain()\n"
    )
    said = finish(start(sys.executable, "job.py", "train", *word.split()), 2)
    assert said.startswith("False") and hint in said


def test_every_kind_of_space_trains_on_two_ranks(start, tmp_path):
    (tmp_path / "job.py").write_text("""
import warnings, torch
from lightning.pytorch import Trainer
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from tests.examples import EVERY_KIND, QUIET

warnings.simplefilter("ignore")
optimisers = ["soap", "adamw", "muon", "lbfgs"]
for number, (name, make) in enumerate(EVERY_KIND.items()):
    sizes = ["trainer.max_steps=3", "anchors.count=16", "evaluation.pairs=4"]
    plan = Plan(make(), [*QUIET, *sizes, f"optimizer={optimisers[number % 4]}"])
    trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_steps=3, barebones=True)
    trainer.fit(module := EikonalModule(plan), datamodule=EikonalDataModule(plan))
    torch.save(module.state_dict(), f"{name}-{trainer.global_rank}.pt")
""")
    process = start(sys.executable, "job.py", PYTHONPATH=str(ROOT))
    _, said = process.communicate(timeout=900)
    assert process.returncode == 0, said
    for name in EVERY_KIND:
        assert_close(*(torch.load(tmp_path / f"{name}-{k}.pt") for k in "01"), rtol=0, atol=0)
