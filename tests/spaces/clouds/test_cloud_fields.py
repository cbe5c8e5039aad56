"""Fields on clouds, and what is built on them."""

import pickle

import numpy as np
import pytest
import torch
from sklearn.utils.estimator_checks import parametrize_with_checks

import manifold_eikonal as me
from scripts.problems.point_sets import in_more_columns, swiss_roll, unrolled
from tests.examples import relative_l2, train, untrained, web

ROLL = swiss_roll(2500, 12, 0.01)


@pytest.fixture(scope="module")
def field():
    return train(me.from_points(ROLL.points[:2300]), 150, "model.hubs=256")


@pytest.mark.slow
def test_a_field_learns_the_roll_and_answers_for_new_points(field, tmp_path):
    (p, q), true = ROLL.points[ROLL.rows.T], torch.from_numpy(ROLL.true)
    assert relative_l2(field.distance(p, q), true) < 8e-3
    assert relative_l2(untrained(field.manifold).distance(p, q), true) > 0.2
    assert field.metrics["halves_disagreement"] == field.manifold.facts["halves_disagreement"]
    field.save(tmp_path / "roll.pt")
    for twin in (me.load(tmp_path / "roll.pt"), pickle.loads(pickle.dumps(field))):
        assert torch.equal(twin.distance(p, q), field.distance(p, q))
        assert torch.equal(twin.distance(p, q, refine=True), field.distance(p, q, refine=True))


@pytest.mark.slow
def test_its_gradient_is_a_unit_vector_along_the_data(field):
    p, q = torch.from_numpy(ROLL.points[2300:]).chunk(2)
    flow = field.flow(p, q)
    assert (flow.norm(dim=1) - 1).abs().median() < 0.03
    gain = field.distance(p, q + 0.2 * flow, refine=True) - field.distance(p, q, refine=True)
    assert gain.median() == pytest.approx(0.2, 0.05)


@pytest.mark.slow
def test_a_field_learns_a_wide_table_with_blank_columns():
    """As images are, whose corners never light up."""
    random, frequencies = np.random.default_rng(0), np.arange(1, 6)
    flat = 1.2 * random.random((1500, 2))
    # Circles in each coordinate bend the square, and stretch it evenly.
    angles = (flat[..., None] * frequencies).reshape(len(flat), -1)
    lit = in_more_columns(np.hstack([np.cos(angles), np.sin(angles)]), 1400, 0, random)
    cloud = me.from_points(np.pad(lit, [(0, 0), (0, 8)]))
    field = train(cloud, 60, "anchors.count=256", "evaluation.pairs=16", "model.hubs=256")
    p, q = cloud.points[:100].chunk(2)
    true = np.linalg.norm(frequencies) * torch.from_numpy(flat[:50] - flat[50:100]).norm(dim=1)
    assert relative_l2(field.distance(p, q), true) < 0.02
    assert relative_l2(untrained(cloud).distance(p, q), true) > 0.2


@pytest.mark.slow
def test_isomap_unrolls_it_from_landmarks(field):
    random = np.random.default_rng(0)
    flat = unrolled(1.5 * np.pi * (1 + 2 * random.random(2500)), 21 * random.random(2500))
    isomap = me.Isomap(field, n_landmarks=200).fit(ROLL.points[:2300])
    found = np.concatenate([isomap.embedding_, isomap.transform(ROLL.points[2300:])])
    left, _, right = np.linalg.svd(
        (found := found - found.mean(0)).T @ (flat := flat - flat.mean(0))
    )
    assert np.linalg.norm(found @ left @ right - flat) < 0.02 * np.linalg.norm(flat)
    assert isomap.stress_ < 0.01
    mean = me.FrechetMean(field).fit(ROLL.points[::5]).estimate_
    assert np.linalg.norm(isomap.transform(mean[None]) - isomap.embedding_[::5].mean(0)) < 1.5


@pytest.mark.slow
def test_pictures_of_a_cloud(field):
    cloud, x = field.manifold, ROLL.points[:300]
    figures = [
        me.plots.distance_field(field),
        me.plots.distance_map(me.distance_map(cloud, [0, 1])),
        me.plots.paths(cloud, field.geodesic(x[:2], x[2:4])),
        me.plots.clusters(cloud, x, me.KMeans(field, 3, n_init=1, random_state=0).fit(x)),
    ]
    assert all(len(figure.axes[0].collections[0].get_offsets()) > 2000 for figure in figures)


@pytest.mark.slow
def test_on_chords_a_mean_is_found_past_the_forks():
    cloud = web()
    field, x = train(cloud, 100), cloud.points
    true = torch.stack([me.distance_map(cloud, row).distance for row in range(len(x))])
    assert relative_l2(field.cdist(x), true) < 0.01
    found = me.KMeans(field, 1, init=x[true.sum(1).argmax(), None]).fit(x)
    assert found.inertia_ < 1.1 * true.square().sum(1).min()


class FlatDistance:
    def __call__(self, p, q):
        return (p - q).norm(dim=-1)

    def __repr__(self):
        # It is part of each check's name, which must be the same in every worker.
        return "flat"


@parametrize_with_checks([me.Isomap(FlatDistance(), 1)])
def test_isomap_is_an_estimator(estimator, check):
    check(estimator)
