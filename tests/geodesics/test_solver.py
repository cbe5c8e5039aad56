import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geodesics._polylines import arc_lengths, squared_lengths, subdivide
from manifold_eikonal.geodesics.relaxing._newton import _quadratic, relax
from manifold_eikonal.geodesics.relaxing._tridiagonal import blocks_first, solve_tridiagonal
from manifold_eikonal.geometry._manifold import space_of
from tests.examples import EVERY_KIND, by_solver, double, relative_l2, round_sphere


def test_peaks_matches_the_reference(peaks, peaks_truth):
    p, q, true = (part[:400] for part in peaks_truth)
    paths = me.shortest_path(peaks, p, q)
    assert paths.converged.all()
    assert relative_l2(paths.length, true) <= 5e-4
    assert (paths.length / true - 1).abs().median() <= 1e-6
    assert torch.equal(paths.points[:, 0], p)
    assert torch.equal(paths.points[:, -1], q)
    assert paths.points.abs().max() <= 3


@pytest.mark.parametrize(
    "manifold", [me.Hypersphere(2), me.Hypersphere(8), me.Hyperbolic(5), me.Euclidean(1)]
)
def test_closed_forms_even_where_paths_leave_the_bounds(manifold):
    p, q = manifold.sample(24, seed=0).chunk(2)
    p[0], q[0] = manifold.bounds[:, 0], manifold.bounds[:, 0]
    q[0, -1 if manifold.has_immersion else 0] = manifold.bounds[0, 1]
    assert_close(
        me.shortest_path(by_solver(manifold), p, q).length,
        manifold.exact_distance(p, q),
        rtol=3e-6,
        atol=0,
    )


def test_paths_stay_in_the_box_by_default():
    confined = me.from_formula([["1/y^2", 0], [0, "1/y^2"]], {"x": [-1, 1], "y": [0.5, 1]})
    with pytest.warns(me.AccuracyWarning, match="extent"):
        assert float(me.shortest_path(confined, [-1, 1], [1, 1]).length) == pytest.approx(2)


def test_flat_path_and_coincident_points():
    paths = me.shortest_path(
        by_solver(me.Euclidean(2)), [0, 0], [[1, 1], [0, 0], [1e-9, 0]], n_points=10
    )
    assert_close(paths.length, double([math.sqrt(2), 0, 1e-9]), rtol=1e-9, atol=0)
    assert_close(paths.points[0], torch.linspace(0, 1, 10).double()[:, None].expand(10, 2))
    assert me.shortest_path(me.Euclidean(2), [], []).points.shape == (0, 65, 2)


def test_sphere_across_the_seam_the_pole_and_to_the_antipode():
    p = [[1, 0.1], [1, 0.1], [math.pi / 2, 0], [0.4, 0.2]]
    q = [[1, -0.1], [1, math.tau - 0.1], [math.pi / 2, math.pi], [0.4, 3.2]]
    over = math.acos(math.cos(0.4) ** 2 + math.sin(0.4) ** 2 * math.cos(3))
    found = me.shortest_path(round_sphere(), p, q).length
    assert_close(found, double([0.168212, 0.168212, math.pi, over]), rtol=1e-5, atol=0)


@pytest.mark.slow
def test_a_path_does_not_rest_on_a_summit_or_tunnel_through_a_wall():
    bounds = {"x": [-2, 2], "y": [-2, 2]}
    summit = me.from_formula(["x", "y", "3*exp(-2*(x^2+y^2))"], bounds)
    assert me.shortest_path(summit, [-2, 0], [2, 0]).points[32, 1].abs() > 0.8
    wall = me.from_formula(["x", "y", "exp(-(x/0.1)^2)"], bounds)
    x = np.linspace(-1.9, 1.3, 100001)
    over = np.hypot(np.diff(x), np.diff(np.exp(-((x / 0.1) ** 2)))).sum()
    found = me.shortest_path(wall, [-1.9, 0], [1.3, 1], tolerance=1e-4).length
    assert float(found) == pytest.approx(math.hypot(over, 1), rel=1e-4)


def test_lengths_are_of_fourth_order():
    plane, line = me.Hyperbolic(2), double([[[-1, 1], [1, 2]]])
    true, plane = plane.exact_distance(line[0, 0], line[0, 1]), plane._space.geometry
    misses = [
        (arc_lengths(plane, relax(plane, subdivide(line, n), 1e-14, 50)[0]).sum() - true).abs()
        for n in (16, 32)
    ]
    assert 12 < misses[0] / misses[1] < 20


@pytest.mark.parametrize("kind", ["peaks", "metric", "heights", "speeds", "sphere-4"])
def test_newton_blocks_are_the_derivatives_of_the_energy(kind):
    manifold = EVERY_KIND[kind]()._space.geometry
    path = manifold.domain.spread(5)
    dim, model = manifold.dim, _quadratic(manifold, path[None])

    def energy(inner):
        return squared_lengths(manifold, torch.cat([path[:1], inner, path[-1:]])[None]).sum() / 2

    hessian = torch.autograd.functional.hessian(energy, path[1:-1])
    assert_close(
        model.gradient.view(dim, 3).T, torch.autograd.functional.jacobian(energy, path[1:-1])
    )
    assert_close(model.diagonal[:, :, 1, 0], hessian[1, :, 1])
    assert_close(model.upper[:, :, 1, 0], hessian[1, :, 2])


