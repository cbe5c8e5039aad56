"""The hubs answer alone where they are enough, with no step where the network takes over."""

import copy
import math
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.fields import EarlyExit, SharedEncoder, chosen_early_exit
from manifold_eikonal.training import Plan
from manifold_eikonal.training.supervision._early_exit import may_exit_early
from tests.examples import QUIET, ROOT, double, planned, relative_l2, train

EXIT = EarlyExit(far=0.8, tight=2e-3, bias=(-1e-4, 3e-4, 1.5e-3))


def _bounds(count, seed):
    generator = torch.Generator().manual_seed(seed)
    upper, gap, slack = torch.rand(3, count, generator=generator)
    upper = 10 ** (2.5 * upper - 2)
    return upper, upper * (1 - 10 ** (-4 * gap)), upper * slack**0.01


def test_the_network_has_no_share_of_far_or_tight_pairs_and_all_of_close_ones():
    upper, lower = double([[0.8, 3, 0.4, 0.4, 0.01], [0.1, 0, 0.3996, 0.39, 0.01]])
    assert EXIT(upper, lower)[1].tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("moving", [0, 1])
def test_the_share_has_no_step_and_no_kink(moving):
    ticks = torch.linspace(0, 1, 20_001, dtype=torch.float64, requires_grad=True)
    upper = 0.5 + 0.4 * ticks if moving == 0 else torch.full_like(ticks, 0.5)
    lower = upper - (0.05 if moving == 0 else 0.003 * ticks)
    share = EXIT(upper, lower)[1]
    slope = torch.autograd.grad(share.sum(), ticks)[0]
    assert (share.min(), share.max()) == (0, 1)
    assert share.diff().abs().max() < 1e-3 and slope.diff().abs().max() < 1e-3 * slope.abs().max()


def test_the_exit_is_chosen_from_the_bounds_errors():
    upper, lower, _ = (part.double() for part in _bounds(20_000, 0))
    noise = torch.randn(len(upper), generator=torch.Generator().manual_seed(0)).double()
    exact = chosen_early_exit(upper, lower, upper * (1 - 4e-4) + 1e-5 * noise, 2e-3)
    assert exact.far == 0.8 and exact.bias == pytest.approx((0, 4e-4, 0), abs=5e-6)
    # The upper bound is no better than the lower one, and then neither is any good.
    assert chosen_early_exit(upper, lower, (upper + lower) / 2, 2e-3).far > 100
    assert chosen_early_exit(upper, lower, upper + 0.01 * noise, 2e-3) is None


def test_few_pairs_reach_the_network_and_none_is_the_worse(peaks_field, peaks_truth, monkeypatch):
    (p, q, true), asked, forward = peaks_truth, [], SharedEncoder.forward
    with monkeypatch.context() as patch:
        patch.setattr(
            SharedEncoder, "forward", lambda *given: asked.append(len(given[1])) or forward(*given)
        )
        found = peaks_field.distance(p, q)
    assert 0 < sum(asked) < len(p) / 3
    assert relative_l2(found, true) < 1.5e-3
    model = peaks_field._model_for(p)
    # With leading axes nothing is skipped.
    assert_close(model.between(model.encode(p[None]), model.encode(q[None]))[0], found)
    assert_close(model.between(model.encode(p), model.encode(q)), found)


def test_the_field_has_no_step_along_a_line(peaks_field):
    q = torch.lerp(
        double([-2.5, -2.0]), double([2.5, 2.9]), torch.linspace(0, 1, 20_000)[:, None].double()
    )
    steps = peaks_field.manifold.immerse(q).diff(dim=0).norm(dim=1)
    assert (peaks_field.distance(q[0], q).diff().abs() / steps).max() < 1.2


@pytest.mark.filterwarnings("ignore:.*poor")
def test_the_upper_bound_stops_the_close_formula_from_straying_over_a_hilltop():
    field = me.load(ROOT / "tests/data/format-5/early-exit.pt")
    p, q = double([[[-0.5, 0.01]], [[0.5, 0.0]]])
    model = copy.copy(field._model_for(p))
    model.close_radius = 1.0
    upper = model.hubs.bounds(model.hubs.locate(p, p.dtype), model.hubs.locate(q, q.dtype))[0]
    with mock.patch.object(model.space.close_pairs, "distance", lambda p, q: 10 + p[:, 0]):
        assert 1 <= model(p, q) / (upper * model.scale) < 1.06


