"""Starting real training processes."""

import json
import os
import sys
import time

import torch

import manifold_eikonal as me
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.planning._plan import Plan
from tests.examples import QUIET, ROOT
from tests.training.forks import Python

SIZES = [
    "anchors.count=300",
    "sampler.batch_size=128",
    "model.width=32",
    "model.head_width=32",
    "trainer.checkpoint_every_n_steps=20",
]
STEPS = 140
SMALL = ["manifold=hyperbolic", *QUIET, *SIZES, f"trainer.max_steps={STEPS}"]
SWEEP = ["-m", "manifold=euclidean", *QUIET, "trainer.max_steps=2", "hydra.sweep.dir=sweep"]
TRAIN = [sys.executable, ROOT / "train.py"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}


def launch(command, folder, variables):
    assert command[0] == sys.executable
    return Python(command[1:], folder, {**os.environ, **LOOPBACK, **variables})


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


def untrained_error():
    """Of the model that `SMALL` begins with."""
    return EikonalModule(Plan(me.Hyperbolic(2), [*QUIET, *SIZES])).to_field().metrics["relative_l2"]
