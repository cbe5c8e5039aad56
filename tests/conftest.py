import os

# One thread for each test worker and each process that it starts.
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
import torch
from hypothesis import settings

import manifold_eikonal as me
from scripts.measuring import REFERENCE, read_truth
from tests.spaces import round_sphere, train

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def peaks():
    return me.Peaks()


@pytest.fixture(scope="session")
def peaks_truth():
    return read_truth(REFERENCE / "peaks.csv")


@pytest.fixture(scope="session")
def peaks_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("peaks") / "run"
    sizes = [
        "anchors.count=5000",
        "sampler.batch_size=1024",
        "model.width=64",
        "model.head_width=64",
    ]
    train(
        me.Peaks(), 500, *sizes, "evaluation.pairs=300", "evaluation.figures=true", run_dir=folder
    )
    return folder


@pytest.fixture(scope="session")
def peaks_field(peaks_run):
    return me.load(peaks_run)


@pytest.fixture(scope="session")
def half_plane_field():
    return train(me.Hyperbolic(2), 400, "anchors.count=1000")


@pytest.fixture(scope="session")
def sphere_field():
    # Without hubs, so that the antipode is a rounded crease of the network.
    sizes = ["anchors.count=2000", "sampler.batch_size=512", "model.hubs=0"]
    return train(round_sphere(), 450, *sizes)


@pytest.fixture(scope="session")
def flat_field():
    return train(me.Euclidean(2), 2)


@pytest.fixture(scope="session")
def flat_model(flat_field, tmp_path_factory):
    path = tmp_path_factory.mktemp("flat") / "model.pt"
    flat_field.save(path)
    return path
