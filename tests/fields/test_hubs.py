"""Hubs, close pairs, bounds, neighbours, and training around data."""

import copy
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.cluster import DBSCAN
from sklearn.neighbors import NearestNeighbors
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal._core import references_only
from manifold_eikonal.cli._main import main
from manifold_eikonal.fields import needs_float32
from manifold_eikonal.fields.hubs._search import Search, all_bounds, pair_bounds
from tests.examples import QUIET, relative_l2, train


def test_hubs_mend_the_network(peaks_field, peaks_truth):
    p, q, true = peaks_truth
    alone = copy.deepcopy(peaks_field._model_for(p))
    alone.hubs = None
    assert relative_l2(peaks_field.distance(p, q), true) < relative_l2(alone(p, q), true) / 3


def test_with_hubs_every_way_of_asking_agrees(peaks_field):
    x = peaks_field.manifold.sample(60, seed=0)
    matrix = peaks_field.distance(x[:, None], x)
    assert_close(matrix, matrix.T)
    assert (matrix.diagonal() == 0).all()
    assert_close(peaks_field.cdist(x), matrix)
    for single in (
        peaks_field.cdist(x.float()),
        peaks_field.distance(x.float()[:, None], x.float()),
    ):
        assert_close(single.double(), matrix, rtol=1e-4, atol=1e-5)


@settings(max_examples=10)
@given(st.integers(1, 70), st.sampled_from([2, 3, 4, 8]), st.integers(0, 99))
def test_compiled_and_eager_searches_find_the_tightest_hubs(hubs, corners, seed):
    torch.manual_seed(seed)
    table = torch.randint(-99, 99, (30, hubs), dtype=torch.int16)
    nodes, weights = torch.randint(30, (9, 2, corners)), torch.rand(9, 2, corners).softmax(-1)
    a, b = ((table[nodes] + 100) * weights[..., None]).sum(-2).unbind(1)
    true = torch.stack([(a + b).amin(1), (a - b).abs().amax(1)], 1)
    for forms in (nullcontext, references_only):
        with forms():
            lists = zip(nodes.unbind(1), weights.unbind(1), strict=True)
            every = torch.stack(
                [x.diagonal() for x in all_bounds(table, *lists, Search(100), False)], 1
            )
            singles = (
                pair_bounds(table, nodes, x, Search(100)) for x in (weights, weights.double())
            )
            for found in (every, *singles):
                assert_close(found.float(), true, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("step", "error"), [(1e-6, 1e-7), (1e-3, 1e-6), (0.05, 1e-4)])
def test_close_pairs_are_right_by_construction(peaks_field, step, error):
    p = 0.9 * peaks_field.manifold.sample(100, seed=0)
    q = p + step * torch.nn.functional.normalize(p.roll(1, 0), dim=1)
    true = me.shortest_path(peaks_field.manifold, p, q, 2).length
    assert (peaks_field.distance(p, q) / true - 1).abs().mean() < error


def test_bounds_hold_the_truth_and_are_tight(peaks_field, peaks_truth):
    p, q, true = peaks_truth
    lower, upper = peaks_field.bounds(p, q)
    assert ((lower <= true) & (true <= upper)).double().mean() > 0.99
    assert ((upper - lower) / true).median() < 0.1
    assert peaks_field.metrics["bands"][0]["mean"] < peaks_field.metrics["p99_relative_error"] / 10


@pytest.mark.parametrize("name", ["peaks_field", "half_plane_field"])
def test_neighbours_are_the_smallest_of_cdist(name, request):
    field = request.getfixturevalue(name)
    x, queries = field.manifold.sample(720, seed=0).float().split([700, 20])
    matrix = field.cdist(x).fill_diagonal_(torch.inf)
    for full, asked in ((matrix, None), (field.cdist(queries, x), queries)):
        distances, indices = field.kneighbors(x, 4, asked)
        assert_close(distances, full.topk(4, largest=False)[0], rtol=1e-4, atol=1e-6)
        assert_close(distances, full.gather(1, indices), rtol=1e-4, atol=1e-6)


