"""Every faster form of a kernel gives what its plain torch reference does."""

import functools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal._core import KERNELS, Kernel, references_only
from manifold_eikonal._core._kernels import Fused
from manifold_eikonal.fields import EarlyExit
from manifold_eikonal.fields.hubs._search import Search
from manifold_eikonal.fields.network import _layers
from tests.examples import dome


def _bounds():
    upper, gap, slack = torch.rand(3, 300)
    upper = 10 ** (2.5 * upper - 2)
    return upper, upper * (1 - 10 ** (-4 * gap)), upper * slack**0.01


def _gate():
    learned = 10 ** (3 * torch.rand(1000) - 2.5)
    lengths = learned * (
        1 + torch.tensor([[0], [0.1], [-0.1], [-0.3]]) * (torch.rand(4, 1000) - 0.1)
    )
    return *lengths, *(0.3 * torch.randn(shape) for shape in [(16, 5), (16,), (4, 16), (4,)])


def _table():
    hubs, corners = 2 * int(torch.randint(1, 35, ())), int(torch.randint(2, 10, ()))
    table = torch.rand(30, hubs) * 99
    nodes, weights = torch.randint(30, (9, 2, corners)), torch.rand(9, 2, corners).softmax(-1)
    return table, nodes, weights, Search(100.0, directed=bool(torch.randint(2, ())))


def _lists():
    table, nodes, weights, search = _table()
    return table, *zip(nodes.unbind(1), weights.unbind(1), strict=True), search, False


def _places():
    shape, wraps = torch.randint(3, 9, (2,)).tolist(), (torch.rand(2) < 0.5).tolist()
    # Inside, as beyond a side the forms give the same sum with other weights.
    places = 0.5 + torch.rand(50, 2).double() * (torch.tensor(shape) - 2.001)
    return places, shape, wraps, torch.float64


def _definite(*shape):
    root = torch.randn(*shape, shape[-1]).double()
    return root @ root.mT + torch.eye(shape[-1])


def _system():
    diagonal, upper = _definite(7, 3, 5) + 5 * torch.eye(5), 0.3 * torch.randn(6, 3, 5, 5).double()
    return *(x.permute(2, 3, 0, 1) for x in (diagonal, upper)), torch.randn(5, 1, 7, 3).double()


@functools.cache
def _sheet():
    return me.from_points(dome(400))._space.points._cloud.support


def _patches():
    sheet = _sheet()
    patches, places = (
        [*map(torch.from_numpy, sheet.patches)],
        torch.randint(len(sheet.nodes), (20,)),
    )
    return patches[0][places] + 0.1 * torch.randn(20, 3), places, *patches


ARGUMENTS = {
    "all_best_hubs": lambda: (*torch.rand(2, 9, 40), Search(0, bool(torch.randint(2, ())))),
    "all_bounds": _lists,
    "best_hubs": _table,
    "dense": lambda: (torch.randn(1100, 64), torch.randn(64, 64) / 8, torch.randn(64), True),
    "exact_rows": lambda: [part[:, 0] if part.ndim == 3 else part for part in _table()[:3]],
    "extremes": lambda: (*torch.rand(2, 9, 40), Search(0, bool(torch.randint(2, ())))),
    "foot_on_patches": _patches,
    "gated": _gate,
    "hubs_alone": lambda: (*_bounds(), EarlyExit(0.8, 2e-3, (-1e-4, 3e-4, 1.5e-3))),
    "newton_moves": _system,
    "pair_bounds": _table,
    "spline_weights": _places,
    "steering": lambda: (torch.rand(9, 3, 40), torch.rand(1, 5, 3, 40), torch.rand(9, 5)),
    "table_rows": lambda: _table()[:3],
}


def _on(device, value):
    if type(value) is tuple:
        return tuple(_on(device, part) for part in value)
    return value.to(device) if isinstance(value, torch.Tensor) else value


@pytest.mark.parametrize("name", sorted(KERNELS))
@settings(max_examples=6)
@given(seed=st.integers(0, 999))
def test_each_form_is_its_reference(name, device, seed):
    torch.manual_seed(seed)
    kernel, arguments = KERNELS[name], tuple(ARGUMENTS[name]())
    with references_only():
        expected = kernel(*_on(device, arguments))
    forms = [form for form in kernel.forms if form.device in ("cpu", device.type)]
    assert kernel.forms
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_layers, "_CAN_FUSE", True)
        for form in forms:
            own = _on(form.device, arguments)
            # A fused form waits for large inputs.
            assert form.takes(own) or isinstance(form.function, Fused)
            found = form.function(*own)
            assert_close(found, expected, rtol=1e-4, atol=1e-4, check_device=False)


def test_a_form_gets_only_what_it_takes(monkeypatch):
    monkeypatch.setattr("manifold_eikonal._core._kernels.KERNELS", {})
    kernel = Kernel(lambda x: "reference")
    kernel.form("cpu", torch.float32, suits=lambda x: len(x) > 1)(lambda x: "form")
    x = torch.ones(2)
    assert kernel(x) == "form"
    for other in (x.double(), x[:1], x.to("meta"), x.clone().requires_grad_()):
        assert kernel(other) == "reference"
    with references_only():
        assert kernel(x) == "reference"


LARGE = {
    "extremes": lambda n, hubs: (*torch.rand(2, n // 32, hubs), Search(0.0)),
    "all_best_hubs": lambda n, hubs: (*torch.rand(2, n // 32, hubs), Search(0.0, directed=True)),
    "best_hubs": lambda n, hubs: (
        torch.randint(-999, 999, (50, hubs), dtype=torch.int16),
        torch.randint(50, (n, 2, 9)),
        torch.rand(n, 2, 9),
        Search(999.0),
    ),
    "steering": lambda n, hubs: (
        torch.rand(n // 32, 3, hubs),
        torch.rand(1, n // 32, 3, hubs),
        torch.rand(n // 32, n // 32),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_what_a_gpu_fuses_compiles_whole_and_stores_no_pairs_by_hubs(name):
    assert sorted(LARGE) == sorted(
        k for k, own in KERNELS.items() if any(isinstance(f.function, Fused) for f in own.forms)
    )
    reference, pairs, hubs = KERNELS[name].reference, 2048, 200
    compiled = Fused(reference).compiled()
    compiled(*LARGE[name](pairs // 2, hubs + 56))
    arguments = LARGE[name](pairs, hubs)

    def largest_array(function):
        with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
            found = function(*arguments)
        return found, max(event.nbytes() for event in profile.profiler.kineto_results.events())

    with references_only(), torch.compiler.set_stance("fail_on_recompile"):
        (found, size), (expected, eager_size) = map(largest_array, (compiled, reference))
    assert_close(found, expected, rtol=1e-3, atol=1e-3)
    assert size < pairs * hubs < eager_size


def test_a_kernel_that_cannot_be_compiled_runs_as_it_is(caplog):
    def branching(x):
        return x if x.sum() > 0 else -x

    assert [float(Fused(branching)(torch.tensor(x))) for x in (1.0, -2.0)] == [1, 2]
    assert "cannot be compiled" in caplog.text
