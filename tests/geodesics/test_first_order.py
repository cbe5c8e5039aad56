"""The first-order solver, on a decoder that hides a sphere."""

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geodesics._first_order import descend, suits_first_order
from manifold_eikonal.geometry import space_of
from tests.examples import train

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
def test_its_error_estimate_is_honest(hidden, tolerance):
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
