"""SLURM jobs, shown by their variables and a stand-in scontrol."""

import os
import signal
import socket
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.training.cluster import _slurm
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.supervision import _preparation
from tests.examples import train
from tests.training.processes import SIZES, SMALL, STEPS, TRAIN, error_of, finish, weights


@pytest.fixture
def job(tmp_path_factory):
    """A job's variables. Its scontrol writes its arguments to the file `CALLS`."""
    tools = tmp_path_factory.mktemp("tools")
    (tools / "scontrol").write_text('#!/bin/sh\necho "$@" >> "$CALLS"\n')
    (tools / "scontrol").chmod(0o755)
    path = f"{tools}{os.pathsep}{os.environ['PATH']}"
    return {"PATH": path, "CALLS": str(tools / "calls"), "SLURM_JOB_ID": "7", "SLURM_NTASKS": "1"}


def calls(job):
    return Path(job["CALLS"]).read_text().splitlines()


def warn_at(pattern, folder, process):
    while not list(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.02)
    process.send_signal(signal.SIGUSR1)


def test_a_requeued_sweep_goes_on_in_its_default_folder(start, job, tmp_path, uninterrupted):
    command = [*TRAIN, "-m", *SMALL, "seed=0"]
    process = start(*command, **job)
    warn_at("outputs/*/0/model.pt", tmp_path, process)
    finish(process, 128 + signal.SIGUSR1)
    assert calls(job) == ["requeue 7"]
    finish(start(*command, **job, SLURM_RESTART_COUNT="1"))
    (folder,) = tmp_path.glob("*/*")
    assert_close(weights(folder / "0"), weights(uninterrupted), rtol=0, atol=0)


def test_two_tasks_share_a_folder_and_requeue_once(start, job, tmp_path, uninterrupted):
    def tasks(**more):
        with socket.create_server(("127.0.0.1", 0)) as spare:
            more |= {"MASTER_PORT": str(spare.getsockname()[1]), "SLURM_NTASKS": "2"}
        ids = [{"SLURM_PROCID": k, "SLURM_LOCALID": k, "SLURM_NODEID": "0"} for k in "01"]
        array = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "2"}
        return [start(*TRAIN, *SMALL, "trainer=ddp_cpu", **job | array | own | more) for own in ids]

    first, second = tasks()
    warn_at("outputs/*/model.pt", tmp_path, second)
    finish(first, 128 + signal.SIGUSR1)
    finish(second)
    for task in tasks(SLURM_RESTART_COUNT="1"):
        finish(task)
    assert calls(job) == ["requeue 5_2"]
    (folder,) = tmp_path.glob("*/*")
    assert error_of(folder) < 2 * error_of(uninterrupted)


@pytest.mark.slow
def test_a_stop_before_the_first_step_keeps_its_parts(job, monkeypatch, tmp_path, uninterrupted):
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    solve, solved = _preparation.solve_anchors, []

    def warned_once(*arguments):
        solved.append(len(arguments[2]))
        if len(solved) == 2:
            signal.raise_signal(signal.SIGUSR1)
        return solve(*arguments)

    monkeypatch.setattr(_preparation, "solve_anchors", warned_once)
    with pytest.raises(SystemExit):
        train(me.Hyperbolic(2), STEPS, *SIZES, run_dir=tmp_path)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with pytest.raises(me.InputError, match="never overwritten"):
        train(me.Hyperbolic(2), STEPS, *SIZES, "seed=1", run_dir=tmp_path)
    train(me.Hyperbolic(2), STEPS, *SIZES, run_dir=tmp_path)
    assert (calls(job), sum(solved)) == (["requeue 7"], 300)
    assert_close(weights(tmp_path), weights(uninterrupted), rtol=0, atol=0)
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def _signal_in_step_five(monkeypatch, number):
    def losses(module, batch, own=EikonalModule.losses):
        if module.global_step == 4:
            signal.raise_signal(number)
        return own(module, batch)

    monkeypatch.setattr(EikonalModule, "losses", losses)


def test_with_no_folder_a_warned_run_goes_on_and_writes_nothing(monkeypatch, tmp_path, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    _signal_in_step_five(monkeypatch, signal.SIGUSR1)
    assert train(me.Euclidean(1), 9).metrics["finished"]
    assert "run_dir" in capfd.readouterr().err
    assert not list(tmp_path.iterdir())


def test_submitits_handler_runs_once_the_run_is_saved(monkeypatch, tmp_path):
    def handler(number, frame):
        sys.exit(f"saved at step {torch.load(tmp_path / 'checkpoints/last.ckpt')['global_step']}")

    handler.__module__ = "submitit.core.job_environment"
    _signal_in_step_five(monkeypatch, signal.SIGUSR2)
    before = signal.signal(signal.SIGUSR2, handler)
    try:
        with pytest.raises(SystemExit, match="saved at step 5"):
            train(me.Euclidean(1), 50, run_dir=tmp_path)
    finally:
        signal.signal(signal.SIGUSR2, before)


_TWO = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
_STEP = {**_TWO, "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_ID": "0", "SLURM_PROCID": "0"}
_INTERACTIVE = {**_STEP, "SLURM_PTY_PORT": "4000", "SLURM_JOB_NAME": "interactive"}


@pytest.mark.parametrize(
    ("variables", "terminal", "count", "first"),
    [
        ({**_TWO, "SLURM_JOB_NAME": "debug"}, True, 1, True),
        ({**_TWO, "SLURM_PROCID": "0", "ENVIRONMENT": "BATCH"}, False, 1, True),
        ({**_STEP, "ENVIRONMENT": "BATCH"}, False, 2, True),
        (_INTERACTIVE, True, 1, True),
        ({**_INTERACTIVE, "SLURM_STEP_ID": "4294967290"}, False, 1, True),
        (_INTERACTIVE, False, 2, True),
        ({**_INTERACTIVE, "SLURM_PROCID": "1"}, False, 2, False),
    ],
    ids=["salloc", "script", "srun", "pty-shell", "salloc-shell", "inner-0", "inner-1"],
)
def test_tasks_are_told_from_shells(variables, terminal, count, first, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(_slurm, "_has_terminal", lambda: terminal)
    assert (_slurm.tasks(), _slurm.is_first_rank()) == (count, first)


def test_an_allocation_without_srun_trains_as_one_process(start, tmp_path, uninterrupted):
    finish(start(*TRAIN, *SMALL, "hydra.run.dir=run", **_TWO, SLURM_JOB_NAME="debug"))
    assert_close(weights(tmp_path / "run"), weights(uninterrupted), rtol=0, atol=0)
