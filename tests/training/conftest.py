import os
import signal

import pytest

import manifold_eikonal as me
from tests.training.processes import SIZES, STEPS, launch


@pytest.fixture
def start(tmp_path):
    started = []

    def begin(*command, **variables):
        started.append(launch(command, tmp_path, variables))
        return started[-1]

    yield begin
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="session")
def uninterrupted(shared_run):
    return shared_run("whole", me.Hyperbolic(2), STEPS, *SIZES)