def test_the_neighbour_graph_and_command(flat_field, flat_model, tmp_path, capsys):
    x = [[0, 0], [0, 0], [0, 1], [3, 0], [3, 0.5]]
    graph = flat_field.kneighbors_graph(x, 2)
    assert DBSCAN(1.1, min_samples=2, metric="precomputed").fit_predict(graph).tolist() == [
        0,
        0,
        0,
        1,
        1,
    ]
    found = NearestNeighbors(n_neighbors=1, metric="precomputed").fit(graph).kneighbors()[0]
    np.testing.assert_allclose(found[:, 0], [0, 0, 1, 0.5, 0.5])
    (tmp_path / "x.csv").write_text("name,x,y\na,0,0\n=b,0,1\nc,0,3\n")
    main(["neighbors", str(flat_model), str(tmp_path / "x.csv"), "-k", "1"])
    assert capsys.readouterr().out.splitlines()[-1] == "2,1,1,2.0,c,'=b"
    with pytest.raises(me.InputError, match="only 4 neighbours"):
        flat_field.kneighbors(x, 5)


@pytest.mark.slow
def test_a_field_around_data_is_better_there_and_solves_elsewhere(tmp_path):
    space = me.Hyperbolic(6)
    low, high = space.bounds.T
    data, p, q = (low + 0.25 * (space.sample(600, seed=0) - low)).split([400, 100, 100])
    sizes = [*QUIET, "trainer.max_steps=120", "sampler.batch_size=128", "evaluation.pairs=200"]
    np.save(tmp_path / "data.npy", data)
    me.fit(space, [*sizes, f"points={tmp_path}/data.npy"], tmp_path / "run")
    field = me.load(tmp_path / "run")
    everywhere = train(space, 120, *sizes)
    near, whole = (
        relative_l2(f.distance(p, q), space.exact_distance(p, q)) for f in (field, everywhere)
    )
    assert near < whole / 2
    assert 0.5 < field.metrics["relative_l2"] / near < 2
    assert relative_l2(field.distance(p[:4], high), space.exact_distance(p[:4], high)) < 1e-3


@pytest.mark.slow
def test_directions_are_true(peaks_field, peaks_truth):
    p, q, true = (part[::25] for part in peaks_truth)
    miss = peaks_field.manifold.norm(p, peaks_field.log(p, q) - peaks_field.log(p, q, refine=True))
    assert (miss / true).median() < 0.02
    assert (peaks_field.geodesic(p, q, refine=False).length / true - 1).abs().median() < 4e-4


def test_a_table_of_very_many_hubs_gets_its_precision():
    # Past 2^24 entries, torch's quantile refuses.
    assert not needs_float32(torch.ones(1, 1).expand(4096, 6000), scale=1.0)


def test_gradients_follow_the_true_paths_and_every_query_agrees(peaks_field):
    space = peaks_field.manifold
    p, q = space.sample(400, seed=7).chunk(2)
    p.requires_grad_()

    def gradient(distances):
        return torch.autograd.grad(distances.sum(), p)[0]

    true, found = (
        gradient(me.shortest_path(space, p, q, 2).length),
        gradient(peaks_field.distance(p, q)),
    )
    misses = (space.inverse_metric(p) @ (found - true)[..., None])[..., 0]
    sizes = space.norm(p, misses).detach()
    assert sizes.median() < 0.01 and sizes.quantile(0.9) < 0.04
    for other in (peaks_field.cdist(p, q).diagonal(), peaks_field.module()(p, q)):
        assert_close(gradient(other), found, rtol=1e-3, atol=1e-3)
    lowered = (space.metric(p) @ peaks_field.flow(q, p.detach())[..., None])[..., 0]
    assert_close(lowered, found, rtol=1e-3, atol=1e-3)
