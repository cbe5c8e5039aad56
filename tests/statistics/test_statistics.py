import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.decomposition import PCA

import manifold_eikonal as me

LINE = me.Euclidean(1, [[0, 11]])


def _norm(p, q):
    return (p - q).square().sum(-1).sqrt()


@settings(max_examples=10)
@given(st.integers(1, 20), st.integers(0, 99), st.sampled_from([me.Euclidean(3), _norm]))
def test_flat_mean_is_the_weighted_average(count, seed, distance):
    x, weights = me.Euclidean(3).sample(count, seed).numpy(), np.arange(1, count + 1)
    mean = me.FrechetMean(distance).fit(x, sample_weight=weights)
    assert_allclose(mean.estimate_, np.average(x, 0, weights), atol=1e-6)
    assert mean.variance_ == pytest.approx(
        np.average(((x - mean.estimate_) ** 2).sum(1), 0, weights)
    )


def test_field_closed_form_and_log_exp_means_agree(half_plane_field):
    plane = half_plane_field.manifold
    x = plane.sample(60, seed=0)
    exact, learned = me.FrechetMean(plane).fit(x), me.FrechetMean(half_plane_field).fit(x)
    assert_allclose(me.baselines.log_exp_mean(plane, x), exact.estimate_, atol=1e-3)
    assert_allclose(learned.estimates_, np.tile(exact.estimate_, (16, 1)), atol=5e-3)
    assert learned.trajectories_.shape == (16, learned.n_iter_ + 1, 2)


def test_median_of_a_triangle_and_on_a_data_point(flat_field):
    fermat = me.GeometricMedian(flat_field).fit([[-1, 0], [1, 0], [0, 2]])
    assert_allclose(fermat.estimate_, [0, 1 / math.sqrt(3)], atol=1e-4)
    heavy = me.GeometricMedian(flat_field).fit([[0, 0], [1, 0], [0, 2]], sample_weight=[1, 5, 1])
    assert heavy.estimate_.tolist() == [1, 0]


@pytest.mark.slow
def test_mean_across_a_seam(sphere_field):
    mean = me.FrechetMean(sphere_field).fit([[1.5, 0.2], [1.5, math.tau - 0.2]])
    assert math.cos(mean.estimate_[1]) > 0.999


def test_unconverged_estimators_warn():
    x = me.Hyperbolic(2).sample(50, seed=0)
    with pytest.warns(me.AccuracyWarning, match="max_iter"):
        me.GeometricMedian(me.Hyperbolic(2), max_iter=1).fit(x)
    with pytest.warns(me.AccuracyWarning, match="max_iter"):
        me.KMeans(me.Hyperbolic(2), 3, max_iter=1, random_state=0).fit(x)


def test_kmeans_keeps_the_order_of_init_and_refills_empty_clusters():
    x = [[0], [1], [10], [11]]
    kmeans = me.KMeans(LINE, 2, init=[[11], [0]]).fit(x)
    assert_allclose(kmeans.cluster_centers_, [[10.5], [0.5]])
    assert (kmeans.inertia_, kmeans.predict([[2], [9]]).tolist()) == (pytest.approx(1), [1, 0])
    assert len(set(me.KMeans(LINE, 3, init=[[0], [0], [0]]).fit(x).labels_)) == 3


def test_kmeans_with_repeated_or_too_few_points(flat_field):
    with pytest.warns(me.AccuracyWarning, match="distinct"):
        repeated = me.KMeans(flat_field, 3, random_state=0).fit([[1, 1]] * 4 + [[0, 2]])
    assert repeated.inertia_ == 0
    assert np.isfinite(repeated.cluster_centers_).all()
    with pytest.raises(me.InputError, match="only 2 points"):
        me.KMeans(flat_field, 3).fit([[0, 0], [1, 1]])


def test_geodesic_kmeans_beats_the_euclidean_baselines(peaks_field):
    peaks, x = peaks_field.manifold, peaks_field.manifold.sample(300, seed=0)
    kmeans = me.KMeans(peaks_field, 4, n_init=2, random_state=0).fit(x)
    assert kmeans.inertia_ == pytest.approx(
        float(peaks_field.cdist(x, kmeans.cluster_centers_).amin(1).square().sum())
    )
    assert np.array_equal(clone(kmeans).fit_predict(x), kmeans.predict(x))
    for baseline in (me.baselines.chart_kmeans, me.baselines.ambient_kmeans):
        centres = baseline(peaks, x, 4, random_state=0).cluster_centers_[:, :2]
        assert kmeans.inertia_ < peaks_field.cdist(x, centres).amin(1).square().sum()


