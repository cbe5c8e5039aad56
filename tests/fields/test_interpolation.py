"""Points and velocities on geodesics, refined logs, and the normal law."""

import pickle

import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.fields.queries import _interpolation
from manifold_eikonal.fields.queries._normal import normal_samples
from manifold_eikonal.geometry import space_of
from tests.examples import (
    EVERY_KIND,
    cube,
    double,
    mostly_slow,
    relative_l2,
    round_sphere,
    untrained,
)


def _misses(space, p, q, t, x):
    whole, first, last = me.shortest_path(
        space, torch.stack([p, p, x]), torch.stack([q, x, q])
    ).length
    return (first / whole - t).abs().maximum((last / whole - 1 + t).abs())


def test_points_and_velocities_on_peaks(peaks_field):
    space = peaks_field.manifold
    (p, q), t = space.sample(160, seed=0).chunk(2), torch.linspace(0, 1, 80).double()
    x, v = peaks_field.interpolate(p, q, t)
    true_x, true_v = peaks_field.interpolate(p, q, t, refine=True)
    assert _misses(space, p, q, t, true_x).quantile(0.95) < 1e-4
    assert_close(
        space.norm(true_x, true_v), me.shortest_path(space, p, q).length, rtol=1e-3, atol=0
    )
    misses = _misses(space, p, q, t, x)
    assert misses.median() < 1e-3 and misses.max() < 2e-2
    assert (space.norm(x, v - true_v) / space.norm(x, true_v)).median() < 0.02
    assert_close(x[[0, -1]], torch.stack([p[0], q[-1]]))


def test_points_that_miss_are_solved(half_plane_field, monkeypatch):
    monkeypatch.setattr(_interpolation, "_TRIES", ((1, 0.0),))
    x = half_plane_field.interpolate([-1, 0.5], [1, 0.5], [[0.5]])[0]
    assert_close(x, double([[[0, 1.25**0.5]]]), rtol=0, atol=1e-4)


def test_gradients_are_the_solved_paths(half_plane_field):
    p, q, t = (double(x).requires_grad_() for x in ([-1, 0.6], [0.7, 1.5], 0.3))

    def true(p, q, t):
        """On a half circle round (c, 0), at arc length s from its top."""
        c = (q.square().sum() - p.square().sum()) / (2 * (q[0] - p[0]))
        r = (p[0] - c).hypot(p[1])
        first, last = (((x[0] - c) / r).atanh() for x in (p, q))
        s = first.lerp(last, t)
        x = torch.stack([c + r * s.tanh(), r / s.cosh()])
        return x, torch.stack([x[1] ** 2 / r, -x[1] * s.tanh()]) * (last - first)

    found, wanted = (
        torch.autograd.functional.jacobian(lambda *ends: torch.cat(f(*ends, t.detach())), (p, q))  # noqa: B023
        for f in (half_plane_field.interpolate, true)
    )
    assert_close(found, wanted, rtol=0, atol=1e-3)
    x, v = half_plane_field.interpolate(p, q, t)
    assert_close(torch.autograd.grad(x.sum(), t, retain_graph=True)[0], v.sum())
    with pytest.raises(me.InputError, match="no derivative in t"):
        torch.autograd.grad(v.sum(), t)
    with pytest.raises(me.InputError, match="from 0 to 1"):
        half_plane_field.interpolate(p, q, 1.2)


@pytest.mark.parametrize("name", mostly_slow(list(EVERY_KIND), ["map", "mesh", "sphere-4"]))
def test_every_kind_has_points_along_its_paths(name):
    space = EVERY_KIND[name]()
    (p, q), t = space.sample(8, seed=0).chunk(2), double([0.02, 0.3, 0.5, 0.9])
    x, v = untrained(space, "model.hubs=0").interpolate(p, q, t, refine=True)
    paths = me.shortest_path(space, p, q, 2)
    most = 0.05 if name == "web" else 0.01
    assert _misses(space, p, q, t, paths.at(t).diagonal().T).max() < most
    assert relative_l2(space.norm(x, v), paths.length) < 0.1


def test_transport_over_a_pole_and_round_a_triangle():
    globe = round_sphere()
    corners = double([[0.5, 0.3], [0.6, 3.4], [1.5, 2.0]])
    paths, w = (
        [me.shortest_path(globe, corners[k - 1], corners[k], 2) for k in (1, 2, 0)],
        double([1, 0]),
    )
    for path in paths:
        w = path.transport(w)
    a, b, c = globe.immerse(corners)
    area = 2 * torch.atan2(torch.stack([a, b, c]).det().abs(), 1 + a @ b + b @ c + c @ a)
    assert_close(
        torch.stack([w[0], globe.norm(corners[0], w)]), double([area.cos(), 1]), rtol=0, atol=1e-4
    )
    assert gradcheck(
        lambda q: me.shortest_path(me.Sphere(2), a, q).transport(c), b.requires_grad_()
    )
    with pytest.raises(me.InputError, match="pickled"):
        pickle.loads(pickle.dumps(paths[0])).at(0.5)


def test_exp_of_a_refined_log_arrives_or_says_so(peaks_field):
    space = peaks_field.manifold
    p, q = 0.6 * space.sample(24, seed=1).view(2, 12, 2)
    for tolerance, v in (
        (1e-5, me.log(space, p, q)),
        (1e-7, peaks_field.log(p, q, tolerance=1e-7)),
    ):
        assert (space.norm(q, me.exp(space, p, v) - q) <= tolerance * space.norm(p, v)).all()
    low = me.from_formula(
        metric="1/y^2",
        bounds={"x": [-1, 1], "y": [0.5, 0.7]},
        extent={"x": [-1, 1], "y": [0.5, 0.7]},
    )
    with pytest.warns(me.AccuracyWarning, match="misses its end"):
        me.log(low, [-1, 0.5], [1, 0.5])


@pytest.mark.parametrize("sigma", [0.01, 0.15])
def test_the_normal_law_by_walks_and_by_rejection(half_plane_field, sigma):
    x = half_plane_field.sample_normal([0, 1.2], sigma, 1500, seed=0)
    radii = half_plane_field.manifold.exact_distance([0, 1.2], x) / sigma
    assert stats.kstest(radii, stats.rayleigh.cdf).pvalue > 0.01
    logs = me.log(half_plane_field.manifold, [0, 1.2], x[:300], tolerance=1)
    assert logs.mean(0).norm() < 0.25 * sigma


@pytest.mark.parametrize("mean", [[0.5, 0.5, 1], [0.5, 0.995, 1]], ids=["face", "edge"])
def test_the_normal_law_on_a_mesh_however_narrow(mean):
    box, mean = me.from_mesh(*cube()), torch.tensor(mean).double()

    def unfolded(x):
        return torch.stack([x[:, 0], x[:, 1] + 1 - x[:, 2]], 1) - mean[:2]

    def distance(x):
        return unfolded(x).norm(dim=1).maximum((x - mean).norm(dim=1))

    generator = torch.Generator().manual_seed(0)
    x = normal_samples(space_of(box), distance, mean, 0.01, 800, generator)
    for axis in unfolded(x).T:
        assert stats.kstest(axis / 0.01, stats.norm.cdf).pvalue > 0.01