@given(st.integers(1, 6), st.sampled_from([1, 3, 15]), st.floats(-1, 12), st.integers(0, 999))
def test_cyclic_reduction_matches_a_dense_solve(dim, nodes, shift, seed):
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(nodes, dim, nodes, dim, generator=generator, dtype=torch.float64)
    band = (torch.arange(nodes)[:, None] - torch.arange(nodes)).abs() <= 1
    dense = (noise * band[:, None, :, None]).view(nodes * dim, -1)
    dense = (dense + dense.T) / 2 + shift * torch.eye(nodes * dim)
    blocks = dense.view(nodes, dim, nodes, dim)
    right = torch.randn(nodes, 1, dim, 1, generator=generator, dtype=torch.float64)
    diagonal, upper = (blocks.diagonal(k, 0, 2)[..., None] for k in (0, 1))
    solution, definite = solve_tridiagonal(diagonal, upper, blocks_first(right))
    assert bool(definite) == bool(torch.linalg.eigvalsh(dense)[0] > 0)
    if definite:
        assert_close(solution[:, 0, :, 0].T.flatten(), torch.linalg.solve(dense, right.flatten()))


def test_exp_travels_the_vectors_length():
    sphere, p = me.Hypersphere(3), double([1.4, 1.6, 1.5])
    v = (sphere.sample(8, seed=0) - math.pi / 2) / 2
    assert_close(sphere.exact_distance(p, me.exp(sphere, p, v)), sphere.norm(p, v))


def test_transport_round_an_octant_turns_a_right_angle():
    sphere = round_sphere()
    corners = torch.linalg.qr(double([[1, 1, 1], [1, -2, 0.5], [1, 1, -2]]))[0].T
    x = torch.stack([corners[:, 2].acos(), corners[:, 1].atan2(corners[:, 0])], 1)
    w = first = double([1, 0])
    for k in range(3):
        frame = torch.autograd.functional.jacobian(sphere.immerse, x[k])
        v = torch.linalg.pinv(frame) @ corners[(k + 1) % 3] * math.pi / 2
        w = me.parallel_transport(sphere, x[k], v, w)
    assert float(sphere.inner(x[0], first, w)) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_geodesic_that_fails_is_reported_and_spares_its_batch():
    cone = me.from_formula([["sqrt(x)"]], {"x": [0.5, 2]})
    with pytest.warns(me.AccuracyWarning, match=r"1 of 2 geodesics.*\[1\]"):
        ends = me.exp(cone, [1], [[0.4], [-5]])
    assert float(ends[0]) == pytest.approx(1.5**0.8)


def test_spline_baseline_converges_or_says_not():
    plane, p, q = me.Hyperbolic(2), [[-0.5, 1], [0, 1]], [[0.5, 1], [0.3, 1.5]]
    paths = me.baselines.spline_path(plane, p, q)
    assert_close(paths.length, plane.exact_distance(p, q), rtol=1e-3, atol=0)
    with pytest.warns(me.AccuracyWarning, match="2 of 2"):
        assert not me.baselines.spline_path(plane, p, q, max_steps=3).converged.any()


def test_a_warning_names_the_callers_line():
    with pytest.warns(me.AccuracyWarning) as caught:
        me.exp(me.Peaks(), [2.9, 2.9], [5.0, 5.0])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("by_metric", [False, True])
def test_a_path_crosses_a_pole_and_a_pole_has_no_longitude(by_metric):
    sphere = round_sphere()
    if by_metric:
        bounds = {"t": [0, "pi"], "f": [0, "2*pi"]}
        sphere = me.from_formula(metric=[[1, 0], [0, "sin(t)^2"]], bounds=bounds, periodic=["f"])
    p = [[0.01, 0], [1, 1], [3, 2], [0, 0], [0, 4], [0, 1], [0, 1]]
    q = [
        [0.01, math.pi],
        [0.5, 1 + math.pi],
        [3, 2 + math.pi],
        [1, 2],
        [1, 2],
        [0, 5],
        [math.pi, 3],
    ]
    true = double([0.02, 1.5, math.tau - 6, 1, 1, 0, math.pi])
    assert_close(me.shortest_path(sphere, p, q).length, true, rtol=1e-4, atol=1e-9)


def test_the_graph_finds_no_short_cut_along_a_steep_wall():
    crate = me.from_formula(["x", "y", "2*sin(2*x)*cos(1.5*y)"], {"x": [-3, 3], "y": [-3, 3]})
    paths = space_of(crate).solver.solve(
        double([[0.02, -2.95], [-3, -2.93]]), double([[-0.95, -3], [2.09, -2.75]])
    )
    assert paths.converged.all()
    assert (paths.graph_length > paths.length * (1 - 2e-4)).all()
