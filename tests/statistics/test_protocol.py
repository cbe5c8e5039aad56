"""The estimators as scikit-learn's tools use them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import manifold_eikonal as me
from tests.examples import train


def norm(p, q):
    return torch.linalg.vector_norm(p - q, dim=-1)


def half_plane(p, q):
    return 2 * torch.asinh(norm(p, q) / 2 / (p[..., 1] * q[..., 1]).sqrt())


_SEEDED_BY_ROWS = {
    "check_sample_weight_equivalence_on_dense_data": "as in scikit-learn's own KMeans, a weight "
    "of 2 and a repeated row draw different first centres"
}


# The checks bring data of any width, so the distance is a function and not a field.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "exempt"),
    [
        (me.FrechetMean(norm, n_starts=2), {}),
        (me.GeometricMedian(norm, n_starts=2), {}),
        (me.KMeans(norm, 3, n_init=1), _SEEDED_BY_ROWS),
        (me.TangentPCA(norm), {}),
    ],
    ids=["mean", "median", "k-means", "pca"],
)
def test_scikit_learns_checks(estimator, exempt):
    results = check_estimator(estimator, expected_failed_checks=exempt, on_fail=None)
    assert len(results) > 30
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def test_frames_pipelines_searches_and_pickles(half_plane_field):
    field = half_plane_field
    frame = pd.DataFrame(field.manifold.sample(40, seed=0).numpy(), columns=["x", "y"])
    pipeline = make_pipeline(me.KMeans(field, n_init=1, random_state=0)).set_output(
        transform="pandas"
    )
    search = GridSearchCV(pipeline, {"kmeans__n_clusters": [1, 3]}, cv=2, error_score="raise").fit(
        frame
    )
    assert search.best_params_ == {"kmeans__n_clusters": 3}
    again = pickle.loads(pickle.dumps(search.best_estimator_))
    assert again.transform(frame).equals(search.transform(frame))
    assert (again.predict(frame) == again[0].labels_).all()
    assert (again.predict(frame[["y", "x"]]) == again[0].labels_).all()
    with pytest.raises(me.InputError, match="feature names"):
        again.predict(frame.rename(columns={"y": "z"}))
    pca = GridSearchCV(me.TangentPCA(field), {"n_components": [1, 2]}, cv=2).fit(frame)
    assert pca.best_params_ == {"n_components": 2}
    mean = me.FrechetMean(field).fit(frame)
    assert mean.score(frame) == pytest.approx(-mean.variance_)


def test_a_point_does_not_depend_on_its_batch(half_plane_field):
    x = half_plane_field.manifold.sample(30, seed=0).numpy()
    for distance in (half_plane, half_plane_field):
        for estimator in (
            me.TangentPCA(distance),
            me.KMeans(distance, 2, n_init=1, random_state=0),
        ):
            alone = [estimator.fit(x).transform(x[:1])[0], estimator.transform(x[7:8])[0]]
            assert_allclose(alone, estimator.transform(x)[[0, 7]], rtol=1e-10)


def test_a_mean_may_use_the_extent():
    low, ends = me.Hyperbolic(2, bounds=[[-1, 1], [0.5, 1]]), [[-1, 0.5], [1, 0.5]]
    assert_allclose(me.FrechetMean(low).fit(ends).estimate_, [0, np.sqrt(1.25)], atol=1e-4)
    field = train(low, 100, "anchors.count=200")
    assert_allclose(me.FrechetMean(field, 2).fit(ends).estimate_, [0, np.sqrt(1.25)], atol=2e-3)
    assert_allclose(
        me.KMeans(field, 1, n_init=1).fit(ends).cluster_centers_[0, 1], 1.118, atol=2e-2
    )
    assert_allclose(me.FrechetMean(me.Euclidean(2)).fit([[3, 0], [3, 1]]).estimate_, [3, 0.5])
    assert_allclose(me.FrechetMean(half_plane).fit(ends).estimate_, [0, np.sqrt(1.25)], atol=1e-4)


@pytest.mark.parametrize("empty", [(), [], pd.DataFrame(columns=["x", "y"]), np.empty((0, 2))])
def test_no_rows_give_no_rows(empty):
    plane, X = me.Euclidean(2), [[0, 0], [0, 1], [2, 0]]
    kmeans = me.KMeans(plane, 2, random_state=0).fit(X)
    assert kmeans.transform(empty).shape == (0, 2) and kmeans.predict(empty).shape == (0,)
    assert me.TangentPCA(plane, 1).fit(X).transform(empty).shape == (0, 1)


def test_scores_take_weights():
    line, X, weights = me.Euclidean(1), [[-1], [1]], [1, 3]
    assert me.KMeans(line, 1).fit(X).score([[1], [2]], sample_weight=weights) == pytest.approx(-13)
    mean = me.FrechetMean(line).fit(X)
    assert mean.score([[1], [2]], sample_weight=weights) == pytest.approx(-13 / 4)
