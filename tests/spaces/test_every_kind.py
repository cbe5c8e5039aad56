"""What every kind of space must do behind the seam."""

import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from manifold_eikonal.geometry import Request, pull_back
from manifold_eikonal.geometry._manifold import space_of
from tests.examples import EVERY_KIND, QUICK_KINDS, mostly_slow


@pytest.fixture(params=mostly_slow(EVERY_KIND, QUICK_KINDS), scope="module")
def space(request):
    return space_of(EVERY_KIND[request.param]())


def _draw(space, count, seed):
    return space.points.draw(count, torch.Generator().manual_seed(seed))


@settings(max_examples=5)
@given(st.integers(0, 999), st.floats(0, 2))
def test_drawn_and_settled_points_belong_to_the_space(space, seed, stride):
    x = _draw(space, 20, seed)
    assert torch.equal(x, _draw(space, 20, seed))
    assert_close(space.points.project(space.points.checked(x, "x")), x)
    moved = space.points.project(x + stride * (_draw(space, 20, seed + 1) - x.roll(1, 0)))
    # A cloud's patches meet only nearly, and a far point may land nearer to the next one's node.
    slack = {"atol": 2e-4, "rtol": 0} if space.tags.has_unit_metric else {}
    assert_close(space.points.project(space.points.checked(moved, "x")), moved, **slack)
    space.points.checked(space.points.spread(20, seed), "x")


def test_solved_lengths_are_a_metric_and_paths_lie_in_the_space(space):
    p, q, via = _draw(space, 18, 0).chunk(3)
    paths = space.solver.solve(
        torch.cat([p, q, p, via, p]), torch.cat([q, p, via, q, p]), Request(16)
    )
    there, back, first, second, nowhere = paths.length.chunk(5)
    assert paths.converged.all()
    if space.reversed is not None:
        assert not torch.allclose(there, back, rtol=1e-2)
        back = space.reversed().solver.solve(q, p).length
    assert_close(there, back, rtol=3e-3, atol=0)
    assert (there <= (first + second) * (1 + 3e-3)).all()
    assert (nowhere == 0).all()
    assert (paths.along.diff(dim=1) >= 0).all()
    assert_close(paths.points[:6, 0], p)
    assert space.domain.difference(paths.points[:6, -1], q).abs().max() < 1e-9
    space.domain.points(paths.points, "path", for_paths=True)
    if space.geometry.has_immersion:
        assert (
            there
            >= (space.geometry.immerse(p) - space.geometry.immerse(q)).norm(dim=1) * (1 - 1e-6)
        ).all()


def test_covectors_are_the_unit_gradient_of_the_length(space):
    p, q = _draw(space, 16, 1).chunk(2)
    paths = space.solver.solve(p, q, Request(16))
    covector = paths.covectors[:, -1]
    vector = space.geometry.raise_index(q, covector)
    assert_close((vector * covector).sum(1), torch.ones(8).double(), rtol=1e-3, atol=0)
    step = 0.02 * paths.length
    shorter = space.solver.solve(p, space.points.project(q - vector * step[:, None])).length
    assert float(((paths.length - shorter) / step).median()) == pytest.approx(1, abs=0.05)


def test_cheap_paths_agree_with_careful_ones(space):
    p, q = _draw(space, 32, 2).chunk(2)
    cheap = space.solver.solve(p, q, Request(16, 5e-4, 1, "cheap"))
    assert cheap.converged.sum() >= 14
    assert (cheap.length / space.solver.solve(p, q).length - 1).abs().median() < 2e-3


def test_a_space_survives_pickling(space):
    twin, (p, q) = pickle.loads(pickle.dumps(space)), _draw(space, 8, 3).chunk(2)
    assert torch.equal(_draw(twin, 8, 3), torch.cat([p, q]))
    assert torch.equal(twin.geometry.metric(p), space.geometry.metric(p))
    # The metric of a map or a cloud is the identity, so only lengths show that it is whole.
    assert torch.equal(twin.solver.solve(p, q).length, space.solver.solve(p, q).length)


def test_close_distances_are_the_solvers_and_have_gradients_under_torch_func(space):
    # Settled from afar, so that some lie on a wall or on the side of an obstacle.
    p = space.points.project(space.domain.spread(24))
    q = space.points.project(p + 1e-4 * (_draw(space, 24, 4) - p))
    found, _, covector = pull_back(space.close_pairs.distance, p, q)
    seen = found.isfinite()
    assert seen.sum() > 16
    assert_close(found[seen], space.solver.solve(p, q).length[seen], rtol=1e-2, atol=1e-7)
    assert covector[seen].isfinite().all()
