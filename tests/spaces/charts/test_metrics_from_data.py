"""Scalar and diagonal metrics, densities, Fisher's metric, and samples by volume."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.datasets import make_moons
from torch import distributions
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal._core import in_chunks
from manifold_eikonal.fields import Coverage, uncovered
from manifold_eikonal.geometry import Request, space_of
from manifold_eikonal.training import Plan
from tests.examples import QUIET, cube, double

BOX = {"x": [-1, 1], "y": [0.5, 3]}


@pytest.mark.parametrize(
    "make",
    [
        lambda: me.from_metric(lambda x: x[:, 1] ** -2, BOX),
        lambda: me.from_metric(lambda x: x[:, [1, 1]] ** -2, BOX),
        lambda: me.from_formula(metric="1/y^2", bounds=BOX),
        lambda: me.from_formula(metric=["1/y^2", "y^-2"], bounds=BOX),
    ],
)
def test_a_factor_or_a_diagonal_is_a_metric(make):
    space, true, x = make(), me.Hyperbolic(2), double([[0, 1], [0.5, 2]])
    # As many points as coordinates, whose diagonals look like one matrix.
    assert_close(space.metric(x), true.metric(x))
    assert_close(space.ricci_scalar(x), double([-2, -2]))
    assert_close(me.shortest_path(space, *x).length, true.exact_distance(*x), rtol=1e-6, atol=0)


def _diagonal(x):
    return 1 + x.square()


def _one_matrix(x):
    return double([[2, 1], [1, 2]])


@pytest.mark.parametrize("metric", [_diagonal, _one_matrix])
def test_the_form_is_found_when_the_first_batch_is_square(metric):
    space, x = me.from_metric(metric, BOX), double([[0, 1], [0.5, 2]])
    assert_close(pickle.loads(pickle.dumps(space)).metric(x), space.metric(x.repeat(2, 1))[:2])


def test_fishers_metric_of_the_normal_and_the_gamma_family():
    box = [[-1, 1], [0.5, 2]]
    normal = me.from_fisher(
        lambda x: distributions.Normal(*x.unbind(-1)), box, extent=[[-2, 2], [0.3, 3]]
    )
    p, q = normal.sample(12, seed=0).chunk(2)
    scale = double([2**-0.5, 1])
    true = 2**0.5 * me.Hyperbolic(2).exact_distance(p * scale, q * scale)
    assert_close(me.shortest_path(normal, p, q).length, true, rtol=1e-6, atol=0)

    box = {"a": [1, 5], "b": [1, 3]}
    gamma = me.from_fisher(lambda x: distributions.Gamma(*x.unbind(-1)), box)
    written = me.from_formula(metric=[["trigamma(a)", "-1/b"], ["-1/b", "a/b^2"]], bounds=box)
    assert_close(gamma.metric(x := gamma.sample(5, seed=0)), written.metric(x))
    curve = me.from_formula(["a", "lgamma(a)", "digamma(a)"], {"a": [1, 5]})
    assert_close(curve.immerse([3]), double([3, math.log(2), 1.5 - 0.5772156649015329]))
    with pytest.raises(me.InputError, match="distributions"):
        me.from_fisher(lambda x: x, box)


@pytest.mark.parametrize("kind", ["conformal", "land"])
def test_a_densitys_metric_is_its_formula_in_any_batch(kind):
    data = double(make_moons(3000, noise=0.05, random_state=0)[0][:2048]) + 1000
    space = me.from_density(data, 0.2, power=1.5, floor=0.1, kind=kind)

    def written(x):
        offsets = data - x[:, None]
        kernels = (-offsets.square().sum(2, keepdim=True) / 0.08).exp()
        if kind == "land":
            return torch.diag_embed(((kernels * offsets.square()).sum(1) + 0.1) ** -1.5)
        usual = (-torch.cdist(data[::2], data[:]).square() / 0.08).exp().sum(1).mean()
        return (kernels.sum(1, keepdim=True) / usual + 0.1) ** -1.5 * torch.eye(2)

    x = space.sample(600, seed=0)
    assert_close(space.metric(x), written(x), rtol=1e-6, atol=0)
    assert_close(space.ricci_scalar(x)[:5], space.ricci_scalar(x[:5]))
    assert_close(pickle.loads(pickle.dumps(space)).metric(x), space.metric(x))


def test_recomputed_chunks_have_every_derivative():
    def function(x):
        return in_chunks(lambda some: (some @ double([[1, 2, 3], [4, 5, 6]]) / 4).sin(), x, 2)

    x = torch.rand(5, 2, dtype=torch.float64, requires_grad=True)
    assert gradcheck(function, x, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(function, x, check_fwd_over_rev=True)


def test_a_density_trains_around_its_data_and_transports_along_its_paths():
    data = double(make_moons(200, noise=0.05, random_state=0)[0])
    space = me.from_density(data)
    assert len(Plan(space).coverage.points) == 200
    p, q = data[:6], data[6:12]
    paths, w = me.shortest_path(space, p, q, 1025), double([[[1, 0]], [[0.3, -2]]])
    assert_close(space.norm(q, paths.transport(w)), space.norm(p, w), rtol=1e-3, atol=0)
    first, last = (paths.points[:, k].diff(dim=1)[:, 0] for k in ([0, 1], [-2, -1]))
    assert torch.cosine_similarity(paths.transport(first), last).min() > math.cos(math.radians(1))
    for wrong in ({"bandwidth": 0}, {"kind": "other"}, {"bounds": [[0, 1], [0, 1]]}):
        with pytest.raises(me.InputError, match=next(iter(wrong))):
            me.from_density(data, **wrong)


def test_a_meshs_volume_is_its_area_in_its_metric():
    slow = me.from_mesh(*cube(), speeds=[0.5] * 8)
    assert_close(slow.volume_element(slow.sample(3, seed=0)), double([4, 4, 4]))


def test_samples_by_volume_follow_the_metric():
    heights = me.Hyperbolic(2).sample(4000, seed=0, measure="volume")[:, 1]
    assert stats.kstest(1 / heights, stats.uniform(1 / 3, 5 / 3).cdf).pvalue > 0.01
    decades = me.from_formula(metric="1/x^2", bounds={"x": [1e-4, 1]})
    both = me.product(decades, me.Sphere(2)).sample(4000, seed=0, measure="volume")
    assert stats.kstest(both[:, 0].log10(), stats.uniform(-4, 4).cdf).pvalue > 0.01
    # In the flat chart of logarithms, the gap between two eigenvalues is a radius.
    matrices = me.SPD(2, "log-euclidean", (1, math.e)).sample(4000, seed=0, measure="volume")
    gaps = torch.linalg.eigvalsh(matrices.view(-1, 2, 2)).log().diff()[:, 0]
    assert stats.kstest(gaps, stats.beta(2, 2).cdf).pvalue > 0.01


@pytest.mark.filterwarnings("ignore:This field is poor")
def test_a_picture_of_a_field_around_data_solves_no_path(monkeypatch):
    data = double([0.7, -0.6]) + 0.1 * torch.rand(40, 2)
    plane = me.from_metric(lambda x: 1 + x[:, 0] ** 2, [[-1, 1]] * 2)
    field = me.fit(plane, [*QUIET, "trainer.max_steps=2", "anchors.count=0"], points=data)
    monkeypatch.setattr(me.DistanceField, "_paths", None)
    ax = me.plots.distance_field(field).axes[0]
    drawn = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    assert len(drawn) > 100 and abs(drawn - [0.75, -0.55]).max() < 0.3
    assert abs(ax.lines[0].get_xydata() - [0.75, -0.55]).max() < 0.05


def _walled(x):
    return 1 + 200 * (-((x[:, 0] / 0.1) ** 2)).exp() * (30 * (0.6 - x[:, 1])).sigmoid()


def _ridged(x):
    return torch.cat([x, (_walled(x)[:, None] - 1) / 100], 1)


@pytest.mark.parametrize(
    ("make", "function"), [(me.from_metric, _walled), (me.from_immersion, _ridged)]
)
def test_anchors_around_data_go_round_a_wall_that_few_pairs_meet(make, function):
    p, q = double([[-0.6, -0.5, 0, 0], [0.6, -0.5, 0, 0]])
    data = torch.cat([p + 0.05 * torch.randn(2000, 4), q[None]])
    solver = Plan(make(function, [[-1, 1]] * 4), points=data).space.solver
    found = solver.solve(p[None], q[None], Request(16, 2e-3, 4, "cheap")).length
    # Straight through the wall it is over 4.
    assert 2.6 < found < 3.2


def test_a_density_does_not_cover_the_void_between_its_data_and_an_outlier():
    data = torch.cat([0.1 * torch.randn(300, 4), torch.full((1, 4), 2.0)]).double()
    space, void = me.from_density(data, 0.2), torch.ones(1, 4).double()
    coverage = Plan(space).coverage
    assert coverage.are_far(void) and not coverage.are_far(data).any()


@pytest.mark.parametrize("holds_data", [True, False])
def test_the_solver_answers_in_the_void_between_data_and_an_outlier(holds_data):
    data = torch.cat([0.3 * torch.randn(200, 4), torch.full((1, 4), 1.2)]).double()

    def slowness(x):
        return 1 / ((-torch.cdist(x, data).square() / 0.08).exp().sum(1) + 0.01)

    space = me.from_density(data, 0.2) if holds_data else me.from_metric(slowness, [[-2, 2]] * 4)
    coverage, void = Coverage(space_of(space), data), double([[1.2, 1.2, 0.3, 0.3]])
    centres, radii, _ = coverage.cover.values()
    assert len(centres) <= len(data) / 8
    # The outlier's ball reaches back to its group, and takes in this point.
    assert not Coverage(space_of(space), centres, radii).are_far(void)
    for each in (coverage, Coverage(space_of(space), **coverage.cover)):
        assert each.are_far(void) and not each.are_far(data).any()


@pytest.mark.slow
def test_a_field_is_right_in_the_voids_that_it_covers():
    centres = double([[-2, 0], [2, 0], [0, 2.5]]).repeat(66, 1)
    data = centres + 0.3 * distributions.StudentT(4.0).sample(centres.shape).clamp(-5, 5)
    field = me.fit(space := me.from_density(data, 0.2, kind="land"), QUIET)
    x = space.sample(4000, seed=0)
    x = x[~uncovered(field, x) & (torch.cdist(x, data).amin(1) > 0.4)]
    p, q = x[:100], x[:100].lerp(x[100:200], 0.1)
    # Trained around the data alone, a field is several times too long there.
    assert (field.distance(p, q) / me.shortest_path(space, p, q).length - 1).abs().max() < 0.05