@pytest.mark.slow
def test_cdist_feeds_precomputed_metrics(sphere_field):
    x = [[1.5, 0.05], [1.5, 6.25], [1.5, 3.1], [1.5, 3.2]]
    labels = DBSCAN(0.3, min_samples=2, metric="precomputed").fit_predict(sphere_field.cdist(x))
    assert labels.tolist() == [0, 0, 1, 1]


def test_flat_tangent_pca_is_pca(flat_field):
    x = flat_field.manifold.sample(50, seed=0).numpy() @ [[0.5, 0.3], [0, 0.2]]
    assert_allclose(
        me.TangentPCA(flat_field, 2).fit_transform(x), PCA(2).fit_transform(x), atol=1e-5
    )


def test_tangent_pca_is_orthonormal_in_the_metric_and_invertible():
    space = me.Hyperbolic(3)
    x = space.sample(40, seed=0)
    pca = me.TangentPCA(space).fit(x)
    assert_allclose(
        pca.components_ @ space.metric(pca.mean_).numpy() @ pca.components_.T,
        np.eye(3),
        atol=1e-9,
    )
    scores = pca.transform(x)
    assert_allclose(torch.tensor(scores).norm(dim=1), space.exact_distance(pca.mean_, x))
    assert_allclose(pca.inverse_transform(scores), x, atol=1e-6)


@pytest.mark.parametrize(
    ("x", "weights", "message"),
    [
        ([], None, "at least one point"),
        ([[1], [2]], [1, -1], "not negative"),
        ([[12]], None, "outside"),
    ],
)
def test_bad_data_is_named(x, weights, message):
    with pytest.raises(me.InputError, match=message):
        me.FrechetMean(LINE).fit(x, sample_weight=weights)


def test_random_starts_find_two_clear_clusters():
    X = [[-2.5], [-2], [2], [3]]
    kmeans = me.KMeans(me.Euclidean(1), 2, init="random", random_state=0).fit(X)
    assert sorted(kmeans.cluster_centers_[:, 0]) == pytest.approx([-2.25, 2.5])


def test_statistics_by_the_solver_alone():
    written = me.from_formula(metric="1/y^2", bounds={"x": [-1, 1], "y": [0.5, 3]})
    x = me.Hyperbolic(2).sample(40, seed=0) * 0.8 + torch.tensor([0, 0.2])
    for estimator, result in (
        (me.FrechetMean, "estimate_"),
        (me.GeometricMedian, "estimate_"),
        (me.TangentPCA, "explained_variance_"),
        (lambda space: me.KMeans(space, 2, init=x[:2]), "cluster_centers_"),
    ):
        found, true = (
            getattr(estimator(own).fit(x), result) for own in (written, me.Hyperbolic(2))
        )
        assert abs(found - true).max() < 3e-3


def test_regression_follows_a_noisy_curve_to_its_ends():
    sphere, t = me.Sphere(2), torch.linspace(0, 6, 300).double()
    curve = sphere.project(torch.stack([t.cos(), t.sin(), (2 * t).sin() / 2], 1))
    noisy = sphere.project(
        curve + 0.1 * torch.randn(300, 3, generator=torch.Generator().manual_seed(0))
    )
    fitted = me.FrechetRegression(sphere).fit(t, noisy)
    misses = sphere.exact_distance(fitted.predict(t[::13]), curve[::13])
    assert misses.mean() < 0.04 and misses.max() < 0.1
    assert 0.98 < pickle.loads(pickle.dumps(fitted)).score(t[::5], noisy[::5]) < 1
    # A local linear fit has no bias on a geodesic, even beyond the data.
    arc = torch.stack([(t / 6).cos(), (t / 6).sin(), 0 * t], 1)
    beyond = me.FrechetRegression(sphere, 1.0).fit(t, arc).predict([6.6])
    assert abs(beyond - [np.cos(1.1), np.sin(1.1), 0]).max() < 1e-5
