"""Spaces of matrices and their products, against SciPy and against our own solver."""

import math
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.spaces.charts.implicit import _graph
from tests.examples import by_solver, double, mostly_slow, relative_l2, train

CLOSED = {
    "affine": lambda: me.SPD(3),
    "log-euclidean": lambda: me.SPD(3, "log-euclidean"),
    "bures": lambda: me.SPD(3, "bures"),
    "grassmann": lambda: me.Grassmann(4, 2),
    "rotations": me.Rotations,
    "sphere": lambda: me.Sphere(3),
    "poses": lambda: me.product(me.Rotations(), me.Euclidean(3), weights=(1, 2)),
}
BY_SCIPY = {
    "affine": lambda a, b: np.linalg.norm(np.log(linalg.eigvalsh(b, a))),
    "log-euclidean": lambda a, b: np.linalg.norm(linalg.logm(a) - linalg.logm(b)),
    "bures": lambda a, b: math.sqrt(
        np.trace(a + b - 2 * linalg.sqrtm(linalg.sqrtm(a) @ b @ linalg.sqrtm(a)))
    ),
}
EXACTLY = {"rtol": 1e-10, "atol": 1e-10}


@pytest.mark.parametrize("metric", BY_SCIPY)
@pytest.mark.parametrize("scale", [1, 1e-12])
def test_positive_matrices_against_scipy_at_any_scale(metric, scale):
    space = me.SPD(4, metric)
    a, b = space.sample(12, seed=0).view(2, 6, 4, 4)
    true = double([*map(BY_SCIPY[metric], a.numpy(), b.numpy())])
    found = me.shortest_path(space, scale * a, scale * b).length
    assert_close(found, true * (scale**0.5 if metric == "bures" else 1), rtol=1e-11, atol=0)
    v = me.log(space, scale * a, scale * b)
    carried = me.parallel_transport(space, scale * a, v, v)
    assert_close(carried / scale, -me.log(space, b, a), rtol=1e-6, atol=1e-6)


