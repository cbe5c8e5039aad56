"""Signals, ranks and sweeps, with real processes."""

import os
import signal
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from tests.training.processes import (
    SMALL,
    TRAIN,
    error_of,
    finish,
    untrained_error,
    wait_for,
    weights,
)


def children_of(process):
    files = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(child) for file in files for child in file.read_text().split()]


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
    # In a SLURM job of one task, where Lightning alone would start no second rank.
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
    process = start(*TRAIN, *SMALL, "trainer=ddp_cpu", "hydra.run.dir=run", **job)
    wait_for(tmp_path / "run/checkpoints/last.ckpt", process)
    assert len(children_of(process)) == 1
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
    (child,) = children_of(process)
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
        # Each rank starts with torch imported.
        *("--run-path", "--start-method=fork"),
    ]
    for node in [start(*launcher, "job.py") for _ in range(2)]:
        finish(node)
    assert_close(weights(tmp_path / "rank0"), weights(tmp_path / "rank1"), rtol=0, atol=0)
    assert error_of(tmp_path / "run0") < 1e-2
    assert not (tmp_path / "run1").exists()


def test_submitit_launcher(start, tmp_path):
    finish(start(*TRAIN, "-m", *SMALL, "hydra.sweep.dir=sweep", "hydra/launcher=submitit_local"))
    assert error_of(tmp_path / "sweep/0") < untrained_error() / 5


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
