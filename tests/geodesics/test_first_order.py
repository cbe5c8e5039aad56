"""The first-order solver, on a decoder that hides a sphere."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geodesics import _first_order, _shortening
from manifold_eikonal.geodesics._first_order import descend, first_nodes, suits_first_order
from manifold_eikonal.geodesics.relaxing import _lbfgs, _preconditioner
from manifold_eikonal.geometry import Request, space_of
from scripts.problems.many_dimensions import KNOWN
from tests.devices import Waits
from tests.examples import by_solver, train

SPHERE = me.Sphere(8)
# Axes of very different lengths, and an isometry into 64 coordinates.
STRETCH = torch.logspace(0.3, -1.5, 8).double()
ISOMETRY = torch.linalg.qr(torch.randn(64, 9, generator=torch.Generator().manual_seed(0)).double())[
    0
]


def on_sphere(z):
    x = z * STRETCH
    return torch.cat([2 * x, 1 - x.square().sum(-1, True)], -1) / (1 + x.square().sum(-1, True))


@pytest.fixture(scope="module")
def hidden():
    box = [[-0.3, 0.3]] * 8
    return me.from_immersion(lambda z: on_sphere(z) @ ISOMETRY.T, box, extent=[[-1, 1]] * 8)


def pairs(manifold, count=64):
    p, q = manifold.sample(2 * count, seed=1).chunk(2)
    return p, q, SPHERE.exact_distance(on_sphere(p), on_sphere(q))


@pytest.mark.parametrize("tolerance", [2e-3, 2e-4])
@pytest.mark.parametrize("on_gpu", [False, True])
def test_its_error_estimate_is_honest(hidden, tolerance, on_gpu, request):
    if on_gpu:
        request.getfixturevalue("as_on_a_gpu")
    geometry, (p, q, true) = space_of(hidden).geometry, pairs(hidden)
    assert suits_first_order(geometry)
    paths = descend(geometry, torch.stack([p, q], 1), tolerance, 16)
    assert paths.converged.all() and (paths.length / true - 1).abs().max() < tolerance
    line = hidden.immerse(torch.lerp(p, q, torch.linspace(0, 1, 65).double()[:, None, None]))
    assert (line.diff(dim=0).norm(dim=2).sum(0) / true - 1).max() > 2e-3


def test_what_it_cannot_reach_goes_on_to_newton(hidden):
    p, q, _ = pairs(hidden, 8)
    # No length at all, and one that float32 does not resolve.
    q[0], q[1] = p[0], p[1] + 1e-7
    true = SPHERE.exact_distance(on_sphere(p), on_sphere(q))
    for tolerance in (1e-3, 1e-6):
        paths = me.shortest_path(hidden, p, q, starts=1, tolerance=tolerance)
        assert_close(paths.length, true, rtol=tolerance, atol=0)


@pytest.mark.slow
def test_a_fields_tolerance_is_met(hidden):
    field, (p, q, true) = train(hidden, 2), pairs(hidden)
    assert (field.distance(p, q) / true - 1).abs().max() > 1e-3
    assert_close(field.distance(p, q, tolerance=1e-3), true, rtol=1e-3, atol=0)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    for module in (_first_order, _lbfgs, _preconditioner):
        monkeypatch.setattr(module, "is_accelerator", lambda device: True)


def test_its_steps_wait_for_nothing(hidden, as_on_a_gpu):
    for manifold in (hidden, me.Hyperbolic(4)):
        geometry = space_of(manifold).geometry
        starts = first_nodes(geometry, manifold.sample(8, seed=0).view(4, 2, -1))
        _lbfgs.Descent(geometry, starts).step()
        with Waits() as waits:
            descent = _lbfgs.Descent(geometry, starts)
            for _ in range(9):
                descent.step()
        assert not waits.found and (descent.remaining() >= 0).all()
        assert not torch.equal(descent.paths, starts)


@pytest.mark.parametrize(
    "manifold", [me.Hyperbolic(5), me.Hypersphere(4)], ids=["metric", "immersion"]
)
def test_paths_in_bulk_have_honest_errors_and_true_tangents(manifold):
    space, (p, q) = space_of(by_solver(manifold)), manifold.sample(200, seed=0).chunk(2)
    routes = torch.stack([p, p + space.domain.difference(p, q)], 1)
    paths = descend(space.geometry, routes, 1e-3, 2)
    true = space.exact_distance(p, q.requires_grad_())
    covectors, kept = torch.autograd.grad(true.sum(), q)[0], paths.converged
    misses = (paths.length / true.detach() - 1)[kept].abs()
    assert kept.double().mean() > 0.9 and (misses > 1e-3).double().mean() <= 0.05
    assert (
        (paths.covectors[:, -1] - covectors).norm(dim=1) / covectors.norm(dim=1)
    ).median() < 0.03


def test_a_gpu_takes_it_for_any_function(as_on_a_gpu, monkeypatch):
    plane = by_solver(me.Hyperbolic(4))
    p, q = plane.sample(12, seed=0).chunk(2)
    monkeypatch.setattr(_shortening, "relax", None)
    found = me.shortest_path(plane, p, q, tolerance=2e-3)
    assert_close(found.length, plane.exact_distance(p, q), rtol=2e-3, atol=0)


@pytest.mark.slow
def test_scouting_in_bulk_betters_the_straight_line():
    known = KNOWN["peaks-peaks"]
    solver, (p, q, true) = space_of(known.manifold()).solver, known.truth(100)
    wrong = [
        int((solver.solve(p, q, Request(2, 1e-3, starts, "bulk")).length > 1.01 * true).sum())
        for starts in (1, 4)
    ]
    assert wrong[0] > 20 and wrong[1] <= 8


@given(st.integers(1, 5), st.sampled_from([4, 16]), st.integers(0, 99))
def test_preconditioners_invert_the_weighted_laplacian(dim, segments, seed):
    generator = torch.Generator().manual_seed(seed)
    root, moves = (
        torch.randn(3, *shape, dim, generator=generator).double()
        for shape in ((4, dim), (2, segments - 1))
    )
    metrics = root @ root.mT + torch.eye(dim)
    stretches = torch.nn.functional.pad(moves, (0, 0, 1, 1)).diff(dim=2)
    pulls = (metrics.repeat_interleave(segments // 4, 1)[:, None] @ stretches[..., None])[..., 0]
    rows = torch.tensor([2, 0])
    for kind in (_preconditioner._Banded, _preconditioner._Summed):
        inverse = kind(metrics, torch.ones_like(moves[:, 0], dtype=torch.bool))
        inverse.keep(rows)
        assert_close(inverse.solve(-pulls.diff(dim=2)[rows]), moves[rows])


def test_an_expensive_metric_is_descended_from_as_few_segments_as_see_it(monkeypatch):
    """A wall across one axis adds its own excess to a path along that axis."""

    def metric(x):
        idle = 0 * (x @ torch.ones(4, 600).to(x)).exp().sum(1)
        return (1 + 30 * (-((x[:, 0] / 0.02) ** 2)).exp() + idle) ** 2

    space = me.from_metric(metric, [[-1, 1]] * 4)
    p, q = torch.zeros(2, 3, 4).double()
    p[:, 0], q[:, 0] = torch.tensor([[-0.9, 0.2, -0.3], [0.8, 0.9, -0.8]])
    monkeypatch.setattr(_shortening, "relax", None)
    found = me.shortest_path(space, p, q, starts=1, tolerance=2e-3).length
    true = torch.tensor([1.7 + 0.6 * torch.pi**0.5, 0.7, 0.5]).double()
    assert_close(found, true, rtol=2e-3, atol=0)
