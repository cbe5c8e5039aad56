"""Tight bounds, and the pairs that they send to the solver."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.cli._main import main


def test_tight_bounds_are_narrower_and_mostly_hold(peaks_field, peaks_truth):
    p, q, true = peaks_truth
    (low, high), (lower, upper) = peaks_field.bounds(p, q), peaks_field.bounds(p, q, tight=True)
    assert ((lower <= true) & (true <= upper)).double().mean() > 0.97
    assert (upper - lower).median() < (high - low).median() / 2


def test_a_tolerance_mends_the_bad_pairs_and_leaves_the_rest(peaks_field, peaks_truth):
    p, q, true = (part[:1000] for part in peaks_truth)
    plain, checked = peaks_field.distance(p, q), peaks_field.distance(p, q, tolerance=1e-2)
    before, after = ((found / true - 1).abs() for found in (plain, checked))
    assert after.max() < before.max() / 2 and (after > 1e-2).sum() <= 2
    assert (plain != checked).double().mean() < 0.15


@pytest.mark.parametrize("name", ["peaks_field", "half_plane_field"])
def test_with_a_tolerance_of_zero_every_query_is_the_solvers(name, request):
    field = request.getfixturevalue(name)
    x = field.manifold.sample(7, seed=0)
    true = field.distance(x[:, None], x, refine=True)
    close = {"rtol": 1e-5, "atol": 0}
    assert not torch.allclose(field.cdist(x), true, **close)
    assert_close(field.cdist(x, tolerance=0), true, **close)
    assert_close(field.cdist(x[:2], x, tolerance=0), true[:2], **close)
    assert_close(field.kneighbors(x, 2, tolerance=0)[0], true.sort()[0][:, 1:3], **close)
    graph = field.kneighbors_graph(x, 6, tolerance=0)
    assert_close(torch.from_numpy(graph.toarray()), true, **close)
    radius = 1.001 * float(true.median())
    graph = field.radius_neighbors_graph(x, radius, tolerance=0)
    assert_close(torch.from_numpy(graph.toarray()), true * (true <= radius), **close)


def test_a_solved_pair_keeps_its_gradient(half_plane_field):
    p, q = half_plane_field.manifold.sample(8, seed=0).requires_grad_().chunk(2)
    found = half_plane_field.distance(p, q, tolerance=0)
    true = half_plane_field.manifold.exact_distance(p, q)
    assert_close(*(torch.autograd.grad(d.sum(), q)[0] for d in (found, true)), rtol=0, atol=1e-3)


@pytest.mark.parametrize("tolerance", [-1, float("nan"), "1%", True])
def test_a_bad_tolerance_is_named(flat_field, tolerance):
    with pytest.raises(me.InputError, match="tolerance is a relative error"):
        flat_field.distance([0, 0], [1, 1], tolerance=tolerance)


def test_the_commands_take_a_tolerance(half_plane_field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    half_plane_field.save("model.pt")
    (tmp_path / "pairs.csv").write_text("-1,1,1,1\n")
    (tmp_path / "points.csv").write_text("-1,1\n1,1\n")
    true = np.arccosh(3)
    assert half_plane_field.distance([-1, 1], [1, 1]) != pytest.approx(true, rel=1e-5)
    for words in ("distance pairs.csv", "matrix points.csv", "neighbors points.csv -k 1"):
        command, *rest = words.split()
        main([command, "model.pt", *rest, "--tolerance", "0", "-o", "out.csv"])
        last = np.loadtxt("out.csv", delimiter=",", skiprows=1)
        assert last.max() == pytest.approx(true, rel=1e-5)


def test_a_refined_gradient_is_far_better_than_the_fields_own(half_plane_field):
    plane = half_plane_field.manifold
    p, q = plane.sample(400, seed=0).chunk(2)
    lengths = half_plane_field.distance(p, q.requires_grad_(), True), plane.exact_distance(p, q)
    found, true = (torch.autograd.grad(length.sum(), q)[0] for length in lengths)
    assert ((found - true).norm(dim=1) / true.norm(dim=1)).max() < 1e-3
