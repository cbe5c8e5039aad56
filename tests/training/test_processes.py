"""Signals, ranks and sweeps, with real processes."""

import csv
import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from tests.spaces import QUIET, ROOT, train

SIZES = [
    "anchors.count=300",
    "sampler.batch_size=128",
    "model.width=32",
    "model.head_width=32",
    "trainer.checkpoint_every_n_steps=20",
]
STEPS = 300
SMALL = ["manifold=hyperbolic", *QUIET, *SIZES, f"trainer.max_steps={STEPS}"]
TRAIN = [sys.executable, ROOT / "train.py"]
LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}


@pytest.fixture
def start(tmp_path):
    started = []

    def launch(*command):
        options = {
            "stderr": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "text": True,
            "start_new_session": True,
        }
        started.append(subprocess.Popen(command, cwd=tmp_path, env=LOOPBACK, **options))
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def finish(process, status=0):
    """Waits for every process that holds the pipes, so a rank left hanging fails the test."""
    out, err = process.communicate(timeout=180)
    assert process.returncode == status if status is not None else process.returncode != 0, err
    assert "Traceback" not in err
    return out + err


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.02)


def weights(folder):
    return torch.load(folder / "model.pt", weights_only=True)["weights"]


def error_of(folder):
    return json.loads((folder / "metrics.json").read_text())["relative_l2"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    train(me.Hyperbolic(2), STEPS, *SIZES, run_dir=folder)
    return folder


@pytest.mark.filterwarnings("ignore:.*poor")
def test_a_run_survives_every_signal_and_ends_with_the_same_weights(start, tmp_path, uninterrupted):
    folder, arguments = tmp_path / "run", [*SMALL, "hydra.run.dir=run"]
    for number, status in ((signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)):
        process = start(*TRAIN, *arguments)
        wait_for(
            folder / "metrics.json" if "resume=run" in arguments else folder / "model.pt", process
        )
        process.send_signal(number)
        printed = finish(process, status)
        assert number == signal.SIGKILL or "resume=" in printed
        assert not me.load(folder).metrics["finished"]
        (folder / "metrics.json").unlink()
        arguments = ["resume=run"]
    finish(start(*TRAIN, *arguments))
    assert_close(weights(folder), weights(uninterrupted), rtol=0, atol=0)


def test_two_ranks_match_one_and_stop_together(start, tmp_path, uninterrupted):
    process = start(*TRAIN, *SMALL, "trainer=ddp_cpu", "hydra.run.dir=run")
    wait_for(tmp_path / "run/checkpoints/last.ckpt", process)
    process.terminate()
    finish(process, 143)
    assert len(list(tmp_path.rglob("events.*"))) == 1
    finish(start(*TRAIN, "resume=run"))
    assert error_of(tmp_path / "run") < 2 * error_of(uninterrupted)
    anchors = [
        torch.load(f / "checkpoints/samples.pt")["anchors"]
        for f in (tmp_path / "run", uninterrupted)
    ]
    assert_close(*anchors)


def test_a_killed_rank_ends_the_job(start, tmp_path):
    process = start(
        *TRAIN, *SMALL, "trainer=ddp_cpu", "trainer.max_steps=100000", "hydra.run.dir=run"
    )
    wait_for(tmp_path / "run/checkpoints/last.ckpt", process)
    statuses = {
        status: status.read_text()
        for status in Path("/proc").glob("[0-9]*/status")
        if status.exists()
    }
    (child,) = [
        int(status.parent.name)
        for status, text in statuses.items()
        if f"PPid:\t{process.pid}\n" in text
    ]
    os.kill(child, signal.SIGKILL)
    finish(process, None)


def test_two_nodes_end_with_identical_weights(start, tmp_path):
    (tmp_path / "job.py").write_text(f"""
import os, manifold_eikonal as me
overrides = {[*SMALL[1:], "trainer=ddp_cpu", "trainer.devices=1", "trainer.num_nodes=2"]}
field = me.fit(me.Hyperbolic(2), overrides, run_dir="run" + os.environ["RANK"])
field.save("rank" + os.environ["RANK"] + "/model.pt")
""")
    # Hosted here: a store on node 0 can close while node 1 is still in torchrun's exit barrier.
    store = torch.distributed.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--rdzv-backend=c10d",
        f"--rdzv-endpoint=127.0.0.1:{store.port}",
        "--rdzv-conf=is_host=0",
        "--local-addr=127.0.0.1",
    ]
    for node in [start(*launcher, "job.py") for _ in range(2)]:
        finish(node)
    assert_close(weights(tmp_path / "rank0"), weights(tmp_path / "rank1"), rtol=0, atol=0)
    assert error_of(tmp_path / "run0") < 1e-2
    assert not (tmp_path / "run1").exists()


SWEEP = ["-m", "manifold=euclidean", *QUIET, "trainer.max_steps=2", "hydra.sweep.dir=sweep"]


def test_a_failed_job_loses_no_other_result(start, tmp_path):
    assert "dimension" in finish(start(*TRAIN, *SWEEP, "manifold.dim=1,0,2"), 1)
    finish(start(sys.executable, "-m", "manifold_eikonal", "summarize", "sweep"))
    rows = list(csv.DictReader(io.StringIO((tmp_path / "sweep/summary.csv").read_text())))
    assert [(row["manifold.dim"], row["status"][:6]) for row in rows] == [
        ("1", "finish"),
        ("0", "failed"),
        ("2", "finish"),
    ]
    assert float(rows[2]["relative_l2"]) < 1e-5
    assert (tmp_path / "sweep/summary.png").is_file()
    assert len(list(tmp_path.glob("sweep/*/events.*"))) == 2


def test_a_sweep_refuses_ddp_and_names_what_works(start):
    assert "for seed in" in finish(start(*TRAIN, *SWEEP, "trainer=ddp_cpu"), 1)


def test_submitit_launcher(start, tmp_path):
    assert "SlurmLauncher" in finish(start(*TRAIN, "hydra/launcher=slurm", "--cfg", "hydra"))
    finish(start(*TRAIN, *SWEEP, "hydra/launcher=submitit_local"))
    assert error_of(tmp_path / "sweep/0") < 1e-5


def test_an_unknown_manifold_is_one_short_error(start):
    printed = finish(start(*TRAIN, "manifold=peeks"), 2)
    assert printed.count("\n") == 1
    assert "peaks" in printed


def test_ranks_average_their_gradients(start, tmp_path):
    (tmp_path / "job.py").write_text("""
import torch, manifold_eikonal as me
from lightning.pytorch import Trainer
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan

class Known(EikonalModule):
    def losses(self, batch):
        total = sum(weight.sum() for weight in self.parameters() if weight.requires_grad)
        return {"known": (1 + 2 * self.global_rank) * total}

    def on_after_backward(self):
        print("gradient", self.model.network.output.bias.grad.unique().tolist(), flush=True)

plan = Plan(me.Euclidean(1), ["evaluation.pairs=2"])
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_steps=1, barebones=True)
trainer.fit(Known(plan), datamodule=EikonalDataModule(plan))
""")
    assert finish(start(sys.executable, "job.py")).count("[2.0]") == 2
