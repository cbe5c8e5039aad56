"""Walking times, against closed forms on planes."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from scripts.problems.directed import sloping_plane
from tests.examples import double, hills


def ramp(slope, **options):
    return me.from_walking(slope * 10 * np.indices((6, 6))[0], 10, **options)


@pytest.fixture(scope="module")
def cliff():
    return ramp(2.0)


@given(st.floats(0, math.tau))
def test_toblers_pace_with_switchbacks(cliff, angle):
    step, rise = [math.cos(angle), math.sin(angle)], 2 * math.cos(angle)
    run = max(1, 3.5 * abs(rise))
    true = run * 0.6 * math.exp(3.5 * abs(rise / run + 0.05))
    assert cliff.norm([20, 20], step) == pytest.approx(true, 3e-4)
    assert cliff.reversed().norm([20, 20], np.negative(step)) == pytest.approx(true, 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.1, 0.4])
def test_maps_and_paths_by_r_walks_pace(slope):
    heights, exact = sloping_plane(slope, nodes=41)
    ground, source = me.from_walking(heights, 10, model="r.walk"), double([203, 198])
    found = me.distance_map(ground, source)
    assert (found.distance / exact(source, found.points) - 1).abs().mean() < 1e-4
    q = ground.sample(20, seed=1)
    assert_close(me.shortest_path(ground, q, source).length, exact(q, source), rtol=1e-3, atol=0)


def test_friction_makes_switchbacks_dearer():
    # A metre straight down takes 2 s, or 1.39 s in 4.7 m of switchbacks. With friction, only the
    # step's own run is spent at their slope.
    friction = np.broadcast_to([0, 0, 0, 0, 3, 3], (6, 6))
    ground = ramp(100.0, model="r.walk", friction=friction)
    times = ground.norm([[20, 0], [20, 50]], [-0.01, 0])
    assert_close(
        times,
        double([0.72 / 0.2125 - 1.9998, 1.9998 + 0.01 * (3.72 - 2 * 0.2125 * 1.9998)]),
        rtol=2e-4,
        atol=0,
    )


@pytest.mark.parametrize("exp", [torch.exp, np.exp, math.exp])
def test_a_pace_of_ones_own(exp):
    own = ramp(0.2, model=lambda slope: 0.6 * exp(3.5 * abs(slope + 0.05)))
    steps = [[1, 0], [-1, 0.5]]
    assert_close(own.norm([20, 20], steps), ramp(0.2).norm([20, 20], steps), rtol=1e-4, atol=0)


def test_the_fit_is_regular_where_every_axis_and_diagonal_zigzags():
    ground = space_of(me.from_walking(np.indices((6, 6)).T @ [30.0, 15.0], 10)).geometry
    metric = ground.metric(double([20, 20]))
    assert torch.linalg.eigvalsh(metric)[0].sqrt() == pytest.approx(0.6 * math.exp(0.175), 1e-3)


def test_a_bad_pace_is_refused():
    with pytest.raises(me.InputError, match=r"slope of -0\.5 is"):
        ramp(0, model=lambda slope: 1 + 2 * slope)
    with pytest.raises(me.InputError, match=r'"tobler", "r\.walk" or a function'):
        ramp(0, model="naismith")


def test_the_compiled_lines_are_torchs():
    friction = 0.5 + hills()[::-1] / 2
    geometry = space_of(me.from_walking(8 * hills(), 10, friction=friction)).geometry
    start, stop = geometry.samples(32).chunk(2)
    ticks = torch.linspace(0, 1, 4001).double()[1::2, None, None]
    true = (
        geometry.squared_cost(start.lerp(stop, ticks), (stop - start).expand(2000, -1, -1))
        .sqrt()
        .mean(0)
    )
    np.testing.assert_allclose(geometry.line_lengths(start.numpy(), stop.numpy()), true, rtol=2e-3)


@pytest.mark.slow
def test_gradients_in_the_heights_and_the_friction():
    tilt, friction = double(0.1).requires_grad_(), double(0.2).requires_grad_()
    heights = tilt * 10 * torch.arange(9.0)[:, None].expand(9, 9)
    ground = me.from_walking(heights, 10, model="r.walk", friction=friction)
    time = me.shortest_path(ground, [10, 10], [70, 30]).length
    found = torch.stack(torch.autograd.grad(time, [tilt, friction]))
    assert_close(found, double([6 * 60, math.hypot(60, 20)]), rtol=1e-3, atol=0)
