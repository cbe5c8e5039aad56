import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.cluster import DBSCAN, HDBSCAN
from sklearn.metrics import adjusted_rand_score

import manifold_eikonal as me
from tests.examples import EVERY_KIND, train, untrained

BLOBS = np.random.default_rng(0).normal(np.repeat([[-2, -2], [0, 2], [2, -1]], 150, 0), 0.2)


@pytest.fixture(scope="module")
def field():
    return untrained(me.from_formula(["x", "y"], {"x": [-3, 3], "y": [-3, 3]}))


def test_a_radius_graph_holds_the_dense_matrixs_small_entries(field):
    X = np.concatenate([BLOBS, BLOBS[:1]])
    dense, graph = field.cdist(X).numpy(), field.radius_neighbors_graph(X, 0.3)
    assert graph.nnz == (dense <= 0.3).sum()
    assert_allclose(graph.toarray(), dense * (dense <= 0.3), atol=1e-9)
    labels = [DBSCAN(0.3, metric="precomputed").fit_predict(m) for m in (graph, dense)]
    assert labels[0].tolist() == labels[1].tolist() and labels[0].max() == 2
    assert field.radius_neighbors_graph(X, 0.3, X[:4]).nnz == (dense[:4] <= 0.3).sum()


def test_hdbscan_on_a_symmetric_graph(field):
    graph = field.kneighbors_graph(BLOBS, 20, symmetric=True)
    assert (graph != graph.T).nnz == 0
    cluster = HDBSCAN(15, metric="precomputed", copy=True).fit_predict
    labels = cluster(graph)
    assert labels.max() == 2
    assert adjusted_rand_score(labels, cluster(field.cdist(BLOBS).numpy())) == 1


def test_neighbours_on_a_directed_space_are_the_matrixs():
    field = train(EVERY_KIND["finsler"](), 30, "model.hubs=0", "anchors.count=64")
    x = field.manifold.sample(1500, seed=0).float()
    true = field.cdist(x).fill_diagonal_(torch.inf).topk(4, largest=False)[0]
    assert not torch.allclose(field.distance(x[0], x), field.distance(x, x[0]), rtol=1e-2)
    assert ((field.kneighbors(x, 4)[0] - true).abs() > 1e-4 * true).double().mean() <= 1e-3
