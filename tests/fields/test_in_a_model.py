"""A field inside a user's own model: autocast, compiling, exports and forks."""

import multiprocessing
import threading

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal._core import kept
from manifold_eikonal.cli._export import export_field


@pytest.fixture
def pairs(peaks):
    return peaks.sample(4000, seed=0).float().chunk(2)


def test_a_module_under_autocast_and_with_learned_weights(peaks_field, pairs):
    module = peaks_field.module()
    with torch.autocast("cpu", torch.bfloat16):
        found = module(*pairs)
    assert_close(found, module(*pairs))
    module.requires_grad_()
    slopes = torch.func.grad(lambda p: module(p, pairs[1]).sum())(pairs[0])
    assert 0.9 < slopes.norm(dim=1).median() < 3


@pytest.mark.slow
def test_compiling_changes_no_distance(peaks_field, pairs):
    true = peaks_field.distance(*pairs)
    doubled = torch.compile(lambda p, q: 2 * peaks_field.distance(p, q), backend="aot_eager")
    assert_close(doubled(*pairs), 2 * true)
    whole = torch.compile(peaks_field.module(), fullgraph=True, backend="aot_eager")
    assert_close(whole(*pairs), true, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_an_export_takes_any_number_of_pairs(peaks_field, pairs, tmp_path):
    export_field(tmp_path / "field.pt2", peaks_field)
    found = torch.export.load(tmp_path / "field.pt2").module()(*pairs)
    assert_close(found, peaks_field.distance(*pairs), rtol=1e-3, atol=1e-4)


def test_a_matrix_that_cannot_fit_is_refused(flat_field):
    with pytest.raises(me.InputError, match="kneighbors"):
        flat_field.cdist(torch.zeros(1, 2).expand(3_000_000, 2))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_builds_what_another_thread_was_building():
    store, started, may_end = {}, threading.Event(), threading.Event()
    builder = threading.Thread(
        target=kept, args=(store, 0, lambda: (started.set(), may_end.wait()))
    )
    builder.start()
    started.wait()
    child = multiprocessing.get_context("fork").Process(
        target=kept, args=(store, 0, int), daemon=True
    )
    child.start()
    may_end.set()
    child.join(20)
    assert child.exitcode == 0


@pytest.mark.parametrize("name", ["peaks_field", "half_plane_field"])
def test_neighbours_are_those_of_the_whole_matrix(request, name):
    field = request.getfixturevalue(name)
    x = field.manifold.sample(1200, seed=0)
    matrix = field.cdist(x)
    nearest = matrix.clone().fill_diagonal_(torch.inf).topk(5, largest=False)[0]
    assert_close(field.kneighbors(x, 5)[0], nearest, rtol=1e-4, atol=0)
    assert field.radius_neighbors_graph(x, 0.2).nnz == (matrix <= 0.2).sum()
