"""Spaces that once gave a wrong answer, or only a warning, under default settings."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import grad, hessian, jacrev
from torch.testing import assert_close

import manifold_eikonal as me
from tests.examples import QUIET, double, relative_l2, train

pytestmark = pytest.mark.filterwarnings("error::manifold_eikonal.AccuracyWarning")
SQUARE, CUBE = [[-1, 1]] * 2, [[-1.5, 1.5]] * 3


def length(manifold, p, q):
    return float(me.shortest_path(manifold, p, q).length)


def mapped(manifold, p, q):
    return float(me.distance_map(manifold, [p], [q]).distance)


def _fisher(x):
    return torch.diag_embed(x.polygamma(1)) - x.sum(-1).polygamma(1)[..., None, None]


def beta(high=100):
    return me.from_metric(_fisher, [[0.1, high]] * 2, extent=[[0.01, 2 * high]] * 2)


def beta_in_logarithms():
    def metric(y):
        return _fisher(y.exp()) * y.exp()[..., None] * y.exp()[..., None, :]

    return me.from_metric(metric, np.log([[0.1, 100]] * 2), extent=np.log([[0.01, 200]] * 2))


def test_a_metric_that_spans_decades():
    wide = beta(1000)
    assert length(wide, [1, 1], [0.5, 0.5]) == pytest.approx(0.6066, abs=1e-4)
    assert mapped(wide, [1, 1], [2, 2]) == pytest.approx(0.5636, rel=2e-3)


@pytest.mark.slow
def test_its_field_and_map_are_as_good_as_in_logarithms(tmp_path):
    family, logs = beta(), beta_in_logarithms()
    p, q = logs.sample(400, seed=1).chunk(2)
    true = me.shortest_path(logs, p, q).length
    train(family, 600).save(tmp_path / "model.pt")
    assert (
        relative_l2(me.load(tmp_path / "model.pt", beta()).distance(p.exp(), q.exp()), true) < 2e-3
    )
    found = me.distance_map(family, [[1, 1]], q.exp()).distance
    assert (found / me.shortest_path(logs, [0, 0], q).length - 1).abs().max() < 1e-2
    # Along the diagonal, a step costs a twentieth of one across it.
    valley = 70 + 30 * torch.rand(100, 2, generator=torch.Generator().manual_seed(0)).double()
    for source in ([1, 1], [80, 75]):
        true = me.shortest_path(logs, np.log(source), valley.log()).length
        assert (me.distance_map(family, [source], valley).distance / true - 1).abs().max() < 1e-2


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 1000), st.floats(1, 6))
def test_a_change_of_coordinates_changes_no_distance(seed, decades):
    waves = torch.randn(3, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)

    def metric(y):
        a, b, c = (2 * y @ waves.T).sin().mul(0.3).unbind(-1)
        return torch.stack([a.exp(), c, c, b.exp()], -1).unflatten(-1, (2, 2))

    def changed(x):
        return metric(x.log() / decades) / (decades * x)[..., None] / (decades * x)[..., None, :]

    plain = me.from_metric(metric, [[0, 1]] * 2, extent=[[0, 1]] * 2)
    box = [[1, math.exp(decades)]] * 2
    other, (p, q) = me.from_metric(changed, box, extent=box), plain.sample(64, seed=0).chunk(2)
    true, ends = me.shortest_path(plain, p[0], q).length, [(decades * y).exp() for y in (p[0], q)]
    assert relative_l2(me.shortest_path(other, *ends).length, true) < 1e-4
    assert relative_l2(me.distance_map(other, ends[0][None], ends[1]).distance, true) < 5e-3
    assert relative_l2(train(other, 150, "anchors.count=300").distance(*ends), true) < 2e-2


def test_the_solver_answers_what_training_did_not_cover(half_plane_field):
    plane = me.Hyperbolic(2)
    points = torch.rand(300, 2, dtype=torch.float64) * 0.4 + double([0, 2.5])
    near = me.fit(plane, [*QUIET, "trainer.max_steps=60", "anchors.count=50"], points=points)
    far = double([[-1, 0.5], [1, 0.5], [0.2, 2.7]])
    true = plane.exact_distance(far[:, None], far)
    assert float(near.distance(*far[:2])) == pytest.approx(2.8873, abs=1e-3)
    torch.testing.assert_close(near.cdist(far), true, rtol=1e-3, atol=0)
    assert near.kneighbors(far, 1)[1].flatten().tolist() == [2, 2, 1]
    top = half_plane_field.geodesic([-1, 3], [1, 3], n_points=3).points[1]
    assert top[1] > 3
    assert float(half_plane_field.distance([-1, 3], top)) == pytest.approx(0.32745, abs=1e-3)
    assert half_plane_field.log(top, [-1, 3])[0] == pytest.approx(-0.32745 * 10**0.5, rel=1e-2)


@pytest.fixture
def two_clumps(monkeypatch):
    """A field around them, their points, and how many pairs each call of its solver has had."""
    points = double([[-0.8, 0], [0.8, 0]]).repeat(16, 1) + 0.02 * torch.randn(32, 2)
    field = me.fit(me.Euclidean(2, [[-1, 1]] * 2), [*QUIET, "trainer.max_steps=2"], points=points)
    solved, solve = [], field._solved
    monkeypatch.setattr(field, "_solved", lambda p, *rest: solved.append(len(p)) or solve(p, *rest))
    return field, points, solved


def test_only_the_best_start_of_a_mean_leaves_the_cover(two_clumps):
    field, points, solved = two_clumps
    assert me.FrechetMean(field).fit(points).estimate_ == pytest.approx(points.mean(0), abs=1e-4)
    assert max(solved) == len(points)


def test_a_cluster_may_have_its_centre_beyond_the_cover(two_clumps):
    field, points, _ = two_clumps
    centres = me.KMeans(field, 1, random_state=0).fit(points).cluster_centers_
    assert centres[0] == pytest.approx(points.mean(0), abs=1e-3)


def test_a_narrow_normal_law_around_data_solves_few_paths(two_clumps):
    field, _, solved = two_clumps
    x = field.sample_normal([0.8, 0], 0.005, 400, seed=0)
    assert x.std(0).tolist() == pytest.approx([0.005, 0.005], rel=0.12) and sum(solved) < 400


def test_a_fine_wave_is_not_aliased():
    wave = me.from_formula(["x", "sin(200*x)/100"], {"x": [0, 2]})
    assert length(wave, [0], [2]) == pytest.approx(3.3566, abs=1e-4)
    a = double(0.5).requires_grad_()
    wave = me.from_immersion(lambda x: torch.cat([x, a * (100 * x).sin() / 25], -1), [[0, 2]])
    me.shortest_path(wave, [0], [2]).length.backward()
    assert float(a.grad) == pytest.approx(4.132, abs=2e-3)


def _cylinder(x):
    return torch.cat([x[..., :1].cos(), x[..., :1].sin(), x[..., 1:]], -1)


def test_a_seam_is_joined_unless_periodic_is_given(tmp_path):
    box, ends = [[0, 2 * math.pi], [0, 1]], ([0.1, 0], [2 * math.pi - 0.1, 0])
    assert length(me.from_immersion(_cylinder, box), *ends) == pytest.approx(0.2)
    cut = me.from_immersion(_cylinder, box, periodic=[])
    assert length(cut, *ends) == pytest.approx(2 * math.pi - 0.2)
    (field := train(cut, 2, "anchors.count=20")).save(tmp_path / "model.pt")
    with pytest.warns(me.AccuracyWarning, match="poor"):
        stored = me.load(tmp_path / "model.pt", me.from_immersion(_cylinder, box))
    assert stored.manifold.periodic == ()
    assert stored.distance(*ends) == field.distance(*ends)
    assert me.from_formula(["x", "y"], {"x": [0, 4000], "y": [0, 1]}).periodic == ()


@pytest.mark.parametrize("flat", [1, 8])
@pytest.mark.parametrize("width", [4 * math.pi, 7])
def test_more_than_a_period_is_refused(flat, width):
    with pytest.raises(me.InputError, match=r"period of 6\.283"):
        me.from_immersion(_cylinder, [[0, width]] + [[0, 1]] * flat)


def test_a_wrapped_decoders_weights_have_gradients():
    decoder = torch.nn.Linear(2, 3).double()
    manifold, x = me.from_immersion(lambda z: decoder(z).tanh(), SQUARE), double([0.1, 0.2])
    (true,) = torch.autograd.grad(decoder(x).tanh().sum(), decoder.weight)
    torch.testing.assert_close(
        torch.autograd.grad(manifold.immerse(x).sum(), decoder.weight)[0], true
    )
    for value in (manifold.metric(x), me.exp(manifold, x, x)):
        assert torch.autograd.grad(value.sum(), decoder.weight)[0].abs().sum() > 1e-4


def test_a_third_derivative_is_refused():
    def square(q):
        return me.shortest_path(me.Hyperbolic(1), [1.0], q).length ** 2 / 2

    assert float(hessian(square)(double([2.0]))) == pytest.approx((1 - math.log(2)) / 4, rel=1e-4)
    with pytest.raises(me.InputError, match="two derivatives"):
        jacrev(jacrev(grad(square)))(double([2.0]))


@pytest.mark.parametrize("q", [[0.0, 0.0], [0.3, -0.4]])
def test_a_fields_hessian_is_the_solvers(peaks_field, q):
    p, q, peaks = double([0, 0]), double(q), peaks_field.manifold
    true = hessian(lambda x: me.shortest_path(peaks, p, x).length ** 2 / 2)(q)
    assert q.any() or relative_l2(true, double([[16.70, 8.75], [8.75, 5.87]])) < 1e-3

    def square(x):
        return peaks_field.distance(p, x) ** 2 / 2

    assert relative_l2(hessian(square)(q), true) < 1e-3
    assert relative_l2(torch.autograd.functional.hessian(square, q), true) < 1e-3
    by_matrix = hessian(lambda x: peaks_field.cdist(p[None], x[None]).square().sum() / 2)(q)
    assert not q.any() or relative_l2(by_matrix, true) < 5e-2


def test_a_paths_points_follow_its_ends():
    def height(p):
        return me.shortest_path(me.Hyperbolic(2), p, [0, 2], n_points=3).points[1, 1]

    p = double([0, 1]).requires_grad_()
    height(p).backward()
    for found in (p.grad, grad(height)(p.detach())):
        assert found.tolist() == pytest.approx([0, 0.5**0.5], abs=1e-4)
    room = me.from_occupancy([[0, 0, 0]])
    with pytest.raises(me.InputError, match="smooth space"):
        me.shortest_path(room, p, [1, 3]).points.sum().backward()


def test_functions_as_people_write_them():
    circles = me.from_immersion(lambda x: (1j * x).exp(), [[0, 2]] * 2)
    assert length(circles, [0.2, 0.2], [1.2, 0.2]) == pytest.approx(1)

    def conformal(x):
        return (1 + x.square().sum(-1))[..., None, None] * torch.eye(2)

    frozen = me.from_metric(torch.no_grad()(conformal), [[-2, 2]] * 2)
    assert float(frozen.ricci_scalar([0, 0])) == pytest.approx(-4)
    assert me.exp(frozen, [1, 0], [0, 1]).tolist() == pytest.approx([1.182, 0.891], abs=1e-3)
    with pytest.raises(me.InputError, match="detach"):
        me.from_metric(lambda x: conformal(x.detach()) + 0 * x[..., None], SQUARE)

    def by_cdist(x):
        return (1 + torch.cdist(x, torch.zeros(1, 2)).square())[..., None] * torch.eye(2)

    assert float(me.from_metric(by_cdist, SQUARE).ricci_scalar([0, 0])) == pytest.approx(-4)
    steep = me.from_metric(
        lambda x: torch.diag_embed(x.square().sum(-1, True).exp().expand_as(x)), [[-4, 4]] * 10
    )
    assert steep.dim == 10


def test_a_metric_need_not_hold_in_a_hole():
    def metric(x):
        return torch.linalg.inv(
            (x.square().sum(-1) > 0.25)[..., None, None] * torch.eye(2) + 0 * x[..., None]
        )

    ring = me.from_metric(metric, {"x": [-1, 1], "y": [-1, 1]}, inside="x^2+y^2>0.25")
    assert length(ring, [-0.9, 0], [0.9, 0]) == pytest.approx(2.0857, abs=1e-3)


def test_a_mirrored_pose_is_refused_in_any_box():
    bounds = dict.fromkeys("abcd", (-1, 1)) | dict.fromkeys("xy", (-500, 500))
    poses = me.from_constraint(["a=d", "b=-c", "a^2+c^2=1"], bounds)
    with pytest.raises(me.InputError, match="away from the manifold"):
        me.shortest_path(poses, [1, 0, 0, 1, 0, 0], [1, 0, 0, -1, 3, 4])


@pytest.mark.slow
def test_a_map_of_rotations():
    rotations = me.Rotations()
    found = me.distance_map(rotations, torch.eye(3).flatten()[None])
    true = rotations.exact_distance(torch.eye(3).double(), found.points)
    assert (found.distance / true - 1).abs().max() < 3e-3


def test_a_stray_part_does_not_weld_a_mesh():
    x, y = (part.ravel() / 10 for part in np.mgrid[:11, :11])
    cells = [11 * i + j for i in range(10) for j in range(10) if i != 5 or j == 9]
    faces = [[k, k + 11, k + 12] for k in cells] + [[k, k + 12, k + 1] for k in cells]
    vertices = [*zip(x, y, 0 * x, strict=True), (1e5, 0, 0), (1e5 + 1, 0, 0), (1e5, 1, 0)]
    with pytest.warns(me.DataWarning):
        mesh = me.from_mesh(vertices, [*faces, [121, 122, 123]])
    assert length(mesh, [0.5, 0, 0], [0.6, 0, 0]) == pytest.approx(1.9)


_GAPS = {
    "spheres": (
        "(x^2+y^2+z^2-1)*((x-1.3)^2+y^2+z^2-0.01)=0",
        CUBE,
        [0, 0, 1],
        [1.4, 0, 0],
        math.inf,
    ),
    "spring": (
        ["x=cos(20*pi*z)", "y=sin(20*pi*z)"],
        [*SQUARE, [0, 1]],
        [1, 0, 0],
        [1, 0, 1],
        62.84,
    ),
    "sheets": ("sin(40*pi*z)=0", [[0, 1]] * 3, [0.5, 0.5, 0.5], [0.5, 0.5, 0.55], math.inf),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", _GAPS)
def test_no_edge_crosses_a_gap(name):
    equations, bounds, p, q, true = _GAPS[name]
    manifold = me.from_constraint(equations, bounds)
    assert mapped(manifold, p, q) == pytest.approx(true, rel=1e-3)
    assert length(manifold, p, q) == pytest.approx(true, rel=1e-3)


@pytest.mark.slow
def test_no_edge_crosses_a_thin_wall():
    halves = me.from_formula(["x", "y"], {"x": [-1, 1], "y": [-1, 1]}, inside="x^2>0.001^2")
    assert mapped(halves, [-0.5, 0], [0.5, 0]) == math.inf


@pytest.mark.slow
def test_projectors_in_a_wide_box():
    def equations(x):
        matrix = x.unflatten(-1, (2, 2))
        parts = matrix @ matrix - matrix, matrix - matrix.mT, x[:, :1] + x[:, 3:] - 1
        return torch.cat([part.flatten(1) for part in parts], 1)

    lines = me.from_constraint(equations, [[-2, 2]] * 4)
    assert length(lines, [1, 0, 0, 0], [0, 0, 0, 1]) == pytest.approx(2.2214, abs=1e-4)


def test_centres():
    ends = [[math.pi / 6, math.pi / 6], [math.pi / 6, 5 * math.pi / 6]]
    mean = me.FrechetMean(me.Hypersphere(2)).fit(ends).estimate_
    assert mean == pytest.approx([0.281, math.pi / 2], abs=1e-3)
    X, weights = np.r_[2, 2, 7, 7, 60:100][:, None], [1e6] * 4 + [1e-6] * 40
    kmeans = me.KMeans(me.Euclidean(1, [[0, 100]]), 2, init="random", n_init="auto", random_state=0)
    centres = kmeans.fit(X, sample_weight=weights).cluster_centers_
    assert sorted(centres.ravel()) == pytest.approx([2, 7], abs=1e-3)
    with pytest.raises(me.InputError, match="Sphere"):
        me.FrechetMean(lambda p, q: (p * q).sum(-1).clamp(-1, 1).acos()).fit(np.eye(3))


def test_samples_with_no_seed_follow_torchs_generator():
    for draw in (me.Euclidean(2).sample, me.GaussianMixture().sample_mixture):
        torch.manual_seed(1)
        first, second = draw(1000), draw(1000)
        torch.manual_seed(1)
        assert draw(1000).equal(first)
        assert not first[:9].equal(second[:9])


def test_nothing_answers_for_a_grid_that_has_changed():
    speeds = torch.ones(5, 5, requires_grad=True)
    field = train(me.from_speeds(speeds), 2, "anchors.count=20")
    speeds.data *= 2
    for use in (pickle.dumps, lambda own: me.FrechetMean(own).fit([[0, 0], [1, 1]])):
        with pytest.raises(me.InputError, match="has changed"):
            use(field)


@pytest.mark.slow
def test_a_module_has_no_distance_from_a_spheres_centre():
    module = train(me.Sphere(2), 2, "model.hubs=0", "anchors.count=20").module()
    assert module(double([[0, 0, 0], [1, 0, 0]]), double([0, 0, 1])).isnan().tolist() == [
        True,
        False,
    ]


@pytest.mark.slow
def test_a_wide_hyperboloid():
    box, height = {"x": [-200, 200], "y": [-200, 200], "z": [0, 300]}, math.sqrt(10_002)
    sheet = me.from_constraint("z^2-x^2-y^2=2", box, metric=np.diag([1, 1, -1]).tolist())
    assert length(sheet, [100, 0, height], [0, 100, height]) == pytest.approx(13.0257, abs=1e-4)
    # The graph alone is up to 60% long here, and gives some targets the wrong source.
    sources, targets = sheet.sample(60, seed=0), sheet.sample(100, seed=1)
    products = (sources * torch.tensor([-1, -1, 1])) @ targets.T
    true = (2**0.5 * torch.acosh(products / 2)).min(0)
    found = me.distance_map(sheet, sources[:3], targets)
    assert_close(
        found.distance, 2**0.5 * torch.acosh(products[:3].amin(0) / 2), rtol=2e-3, atol=5e-3
    )
    assert_close(
        me.distance_map(sheet, sources, targets).distance, true.values, rtol=2e-3, atol=5e-3
    )