def test_the_upper_bound_spoils_no_close_pair_beside_a_hub(peaks_field):
    model = peaks_field._model_for(p := 0.9 * peaks_field.manifold.sample(5000, seed=0))
    q = p + 0.05 * torch.nn.functional.normalize(p.roll(1, 0), dim=1)
    change = peaks_field.distance(p, q) / model.space.close_pairs.distance(p, q) - 1
    assert change.abs().mean() < 1e-6


@pytest.mark.slow
def test_close_pairs_go_round_a_corner_of_a_map():
    blocked = np.random.default_rng(0).random((16, 16)).repeat(6, 0).repeat(6, 1) < 0.2
    manifold = me.from_occupancy(blocked)
    field = train(manifold, 200, "model.hubs=96", "model.hub_nodes=40000", "anchors.count=1500")
    p, q = manifold.sample(200_000, seed=0).chunk(2)
    model = field._model_for(p)
    close = model.space.close_pairs.separation(p, q) < 0.75 * model.close_radius
    p, q = p[close], q[close].requires_grad_()
    found, true = field.distance(p, q), me.shortest_path(manifold, p, q, 2).length
    joined = true.isfinite()
    assert (true[joined] > 1.1 * (q - p)[joined].norm(dim=1)).sum() > 10
    assert (found / true - 1)[joined].abs().max() < 0.05
    slopes = [torch.autograd.grad(d[joined].sum(), q)[0][joined] for d in (found, true)]
    assert (slopes[0] - slopes[1]).norm(dim=1).quantile(0.9) < 0.1


@pytest.mark.slow
def test_a_road_that_costs_nothing_is_free_to_a_field():
    costs = np.ones((41, 41))
    costs[19:22] = 0
    field = train(me.from_costs(costs), 100, "model.hubs=64", "anchors.count=500")
    assert math.isclose(field.distance([20, 2], [20, 38]), 0, abs_tol=5e-3)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [([], True), (["experiment=accurate"], False), (["model.early_exit=false"], False)],
)
def test_a_long_run_has_no_early_exit(peaks, overrides, expected):
    assert may_exit_early(Plan(peaks, overrides)) is expected


@pytest.mark.slow
def test_short_pairs_go_round_the_tip_of_a_thin_wall():
    speeds = torch.ones(601, 601)
    speeds[300, :481] = 0
    field = me.fit(me.from_speeds(speeds, 1 / 600), [*QUIET, "experiment=quick"])
    found = field.distance([[0.499, 0.799], [0.499, 0.795]], [[0.501, 0.799], [0.501, 0.795]])
    assert found.tolist() == pytest.approx([0.00535, 0.01334], rel=0.01)


@pytest.mark.slow
def test_a_tiny_separate_part_is_never_joined():
    both = me.from_constraint("(x^2+y^2+z^2-1)*((x-1.3)^2+y^2+z^2-0.0004)=0", [[-1.5, 1.5]] * 3)
    found = train(both, 20, "model.hubs=0").distance([[0, 0, 1], [1.28, 0, 0]], [1.32, 0, 0])
    assert found.tolist() == pytest.approx([torch.inf, 0.02 * torch.pi], rel=1e-3)


@pytest.mark.slow
def test_a_round_space_has_no_hubs_and_a_true_gradient():
    sphere = me.Sphere(2)
    field, (p, q) = train(sphere, 600), sphere.sample(4000, seed=0).chunk(2)
    misses = (field.flow(q, p) + me.log(sphere, p, q) / sphere.exact_distance(p, q)[:, None]).norm(
        dim=1
    )
    assert field.metrics["hubs"] == 0 < planned(me.Torus()).settings.model.hubs
    assert misses.median() < 0.003 and misses.quantile(0.99) < 0.03