def test_subspaces_and_poses_against_scipy():
    y, z = np.random.default_rng(0).normal(size=(2, 8, 5, 2))
    z[0], y[1], z[1] = y[0] + 1e-9 * z[0], np.eye(5)[:, :2], np.eye(5)[:, 2:4]
    true = double(
        [np.linalg.norm(linalg.subspace_angles(*both)) for both in zip(y, z, strict=True)]
    )
    assert_close(me.shortest_path(me.Grassmann(5, 2), y, z).length, true, rtol=0, atol=1e-12)

    poses = CLOSED["poses"]()
    p, q = poses.sample(16, seed=0).chunk(2)
    a, b = (Rotation.from_matrix(x[:, :9].view(-1, 3, 3).numpy()) for x in (p, q))
    true = double((a.inv() * b).magnitude()).hypot(2 * (p - q)[:, 9:].norm(dim=1))
    assert_close(me.shortest_path(poses, p, q).length, true, rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", CLOSED)
@settings(max_examples=5)
@given(seed=st.integers(0, 999), t=st.floats(0, 1))
def test_closed_forms_agree_with_each_other(name, seed, t):
    space = CLOSED[name]()
    p, q = space.sample(8, seed=seed).chunk(2)
    v, paths = me.log(space, p, q), me.shortest_path(space, p, q, 2)
    assert_close(me.exp(space, p, v), q, **EXACTLY)
    assert_close(space.tangent(p, v), v, **EXACTLY)
    assert_close(space.norm(p, v), paths.length, **EXACTLY)
    assert_close(space.exact_distance(p, paths.at(t)), t * paths.length, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", mostly_slow(list(CLOSED)[:6], ["affine", "grassmann"]))
def test_the_solver_finds_the_closed_forms(name):
    space = CLOSED[name]()
    p, q = space.sample(8, seed=1).chunk(2)
    true, found = (me.shortest_path(own, p, q, 5) for own in (space, by_solver(space)))
    assert_close(found.length, true.length, rtol=3e-6, atol=0)
    assert_close(found.points, true.points, rtol=1e-2, atol=1e-2)
    assert not torch.equal(found.points, true.points)


@pytest.mark.parametrize("name", mostly_slow(list(CLOSED), ["affine", "bures", "grassmann"]))
def test_derivatives_where_eigenvalues_repeat(name):
    space = CLOSED[name]()
    p, q = space.sample(2, seed=2)
    if space.name == "SPD":
        p, q = torch.eye(3).double().flatten(), double([2, 2, 3]).diag().flatten()
    elif name == "grassmann":
        p, q = space.project([[[1, 0], [0, 1], [0, 0], [0, 0]], [[2, 0], [0, 2], [1, 0], [0, 1]]])
    ends = p.clone().requires_grad_(), q.clone().requires_grad_()
    quickly = {"fast_mode": True, "atol": 1e-5}
    for function in (space.exact_distance, lambda *x: me.shortest_path(space, *x).length):
        assert gradcheck(function, ends, **quickly) and gradgradcheck(function, ends, **quickly)
    assert gradcheck(lambda *x: me.log(space, *x), ends, **quickly)
    assert gradcheck(lambda *x: me.shortest_path(space, *x, 3).points, ends, **quickly)
    same = p.clone().requires_grad_()
    assert torch.autograd.grad(space.exact_distance(same, p).square(), same)[0].abs().max() < 1e-12


@pytest.mark.parametrize(
    ("space", "scalar"),
    [
        (lambda: me.SPD(3), -3 * 2 * 5 / 8),
        (lambda: me.Grassmann(4, 2), 2 * 2 * 2),
        (lambda: me.Stiefel(4, 1, "canonical"), 6),
        (lambda: me.Stiefel(3, 2, "canonical"), 1.5),
        (lambda: me.product(me.Sphere(2), me.Hyperbolic(2), weights=(1, 2)), 2 - 2 / 4),
    ],
)
def test_scalar_curvatures(space, scalar):
    found = space().ricci_scalar(space().sample(2, seed=0))
    assert_close(found, torch.full_like(found, scalar), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("metric", ["euclidean", "canonical"])
def test_arcs_of_frames_against_their_exp(metric):
    space = me.Stiefel(7, 3, metric)
    p, noise = space.sample(8, seed=0).chunk(2)
    v, lengths = space.tangent(p, noise), double([0.01, 0.7, 1.5, 2.2])
    v = v * (lengths / space.norm(p, v))[:, None]
    paths = me.shortest_path(space, p, q := me.exp(space, p, v))
    assert_close(paths.length, lengths, rtol=2e-6, atol=0)
    assert_close(me.log(space, p, q), v, rtol=0, atol=1e-4)
    assert_close(paths.transport(v), me.parallel_transport(space, p, v, v), rtol=0, atol=1e-4)


def test_a_users_frames_need_no_graph():
    rows, columns = torch.triu_indices(4, 4)

    def gram(x):
        return (x.view(-1, 4, 4).mT @ x.view(-1, 4, 4) - torch.eye(4))[:, rows, columns]

    written, turn = me.from_constraint(gram, [[-1, 1]] * 16), torch.rand(6, 4, 4).double()
    ends = torch.eye(4).double().flatten(), torch.matrix_exp(turn - turn.mT).flatten(1)
    with mock.patch.object(_graph, "NeighbourGraph", side_effect=AssertionError):
        found = me.shortest_path(written, *ends).length
    assert_close(found, (turn - turn.mT).norm(dim=(1, 2)), rtol=2e-6, atol=0)


def test_no_path_joins_a_rotation_to_a_reflection():
    turned, mirrored = np.diag([1.0, -1, -1, 1]), np.diag([1.0, 1, 1, -1])
    found = me.shortest_path(me.Stiefel(4, 4), np.eye(4), [turned, mirrored]).length
    assert_close(found, double([math.pi * 2**0.5, math.inf]), rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("space", "point", "cause"),
    [
        (lambda: me.SPD(2), [[1, 2], [2, 1]], "not positive definite"),
        (lambda: me.SPD(2), [[1, 3], [3, 9]], "not positive definite"),
        (lambda: me.SPD(2), [[2, 1], [0, 2]], "not symmetric"),
        (lambda: me.Stiefel(3, 2), [[1, 0], [0, 1.1], [0, 0]], "orthonormal"),
        (lambda: me.Grassmann(3, 2), [[1, 2], [2, 4], [3, 6]], "rank 2"),
        (lambda: me.Grassmann(3, 2), np.diag([1.0, 0, 0]), "rank 1, not 2"),
        (lambda: me.Grassmann(3, 1), np.diag([0.8, 0.2, 0]), "no orthogonal projector"),
    ],
)
def test_a_wrong_matrix_is_named_and_a_rounded_one_is_projected(space, point, cause):
    space = space()
    x = space.sample(3, seed=0)
    with pytest.raises(me.InputError, match=cause):
        me.shortest_path(space, x, point)
    assert me.shortest_path(space, x, x.round(decimals=3)).length.max() < 0.02


@pytest.mark.parametrize("name", mostly_slow(list(CLOSED), ["affine", "poses"]))
def test_statistics_need_no_field(name):
    space = CLOSED[name]()
    centres = space.sample(2, seed=3)
    steps = space.tangent(centres[:, None], 0.05 * torch.randn(2, 10, space.dim).double())
    steps = 0.1 * steps / space.norm(centres[:, None], steps)[..., None]
    x = me.exp(space, centres[:, None], torch.cat([steps, -steps], 1))
    for centre in (me.FrechetMean, me.GeometricMedian):
        assert space.exact_distance(centre(space).fit(x[0]).estimate_, centres[0]) < 1e-5
    clusters = me.KMeans(space, 2, n_init=1, random_state=0).fit(x.flatten(0, 1))
    found = clusters.cluster_centers_[clusters.labels_[[0, -1]]]
    assert space.exact_distance(found, centres).max() < 1e-3
    pca = pickle.loads(pickle.dumps(me.TangentPCA(space).fit(x[0])))
    assert_close(double(pca.inverse_transform(pca.transform(x[0]))), x[0], rtol=1e-5, atol=1e-5)


def test_the_affine_mean_of_widely_spread_matrices():
    space = me.SPD(8, eigenvalues=(1e-4, 1e4))
    x = space.sample(200, seed=0)
    mean = me.FrechetMean(space, tol=1e-9).fit(x.view(-1, 8, 8))
    assert space.norm(mean.estimate_, me.log(space, mean.estimate_, x).mean(0)) < 1e-7
    assert mean.n_iter_ <= 10
    assert mean.variance_ == pytest.approx(
        float(space.exact_distance(mean.estimate_, x).square().mean())
    )


@pytest.mark.parametrize("make", [lambda: me.SPD(24), lambda: me.Grassmann(24, 3)])
def test_large_matrices_have_statistics_but_no_field(make):
    space = make()
    p, q = space.sample(2, seed=0)
    middle = me.shortest_path(space, p, q, 2).at([0.4, 0.5, 0.6])
    mean = me.KMeans(space, 1, n_init=1).fit(middle[::2]).cluster_centers_
    assert space.exact_distance(mean, middle[1]) < 1e-3
    with pytest.raises(me.InputError, match="None is needed"):
        me.fit(space)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["affine", "log-euclidean", "bures", "lines"])
def test_a_field_learns_without_the_closed_form(name, tmp_path):
    space = me.Grassmann(3, 1) if name == "lines" else CLOSED[name]()
    p, q = space.sample(400, seed=5).chunk(2)
    train(space, 300, run_dir=tmp_path)
    field = me.load(tmp_path)
    assert relative_l2(field.distance(p, q), space.exact_distance(p, q)) < 1e-2
    if space.name == "SPD":
        assert_close(field.distance(p, 1e3 * q), space.exact_distance(p, 1e3 * q))
