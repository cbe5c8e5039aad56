"""Charts at their poles and walls, and the faults that are found when one is made."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import manifold_eikonal as me
from scripts.problems.whole_manifolds import GLOBE, GLOBE_BOUNDS, globe, near_a_pole
from tests.examples import double

PI = math.pi
MOEBIUS = ["(1 + v*cos(u/2))*cos(u)", "(1 + v*cos(u/2))*sin(u)", "v*sin(u/2)"]
BALL = ["r*sin(t)*cos(f)", "r*sin(t)*sin(f)", "r*cos(t)"]


@pytest.fixture(scope="module")
def sphere():
    return globe()


def _turn(w):
    """The rotation matrices of axes times angles, over √2."""
    angle = (w.square().sum(-1) + 1e-30).sqrt()[:, None, None]
    cross = torch.linalg.cross(torch.eye(3).expand(len(w), 3, 3), w[:, None].expand(-1, 3, 3))
    versine = 2 * ((angle / 2).sin() / angle) ** 2
    return (torch.eye(3) + angle.sin() / angle * cross + versine * cross @ cross) / 2**0.5


def _euler_angles(x):
    yaw, pitch, roll = (_turn(x[:, k, None] * torch.eye(3)[2 - k]) for k in range(3))
    return 2 * yaw @ pitch @ roll


def _half_plane(**options):
    box = {"x": [-5, 5], "y": [0.1, 2]}
    return me.from_formula(metric=[["1/y^2", 0], [0, "1/y^2"]], bounds=box, **options)


def test_paths_pass_a_pole(sphere):
    p, q = (
        [[1.565, 0], [1.5, 0], [PI / 2, 1], [1.2, 0]],
        [[1.567, 1.629], [1.5, 3], [1, 3], [1.2, PI]],
    )
    paths = me.shortest_path(sphere, p, q, n_points=12)
    assert_close(
        paths.length, double([0.007111, 0.141237, PI / 2 - 1, PI - 2.4]), atol=1e-6, rtol=0
    )
    assert not paths.at_wall.any()
    steps = sphere.immerse(paths.points).diff(dim=1).norm(dim=-1)
    assert_close(steps, (paths.length / 11)[:, None].expand_as(steps), rtol=2e-3, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"immersion": GLOBE}, {"metric": [[1, 0], [0, "cos(lat)^2"]]}])
def test_the_worst_pair_near_a_pole(given):
    p, q, true = near_a_pole(100)
    manifold = me.from_formula(bounds=GLOBE_BOUNDS, periodic="lon", **given)
    assert_close(me.shortest_path(manifold, p, q).length, true, rtol=2e-6, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formulas", "bounds"),
    [
        (["r*cos(f)", "r*sin(f)"], {"f": ["-pi", "pi"], "r": [0, 2]}),
        (["r*cos(f)", "r*sin(f)", "z"], {"r": [0, 2], "z": [0, 1], "f": [0, "2*pi"]}),
        (BALL, {"r": [0, 1], "t": [0, "pi"], "f": [0, "2*pi"]}),
    ],
)
def test_flat_space_is_flat_in_polar_coordinates(formulas, bounds):
    flat = me.from_formula(formulas, bounds, "f")
    p, q = flat.sample(40, seed=1).chunk(2)
    chords = (flat.immerse(p) - flat.immerse(q)).norm(dim=1)
    assert_close(me.shortest_path(flat, p, q).length, chords, rtol=2e-6, atol=0)


@pytest.mark.slow
def test_a_cone_is_unrolled():
    cone = me.from_formula(["r*cos(f)", "r*sin(f)", "r"], {"r": [0, 1], "f": [0, "2*pi"]}, "f")
    p, q = cone.sample(40, seed=1).chunk(2)
    angle = ((p - q)[:, 1].cos()).acos() / 2**0.5
    true = (2 * (p[:, 0] ** 2 + q[:, 0] ** 2 - 2 * p[:, 0] * q[:, 0] * angle.cos())).sqrt()
    assert_close(me.shortest_path(cone, p, q).length, true, rtol=1e-5, atol=0)


@pytest.mark.slow
def test_a_distance_map_passes_a_pole(sphere):
    found = me.distance_map(sphere, [1.2, 0], [1.54625, 1.5708]).distance
    assert float(found) == pytest.approx(0.3716, abs=4e-4)


def test_exp_and_transport_cross_a_pole(sphere):
    ends = me.exp(sphere, [[1.2, 0], [PI / 2, 1]], [[1, 0], [-1, 0]])
    assert_close(ends, double([[PI - 2.2, PI], [PI / 2 - 1, 1]]), atol=1e-5, rtol=0)
    carried = me.parallel_transport(sphere, [1.2, 0], [1, 0], [0, 1])
    assert_close(carried, double([0, math.cos(1.2) / math.cos(2.2)]), atol=1e-5, rtol=0)


@settings(max_examples=20, deadline=None)
@given(st.floats(-1, 1), st.floats(-3, 6), st.floats(-20, 20))
def test_project_crosses_poles_and_keeps_the_point(r, t, f):
    ball = me.from_formula(BALL, {"r": [0, 1], "t": [0, "pi"], "f": [0, "2*pi"]}, "f")
    x = ball.project([r, t, f])
    assert ((ball.bounds[:, 0] <= x + 1e-12) & (x - 1e-12 <= ball.bounds[:, 1])).all()
    assert_close(ball.immerse(x), ball.immerse([r, t, f]), atol=1e-5, rtol=0)


def test_an_optimiser_that_projects_crosses_a_pole(sphere):
    x, goal = double([1.2, 0]).requires_grad_(), sphere.immerse([1.2, 3.1])
    optimizer = torch.optim.Adam([x], lr=0.05)
    for _ in range(300):
        optimizer.zero_grad()
        (sphere.immerse(x) - goal).square().sum().backward()
        optimizer.step()
        with torch.no_grad():
            x.copy_(sphere.project(x))
    assert_close(x.detach(), double([1.2, 3.1]), atol=1e-3, rtol=0)
    with pytest.raises(me.InputError, match=r"manifold\.project"):
        me.shortest_path(sphere, [2.2, 0], [0, 0])


def test_a_wall_that_holds_a_path_back_is_named_and_extent_frees_it():
    p, q = [[-4, 1], [-5, 1]], [[4, 1], [-5, 2]]
    with pytest.warns(me.AccuracyWarning, match="1 of 2 paths.*upper end of axis 1.*extent"):
        held = me.shortest_path(_half_plane(), p, q)
    # The second runs along a wall, and is a geodesic all the same.
    assert held.at_wall.tolist() == [True, False]
    assert repr(held).startswith("Paths(length=[4.90") and "at_wall=1 of 2" in repr(held)
    assert me.shortest_path(_half_plane(extent={"x": [-5, 5], "y": [0.1, 2]}), p[0], q[0]).at_wall
    free = me.shortest_path(_half_plane(extent={"x": [-5, 5], "y": [0.1, 6]}), p[0], q[0])
    assert not free.at_wall and float(free.length) == pytest.approx(2 * math.asinh(4), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [False, True])
def test_a_grids_edge_holds_a_path_back_with_no_warning(contrast):
    speeds = (1 + torch.arange(12.0)).repeat(40, 1)
    speeds[:, :2] /= 50 if contrast else 1
    paths = me.shortest_path(me.from_speeds(speeds), [[1, 6], [1, 6]], [[38, 6], [4, 6]])
    assert paths.at_wall.tolist() == [True, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda: me.from_immersion(_turn, [[-PI, PI]] * 3),
        lambda: me.from_formula(MOEBIUS, {"u": [0, "4*pi"], "v": [-0.4, 0.4]}, "u"),
        lambda: me.from_formula(MOEBIUS, {"u": [0, "2*pi"], "v": [-0.4, 0.4]}),
        lambda: me.from_formula(["cos(t)", "sin(t)"], {"t": [0, 7]}, periodic=[]),
    ],
)
def test_a_chart_that_overlaps_itself_is_found(make):
    with pytest.warns(me.AccuracyWarning, match="overlaps itself"):
        make()


def test_a_twisted_seam_is_not_sent_to_a_double_cover():
    with pytest.raises(me.InputError, match=r"twist.*mesh"):
        me.from_formula(MOEBIUS, {"u": [0, "2*pi"], "v": [-0.4, 0.4]}, "u")


@pytest.mark.parametrize("dim", [2, 5])
def test_a_metric_that_blows_up_within_the_box_is_refused(dim):
    def ball(x):
        return torch.eye(dim) * (4 / (1 - x.square().sum(-1)) ** 2)[:, None, None]

    with pytest.raises(me.InputError, match=r"blows up.*inside="):
        me.from_metric(ball, [[-0.9, 0.9]] * dim)
    assert me.from_metric(ball, [[-0.99 / dim**0.5, 0.99 / dim**0.5]] * dim).dim == dim
    assert (
        me.from_metric(ball, [[-0.9, 0.9]] * dim, inside=lambda x: 1 - x.square().sum(-1)).dim
        == dim
    )


@pytest.mark.slow
def test_a_gimbal_lock_is_one_point():
    angles = me.from_immersion(_euler_angles, [[-PI, PI], [-PI / 2, PI / 2], [-PI, PI]], [0, 2])
    lengths = me.shortest_path(angles, [0, PI / 2, 0], [[1, PI / 2, 1], [1, PI / 2, 0.5]]).length
    assert_close(lengths, double([0, 0.5]), atol=1e-6, rtol=0)


def test_a_function_for_one_point_is_refused_and_the_advice_works():
    def metric(x):
        return torch.eye(2) / x[1] ** 2

    with pytest.raises(me.InputError, match=r"one point, pass torch\.vmap"):
        me.from_metric(metric, [[-1, 1], [0.5, 2]])
    plane = me.from_metric(torch.vmap(metric), {"x": [-1, 1], "height": [0.5, 2]})
    assert plane.coordinate_names == ("x", "height")
    assert float(plane.ricci_scalar([0, 1])) == pytest.approx(-2)
    assert float(me.shortest_path(plane, [0, 1], [0, 2]).length) == pytest.approx(math.log(2))


def test_an_equation_is_sent_to_from_constraint():
    with pytest.raises(me.InputError, match="from_constraint"):
        me.from_formula(["x^2+y^2+z^2=1"], {name: [-1, 1] for name in "xyz"})


def test_a_manifold_shows_its_coordinates(sphere):
    assert "lat in [-1.57079633, 1.57079633], lon in [0, 6.28318531] (periodic)" in repr(sphere)


@pytest.mark.slow
def test_warnings_name_a_forgotten_period_and_a_rounded_one():
    assert me.from_formula(GLOBE, GLOBE_BOUNDS).periodic == (1,)
    cut = me.from_formula(GLOBE, GLOBE_BOUNDS, periodic=[], extent=GLOBE_BOUNDS)
    with pytest.warns(me.AccuracyWarning, match=r"did not converge.*periodic=\[1\]"):
        me.shortest_path(cut, cut.sample(30, 1), cut.sample(30, 2))
    rounded = me.from_formula(GLOBE, {"lat": [-1, 1], "lon": [-3.14, 3.14]}, "lon")
    with pytest.warns(me.AccuracyWarning, match="did not converge.*π in full"):
        me.shortest_path(rounded, [[0.1, 3], [0.3, 2.9]], [[0, -3], [-0.2, -2]])


@pytest.mark.slow
def test_good_paths_of_a_relu_decoder_raise_no_alarm():
    torch.manual_seed(0)
    decoder = nn.Sequential(
        nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 20)
    )
    latent = me.from_immersion(decoder, [[-2, 2]] * 2, extent=[[-2, 2]] * 2)
    paths = me.shortest_path(latent, latent.sample(10, 1), latent.sample(10, 2), n_points=4097)
    assert paths.converged.all()
    drawn = latent.immerse(paths.points).diff(dim=1).norm(dim=-1).sum(1)
    assert_close(paths.length, drawn, rtol=1e-3, atol=0)
