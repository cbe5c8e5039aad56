"""Gradients of solved lengths in what a manifold was made from, against finite differences."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import manifold_eikonal as me
from tests.examples import cube, double, hills, mostly_slow, train, wall_with_gap

BOX = [[-1, 1], [-1, 1]]
P, Q = (
    double([[-0.6, -0.5], [0.7, -0.4], [0.1, 0.2]]),
    double([[0.5, 0.6], [-0.5, 0.3], [0.1, 0.2]]),
)


def scaled(scale):
    return me.from_metric(lambda x: scale**2 * torch.eye(2), [[0, 2], [0, 2]])


def decoder(dim=2, out=8):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(dim, 16), nn.Tanh(), nn.Linear(16, out)).double()


def slope_along(tensors, total, step=1e-4):
    """Of `total()` along a random direction: by autograd, and by changing the tensors in place."""
    generator = torch.Generator().manual_seed(0)
    ways = [torch.rand(x.shape, generator=generator).to(x) - 0.3 for x in tensors]
    ways = [(way + way.mT) / 2 if way.ndim == 4 else way for way in ways]
    slopes = torch.autograd.grad(total(), tensors, materialize_grads=True)
    values = []
    with torch.no_grad():
        for move in (step, -2 * step):
            for x, way in zip(tensors, ways, strict=True):
                x += move * way
            values.append(total())
    found = sum((slope * way).sum() for slope, way in zip(slopes, ways, strict=True))
    return found, (values[0] - values[1]) / (2 * step)


def test_a_closure_has_gradients_and_is_followed():
    scale = double(2.0).requires_grad_()
    plane = scaled(scale)
    (me.shortest_path(plane, [0, 0], [1, 0]).length + 0.1 * scale).backward()
    assert_close(scale.grad, double(1.1))
    assert me.distance_map(plane, [[0, 0]], [[1, 0]]).distance.item() == pytest.approx(2, 1e-3)
    scale.data.fill_(3)
    assert me.distance_map(plane, [[0, 0]], [[1, 0]]).distance.item() == pytest.approx(3, 1e-3)
    assert_close(torch.autograd.grad(plane.norm([1, 1], [2, 0]), scale)[0], double(2.0))


def test_a_python_number_is_followed():
    options = {"scale": 2.0}
    line = me.from_metric(lambda x: options["scale"] ** 2 * torch.eye(1), [[0, 2]])
    for options["scale"] in (2.0, 3.0):
        assert me.distance_map(line, [[0]], [[1]]).distance == pytest.approx(options["scale"])


def test_gradients_under_torch_func():
    def time(speeds):
        return me.shortest_path(me.from_speeds(speeds), [0, 1], [3, 1]).length

    slope = torch.func.grad(lambda s: me.shortest_path(scaled(s), [0, 0], [1, 0]).length)
    assert_close(slope(double(2.0)), double(1.0))
    assert_close(torch.func.jacrev(time)(torch.full((4, 4), 2.0)).sum(), torch.tensor(-0.75))


@pytest.mark.filterwarnings("ignore:The box holds back")
@pytest.mark.parametrize(
    ("dim", "out", "wrap"),
    [
        (2, 8, None),
        pytest.param(6, 64, None, marks=pytest.mark.slow),
        pytest.param(2, 8, torch.jit.script, marks=pytest.mark.slow),
    ],
)
def test_a_trainable_module(dim, out, wrap):
    module = decoder(dim, out) if wrap is None else wrap(decoder(dim, out))
    manifold = me.from_immersion(module, [[-1, 1]] * dim, trainable=True)
    p, q = P.repeat(1, dim // 2), Q.repeat(1, dim // 2)
    both = slope_along(
        list(module.parameters()), lambda: me.shortest_path(manifold, p, q, 2).length.sum()
    )
    assert_close(*both, rtol=1e-3, atol=0)


def test_a_module_is_frozen_unless_it_is_trainable():
    module = decoder()
    manifold = me.from_immersion(module, BOX)
    before = manifold.metric(P)
    module[2].weight.data *= 2
    assert torch.equal(manifold.metric(P), before) and not before.requires_grad


def test_copies_follow_their_own_module():
    module = decoder()
    both = module, me.from_immersion(module, BOX, trainable=True)
    for own, manifold in (copy.deepcopy(both), pickle.loads(pickle.dumps(both))):
        before = manifold.metric(P)
        own[2].weight.data *= 2
        assert_close(manifold.metric(P), 4 * before)
        assert_close(both[1].metric(P), before)


@pytest.mark.slow
def test_a_level_set_and_a_boundary_move_their_paths():
    radius = double(0.5).requires_grad_()
    circle = me.from_constraint(lambda x: x.square().sum(-1) - radius**2, BOX)
    length = me.shortest_path(circle, [0.5, 0], [0, 0.5]).length
    assert_close(torch.autograd.grad(length, radius)[0], double(torch.pi / 2), rtol=1e-4, atol=0)
    holed = me.from_metric(lambda x: torch.eye(2), BOX, inside=lambda x: x.norm(dim=-1) - radius)
    length = me.shortest_path(holed, [-1, 0], [1, 0]).length
    # The angle through which the path hugs the hole.
    assert_close(torch.autograd.grad(length, radius)[0], double(torch.pi / 3), rtol=1e-3, atol=0)


def _tensors():
    lean = np.stack([hills(), hills()[::-1]], -1)
    return np.eye(2) + lean[..., None] * lean[..., None, :]


GRIDS = {
    "speeds": (me.from_speeds, 2 + hills(), {}),
    "heights": (me.from_heights, hills() / 3, {}),
    "costs": (me.from_costs, 2 + hills(), {"cost_scale": 3.0}),
    "tensors": (me.from_tensors, _tensors(), {}),
    "layers": (me.from_speeds, np.where(np.arange(20) < 9, 1.0, 2.0) * np.ones((24, 1)), {}),
    "blocked": (me.from_speeds, 2 + hills(), {"blocked": wall_with_gap()}),
    "window": (me.from_speeds, 2 + hills(40, 36), {"window": [[2, 30], [2, 30]], "stride": 2}),
}


@pytest.mark.parametrize("name", mostly_slow(GRIDS, ["speeds", "layers"]))
def test_gradients_in_a_grid(name):
    make, values, options = GRIDS[name]
    grid = torch.tensor(values, requires_grad=True)
    manifold, p, q = make(grid, **options), 10 + 9 * P, 11 + 9 * Q
    q[2] = p[2] = 5

    def total():
        return me.shortest_path(
            manifold, p, q, 2, tolerance=1e-8 if is_smooth else 1e-5
        ).length.sum()

    is_smooth = name not in ("layers", "blocked")
    both = slope_along([grid], total, step=1e-4 if is_smooth else 5e-3)
    assert_close(*both, rtol=1e-3 if is_smooth else 1e-2, atol=0)
    if name != "window":
        paths = me.shortest_path(manifold, p, q)
        rows = [torch.autograd.grad(x, grid, retain_graph=True)[0].flatten() for x in paths.length]
        matrix = torch.from_numpy(me.sensitivities(manifold, paths).toarray())
        assert_close(matrix, torch.stack(rows), rtol=0, atol=2e-2 * float(matrix.abs().max()))


def test_sensitivities_obey_eulers_identity_on_a_globe():
    # Times are homogeneous of degree -1 in the speeds.
    longitude, latitude = np.meshgrid(np.arange(0, 360, 10), np.arange(-60, 61, 10), indexing="ij")
    speeds = 3 + np.sin(np.radians(longitude)) * np.cos(np.radians(2 * latitude))
    globe = me.from_speeds(speeds, 10, origin=(0, -60), degrees=True)
    paths = me.shortest_path(globe, [[340, 10], [100, 0]], [[30, -20], [150, 30]], n_points=2)
    found = me.sensitivities(globe, paths) @ speeds.ravel()
    np.testing.assert_allclose(found, -paths.length, rtol=3e-4)
    with pytest.raises(me.InputError, match="not the shortest paths of this grid"):
        me.sensitivities(me.from_speeds(2 * speeds, 10, origin=(0, -60), degrees=True), paths)


@pytest.mark.parametrize("name", ["speeds", "layers"])
def test_initial_paths_need_no_graph(name):
    grid = torch.tensor(GRIDS[name][1], requires_grad=True)
    manifold, p, q = me.from_speeds(grid), 10 + 9 * P, 11 + 9 * Q
    earlier = me.shortest_path(manifold, p, q)
    grid.data *= 1 + 0.05 * torch.linspace(0, 1, 20)
    again = me.shortest_path(manifold, p + 0.1, q, initial=earlier)
    assert "_lattice" not in vars(manifold._space.graph)
    assert_close(again.length, me.shortest_path(manifold, p + 0.1, q).length, rtol=3e-4, atol=0)
    assert "_lattice" in vars(manifold._space.graph)
    with pytest.raises(me.InputError, match="the same pairs"):
        me.shortest_path(manifold, p[:2], q[:2], initial=earlier)


def test_a_gradient_that_cannot_be_given_is_an_error():
    scale = double(2.0).requires_grad_()
    plane, ends = scaled(scale), ([0.5, 0.5], [1, 1])
    field, vertices = train(plane, 2), torch.tensor(cube()[0], requires_grad=True)
    holed = torch.tensor(
        np.where(np.arange(36).reshape(6, 6) == 14, np.nan, 1.0), requires_grad=True
    )
    with pytest.warns(me.DataWarning, match="Filled"):
        filled = me.from_speeds(holed, max_hole=1)
    paths = me.shortest_path(plane, *ends)
    for value in (
        field.distance(*ends),
        field.cdist(*ends),
        field.log(*ends),
        paths.points,
        me.distance_map(plane, ends[:1], ends[1:]).distance,
        torch.autograd.grad(paths.length, scale, create_graph=True)[0],
        me.shortest_path(filled, *ends).length,
        filled.metric(ends),
        me.shortest_path(me.GaussianMixture(vertices[:2, :1]), [0], [1]).length,
        me.shortest_path(me.from_mesh(vertices, cube()[1]), [0, 0, 0], [1, 1, 1]).length,
    ):
        with pytest.raises(me.InputError, match=r"no gradient|only first derivatives"):
            (value.sum() + 0.1 * scale).backward()
    assert_close(
        torch.autograd.grad(field.distance(*ends, refine=True), scale)[0], double(0.5**0.5)
    )
    scale.data.fill_(3)
    with pytest.raises(me.InputError, match="has changed since"):
        field.distance(*ends)


def test_advice_for_modules_in_training_mode_and_for_tuples():
    module = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4))
    with pytest.raises(me.InputError, match=r"Call \.eval\(\)"):
        me.from_immersion(lambda z: module(z), BOX)
    assert not module[1].running_mean.any()
    module.eval()
    with pytest.raises(me.InputError, match=r"decoder\(z\)\[0\]"):
        me.from_immersion(lambda z: (module(z), z), BOX)
    assert me.from_immersion(lambda z: (module(z), z)[0], BOX).dim == 2
