"""Subdomains, level sets, spheres and rotations, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import manifold_eikonal as me
from scripts.problems import whole_manifolds as problems
from tests.examples import by_solver, double, relative_l2, train, untrained

BOX = [[-2, 2]] * 3


@pytest.fixture(scope="module")
def torus():
    return problems.implicit_torus()


def _pairs(manifold, count):
    return manifold.sample(2 * count, seed=1).chunk(2)


def _assert_solves(manifold, p, q, true, tolerance=2e-6):
    assert_close(me.shortest_path(manifold, p, q).length, true, rtol=tolerance, atol=0)


def _unit_length(x):
    return x.square().sum(-1) - 1


def test_the_poincare_disc():
    disc = problems.poincare_disc()
    p, q = _pairs(disc, 12)
    _assert_solves(disc, p, q, problems.disc_distance(p, q))
    assert float(disc.ricci_scalar([0.3, 0.9])) == pytest.approx(-2)
    for outside in ([0.85, 0.85], [1, 0]):
        with pytest.raises(me.InputError, match="inside is not positive"):
            me.shortest_path(disc, outside, [0, 0])
    for dtype in (torch.float32, torch.float64):
        x = disc.project(torch.tensor([0.9, 0.9], dtype=dtype))
        assert 1 - 1e-4 < x.norm() < 1 and disc.metric(x).isfinite().all()


@pytest.mark.slow
def test_a_map_of_the_disc_is_right_inside_and_empty_outside():
    found = me.distance_map(problems.poincare_disc(), [0.2, 0.1])
    inside = found.points.norm(dim=-1) < 1
    assert torch.equal(found.distance.isfinite(), inside)
    true = problems.disc_distance(found.points[inside], double([0.2, 0.1]))
    assert (found.distance[inside] / true - 1).abs().mean() < 1e-3


@pytest.mark.slow
def test_covariance_matrices():
    cone = problems.covariances()
    p, q = _pairs(cone, 30)
    _assert_solves(cone, p, q, problems.covariance_distance(p, q))


@pytest.mark.slow
def test_a_ball_that_fills_little_of_its_box():
    def metric(x):
        return torch.eye(10) * (4 / _unit_length(x) ** 2)[:, None, None]

    ball = me.from_metric(metric, [[-1, 1]] * 10, inside=lambda x: -_unit_length(x))
    p, q = (0.9 * x for x in _pairs(ball, 4))
    _assert_solves(ball, p, q, problems.disc_distance(p, q))


@pytest.mark.slow
def test_paths_go_round_a_hole_and_a_thin_wall():
    box = {name: [-2, 2] for name in "xy"}
    ring = me.from_formula(["x", "y"], box, inside="1 < x^2 + y^2 < 4")
    p, q = _pairs(ring, 30)
    a, b = p.norm(dim=1), q.norm(dim=1)
    hugged = ((p * q).sum(1) / a / b).acos() - (1 / a).acos() - (1 / b).acos()
    around = (a * a - 1).sqrt() + (b * b - 1).sqrt() + hugged
    _assert_solves(ring, p, q, torch.where(hugged > 0, around, (p - q).norm(dim=1)), 1e-4)
    _assert_solves(ring, [1, 0], [0, 1], double(math.pi / 2), 1e-4)
    slit = me.from_formula(["x", "y"], box, inside="(x / 0.01)^2 + y^2 > 1")
    with pytest.warns(me.AccuracyWarning, match="sharp corner"):
        length = me.shortest_path(slit, [-0.5, 0], [0.5, 0]).length
    assert 5**0.5 <= length < 1.03 * 5**0.5
    block = me.from_formula(["x", "y"], box, inside="max(abs(x) / 0.3, abs(y)) > 1")
    length = me.shortest_path(block, [-0.5, 0], [0.5, 0], tolerance=1e-3).length
    assert float(length) == pytest.approx(2 * 1.04**0.5 + 0.6, rel=5e-3)


def test_an_implicit_torus_is_its_chart(torus):
    p, q, true = problems.on_torus_chart(12)
    paths = me.shortest_path(torus, p, q, n_points=10)
    assert_close(paths.length, true, rtol=2e-6, atol=0)
    assert_close(torus.project(paths.points), paths.points, atol=1e-9, rtol=0)
    assert_close(torus.ricci_scalar([[3, 0, 0], [1, 0, 0], [2, 0, 1]]), double([2 / 3, -2, 0]))
    assert torus.facts == {"dimension": 2}


def test_a_level_set_is_sampled_by_area(torus):
    # The outer half of this torus has 1/2 + 1/(2π) of its area.
    outer = torus.sample(8000, seed=1)[:, :2].norm(dim=1) > 2
    assert float(outer.double().mean()) == pytest.approx(0.5 + 0.5 / math.pi, abs=0.03)


def test_a_point_a_little_off_is_projected_and_a_far_one_is_refused(torus):
    near = double([3.01, 0, 0]).requires_grad_()
    length = me.shortest_path(torus, near, [3 * math.cos(0.5), 3 * math.sin(0.5), 0]).length
    assert length.item() == pytest.approx(1.5, rel=1e-6)
    assert_close(torch.autograd.grad(length, near)[0], double([0, -3 / 3.01, 0]), atol=2e-3, rtol=0)
    with pytest.raises(me.InputError, match=r"is 1 away.*project"):
        me.shortest_path(torus, [2, 0, 0], [3, 0, 0])


@settings(max_examples=25, deadline=None)
@given(st.lists(st.floats(-5, 5), min_size=9, max_size=9))
def test_project_reaches_the_set_from_anywhere(torus, x):
    point = torus.project(x[:3])
    assert float((point[:2].norm() - 2) ** 2 + point[2] ** 2) == pytest.approx(1)
    assert float(me.Sphere(8).project(x).norm()) == pytest.approx(1)
    matrix = me.Rotations().project(x).view(3, 3)
    assert_close(matrix @ matrix.T, torch.eye(3).double())
    assert matrix.det() > 0


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("x^2 + y^2 + z^2 + 1", "empty"),
        ("x^2 + y^2 + z^2 = 100", "empty"),
        ("x^2 + y^2 = z^2", "singular"),
        ("x * y", "singular"),
        ("(x^2 + y^2 + z^2 - 1)^2", "singular"),
        (["x^2 + y^2 + z^2 = 1", "z = 1"], "singular"),
        (["x", "y", "z"], "isolated points"),
        ("x^2 + y^2 < 1", "inside="),
        (lambda x: x[:, 0] == 0, "booleans"),
    ],
)
def test_a_set_that_is_no_manifold_is_refused(constraint, message):
    with pytest.raises(me.InputError, match=message):
        me.from_constraint(constraint, BOX)


@pytest.mark.slow
def test_a_cone_without_its_tip_is_a_manifold():
    cone = me.from_constraint("x^2 + y^2 = z^2", BOX, inside="z > 0.2")
    _assert_solves(cone, [1, 0, 1], [-1, 0, 1], double(8**0.5 * math.sin(math.pi / 8**0.5)))


@pytest.mark.slow
def test_sheets_that_nearly_touch_are_separate_regions():
    shells = me.from_constraint("(x^2 + y^2 + z^2 - 1) * (x^2 + y^2 + z^2 - 1.02^2)", BOX)
    q = [[0, 1, 0], [0, 1.02, 0], [1.02, 0, 0]]
    paths = me.shortest_path(shells, [1, 0, 0], q)
    assert_close(paths.length, double([math.pi / 2, math.inf, math.inf]), rtol=2e-6, atol=0)
    assert paths.converged.all()
    assert untrained(shells).distance([1, 0, 0], q).isinf().tolist() == [False, True, True]


@pytest.mark.slow
def test_the_hyperboloid_in_minkowskis_metric():
    sheet = me.from_constraint(
        "z^2 - x^2 - y^2 = 1", [[-3, 3], [-3, 3], [0, 3]], [[1, 0, 0], [0, 1, 0], [0, 0, -1]]
    )
    p, q = _pairs(sheet, 20)
    _assert_solves(sheet, p, q, ((p * q) @ double([-1, -1, 1])).acosh())
    assert_close(sheet.ricci_scalar(p), torch.full((20,), -2.0).double())


@pytest.mark.slow
def test_a_closed_chain():
    chain = problems.closed_chain()
    _assert_solves(chain, *problems.chain_motions(chain.sample(20, seed=1)))


def test_calculus_on_a_sphere():
    sphere, x = me.Sphere(3), double([0, 0, 0.6, 0.8])
    assert float(sphere.ricci_scalar(x)) == pytest.approx(6)
    assert float(sphere.laplace_beltrami(lambda at: at[..., 3], x)) == pytest.approx(-3 * 0.8)
    assert_close(sphere.gradient(lambda at: at[..., 3], x), double([0, 0, -0.48, 0.36]))
    quarter = [math.pi / 2, 0, 0, 0]
    assert_close(me.exp(sphere, x, quarter), double([1, 0, 0, 0]), atol=1e-7, rtol=0)
    assert_close(me.parallel_transport(sphere, x, quarter, [1, 0, 0, 0]), -x, atol=1e-7, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "manifold", [me.Sphere(1), me.Sphere(5), me.Rotations((2, 2, 2))], ids=repr
)
def test_spheres_and_rotations_up_to_their_far_side(manifold):
    p, q = _pairs(manifold, 20)
    q[0] = -p[0] if manifold.name == "Sphere" else p[0] * double([1, -1, -1]).repeat(3)
    q[1] = manifold.project(q[0] + 1e-3 * q[1])
    p[1] = p[0]
    for own in (manifold, by_solver(manifold)):
        _assert_solves(own, p, q, manifold.exact_distance(p, q))


@pytest.mark.slow
@pytest.mark.parametrize("inertia", [(1, 2, 3), (1, 1, 5)])
def test_a_rigid_bodys_free_motions_are_its_geodesics(inertia):
    body = me.Rotations(inertia)
    _assert_solves(body, *problems.free_motions(inertia, 12, longest=1.5))
    a, b, c = inertia
    milnor = (2 * (a * b + b * c + c * a) - a * a - b * b - c * c) / (2 * a * b * c)
    assert float(body.ricci_scalar(body.sample(1, seed=1))) == pytest.approx(milnor)
    assert not body.has_exact_distance


def test_rotations_are_matrices_or_scipys():
    rotations = me.Rotations()
    turns = Rotation.from_rotvec(0.2 * np.random.default_rng(0).normal(size=(30, 3)))
    for form in (turns, turns.as_matrix(), turns.as_matrix().reshape(-1, 9), list(turns)):
        assert_close(rotations.exact_distance(np.eye(3), form), double(turns.magnitude()))
    mean = Rotation.from_matrix(me.FrechetMean(rotations, 2).fit(turns).estimate_.reshape(3, 3))
    assert np.abs((mean.inv() * turns).as_rotvec().mean(0)).max() < 1e-5
    assert me.TangentPCA(rotations).fit(turns).components_.shape == (3, 9)
    for wrong, message in ((-np.eye(3), "away from"), ([0, 0, 0, 1], "quaternions")):
        with pytest.raises(me.InputError, match=message):
            rotations.exact_distance(wrong, np.eye(3))
    with pytest.raises(me.InputError, match="three positive numbers"):
        me.Rotations((1, 0, 2))


@pytest.mark.slow
def test_a_field_learns_a_level_set_of_code_and_is_stored(tmp_path):
    sphere, exact = me.from_constraint(_unit_length, BOX), me.Sphere(2)
    field, (p, q) = train(sphere, 300, "sampler.curvature_share=0.1"), _pairs(exact, 500)
    true = exact.exact_distance(p, q)
    assert (
        relative_l2(field.distance(p, q), true)
        < 2e-3
        < relative_l2(untrained(sphere).distance(p, q), true)
    )
    assert_close(
        me.exp(sphere, p[:5], field.log(p[:5], q[:5], refine=True)), q[:5], atol=1e-4, rtol=0
    )
    X = exact.project(p + double([0, 0, 3]))
    assert_close(*(me.FrechetMean(d).fit(X).estimate_ for d in (field, exact)), atol=5e-3, rtol=0)
    field.save(tmp_path / "model.pt")
    for twin in (me.load(tmp_path, sphere), pickle.loads(pickle.dumps(field))):
        assert torch.equal(twin.distance(p, q), field.distance(p, q))
    with pytest.raises(me.InputError, match="constraint or its inside differs"):
        me.load(tmp_path, me.from_constraint("x^2 + y^2 + z^2 = 2", BOX))


@pytest.mark.slow
def test_a_field_learns_the_disc():
    disc = problems.poincare_disc(0.94)
    p, q = _pairs(disc, 500)
    true = problems.disc_distance(p, q)
    learned, fresh = (
        relative_l2(f.distance(p, q), true) for f in (train(disc, 500), untrained(disc))
    )
    assert learned < 4e-3 < fresh


@pytest.mark.slow
@pytest.mark.parametrize("make", [problems.implicit_torus, problems.poincare_disc, me.Rotations])
def test_pictures(make):
    manifold = make()
    p, q = _pairs(manifold, 3)
    figures = [
        me.plots.paths(manifold, me.shortest_path(manifold, p, q)),
        me.plots.curvature(manifold),
        me.plots.distance_map(me.distance_map(manifold, p)),
    ]
    assert all(figure.axes[0].collections for figure in figures)
