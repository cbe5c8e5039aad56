import contextlib
import gc
import os

# One thread for each test worker and each process that it starts.
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
import torch
from hypothesis import settings

import manifold_eikonal as me
from manifold_eikonal._core import checked_device
from scripts.problems.measuring import REFERENCE, read_truth
from tests.devices import use_device
from tests.examples import round_sphere, shared_peaks, train
from tests.lattices import share_lattices

torch.set_num_threads(1)
# Or a twentieth of the time goes to searching the libraries' objects for garbage.
gc.set_threshold(100_000)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where fields are trained and queried")


def pytest_configure(config):
    if (name := config.getoption("device")) != "cpu":
        try:
            use_device(checked_device(name))
        except me.InputError as error:
            raise pytest.UsageError(str(error)) from None


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("device"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "start" in item.fixturenames:  # It starts real processes.
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def shared_lattices():
    with pytest.MonkeyPatch.context() as patch:
        share_lattices(patch)
        yield


@pytest.fixture(scope="session", autouse=True)
def medians_stay_in_their_memory():
    """Along an expanded axis torch's read past the storage, which only rarely shows as a crash."""

    def checked(median):
        def checked_median(x, *along, **options):
            assert not along or x.stride(along[0]) or x.shape[along[0]] < 2
            return median(x, *along, **options)

        return checked_median

    with pytest.MonkeyPatch.context() as patch:
        for name in ("median", "nanmedian"):
            patch.setattr(torch.Tensor, name, checked(getattr(torch.Tensor, name)))
        yield


@pytest.fixture(scope="session")
def peaks():
    return shared_peaks()


@pytest.fixture(scope="session")
def peaks_truth():
    return read_truth(REFERENCE / "peaks.csv")


@pytest.fixture(scope="session")
def shared_run(tmp_path_factory):
    """Trains into a folder, unless another worker has already made the run of that name."""
    own = tmp_path_factory.getbasetemp()
    common = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own

    def run(name, *arguments):
        folder = common / f"shared-{name}"
        if not folder.exists():
            train(*arguments, run_dir=own / name)
            with contextlib.suppress(OSError):
                (own / name).rename(folder)
        return folder

    return run


@pytest.fixture(scope="session")
def peaks_run(shared_run, peaks):
    sizes = ["anchors.count=5000", "sampler.batch_size=1024", "model.head_width=64"]
    return shared_run(
        "peaks", peaks, 500, *sizes, "evaluation.pairs=300", "evaluation.figures=true"
    )


@pytest.fixture(scope="session")
def peaks_field(peaks_run, peaks):
    return me.load(peaks_run, peaks)


@pytest.fixture(scope="session")
def half_plane_field(shared_run):
    return me.load(shared_run("plane", me.Hyperbolic(2), 400, "anchors.count=1000"))


@pytest.fixture(scope="session")
def sphere_field(shared_run):
    # Without hubs, so that the antipode is a rounded crease of the network.
    sizes = ["anchors.count=2000", "sampler.batch_size=512", "model.hubs=0"]
    return me.load(shared_run("sphere", round_sphere(), 450, *sizes))


@pytest.fixture(scope="session")
def flat_field():
    return train(me.Euclidean(2), 2)


@pytest.fixture(scope="session")
def flat_model(flat_field, tmp_path_factory):
    path = tmp_path_factory.mktemp("flat") / "model.pt"
    flat_field.save(path)
    return path
