"""Costs of one's own, and all that is built on a directed manifold."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from manifold_eikonal.fields import trial_pairs_of
from manifold_eikonal.geometry import space_of
from tests.examples import double, mostly_slow, relative_l2, train, untrained

PLANE = me.Hyperbolic(2)


def tilted_plane():
    """The half-plane, with the change of 0.5 log y added to its cost."""
    return me.from_finsler("(hypot(dx, dy) + 0.5*vy) / y", PLANE.bounds, extent=PLANE.extent)


def tilted_distance(p, q):
    return PLANE.exact_distance(p, q) + 0.5 * (q[..., 1] / p[..., 1]).log()


@pytest.fixture(scope="module")
def tilted():
    return tilted_plane()


@pytest.fixture(scope="module")
def field(shared_run, tilted):
    sizes = ["model.hubs=64", "anchors.count=1000", "model.hub_nodes=4000"]
    return me.load(shared_run("tilted", tilted, 300, *sizes), tilted)


def test_paths_and_their_derivatives(tilted):
    ends = tilted.sample(16, seed=1).view(2, 8, 2)
    assert_close(me.shortest_path(tilted, *ends).length, tilted_distance(*ends), rtol=2e-6, atol=0)
    found = torch.func.hessian(lambda x: me.shortest_path(tilted, *x).length)(ends[:, 0])
    assert_close(
        found, torch.func.hessian(lambda x: tilted_distance(*x))(ends[:, 0]), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("dim", mostly_slow([1, 3, 4], [1]))
def test_any_dimension(dim):
    drift = torch.linspace(0.2, 0.4, dim).double().requires_grad_()
    flat = me.from_finsler(lambda x, v: v.norm(dim=-1) + v @ drift, [[0, 1]] * dim)
    p, q = flat.sample(8, seed=1).chunk(2)
    length = me.shortest_path(flat.reversed(), q, p).length
    assert_close(length, (q - p).norm(dim=1) + (q - p) @ drift)
    assert_close(torch.autograd.grad(length.sum(), drift)[0], (q - p).sum(0))
    geometry = space_of(flat).geometry
    assert_close(geometry.raise_index(p, geometry.lower(p, q - p)), q - p, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("cost", "fault"),
    [
        ("hypot(dx, dy) + 2*x*dx", "not positive"),
        ("hypot(dx, dy) + 0.72*(dx + dy)", "not positive"),
        ("dx^2 + dy^2", "does not scale"),
        ("hypot(dx, dy) + 1", "does not scale"),
        ("(sqrt(abs(dx)) + sqrt(abs(dy)))^2", "not convex"),
    ],
)
def test_what_is_no_cost_is_refused_with_the_place(cost, fault):
    with pytest.raises(me.InputError, match=rf"{fault}.* at \(.*for the velocity"):
        me.from_finsler(cost, {"x": [0, 1], "y": [0, 1]})


@pytest.mark.slow
def test_a_cost_with_kinks_and_flat_sides():
    def cost(x, v):
        return (2 * v[:, 0] + v[:, 1]).abs().maximum(v[:, 1].abs() / 4) + v[:, 1] / 8

    flat = me.from_finsler(cost, [[0, 1]] * 2)
    p, q = flat.sample(16, seed=1).chunk(2)
    assert torch.linalg.eigvalsh(space_of(flat).geometry.metric(p)).min() > 1e-3
    assert_close(me.shortest_path(flat, p, q).length, cost(p, q - p), rtol=2e-3, atol=0)


def test_a_field_learns_both_ways(field, tilted):
    p, q = tilted.sample(600, seed=1).chunk(2)
    true = tilted_distance(p, q)
    assert relative_l2(untrained(tilted).distance(p, q), true) > 1e-2
    assert relative_l2(field.distance(p, q), true) < 3e-3
    lower, upper = field.bounds(p, q)
    assert ((lower <= true) & (true <= upper)).double().mean() > 0.97
    assert_close(field.distance(p[:9], q[:9], tolerance=1e-5), true[:9], rtol=1e-4, atol=0)


def test_every_query_keeps_the_direction(field):
    x = field.manifold.sample(40, seed=2)
    matrix = field.distance(x[:, None], x)
    for points in (x, x.float(), x.float().requires_grad_()):
        assert_close(field.cdist(points).double(), matrix, rtol=1e-4, atol=0)
    assert_close(field.kneighbors(x, 3)[0], matrix.sort(1)[0][:, 1:4])
    assert_close(double(field.radius_neighbors_graph(x, 0.6).toarray()), matrix * (matrix <= 0.6))
    p, q = trial_pairs_of(field)
    assert_close(field.module()(p, q), field.distance(p, q), rtol=1e-5, atol=0)
    twin = pickle.loads(pickle.dumps(field))
    assert_close(twin.distance(p, q), field.distance(p, q))


def test_logs_and_flows_lead_the_right_way(field):
    def true_log(p, q):
        # The paths are the half-plane's own.
        way = -PLANE.gradient(lambda x: PLANE.exact_distance(x, q), p)
        return way * (tilted_distance(p, q) / field.manifold.norm(p, way))[:, None]

    p, q = field.manifold.sample(20, seed=3).chunk(2)
    assert_close(field.log(p, q, refine=True), true_log(p, q), rtol=0, atol=5e-3)
    assert_close(
        field.geodesic(p, q, refine=False).length, tilted_distance(p, q), rtol=1e-2, atol=0
    )
    # Among a few pairs, the worst one alone would decide.
    p, q = field.manifold.sample(2000, seed=3).chunk(2)
    assert relative_l2(field.log(p, q), true_log(p, q)) < 0.1
    assert relative_l2(untrained(field.manifold).log(p, q), true_log(p, q)) > 0.1


def test_centres_take_a_direction():
    # With the stream a step costs 0.5, and against it 1.5.
    river = train(me.from_finsler("abs(dx) - dx/2", {"x": [-1, 2]}), 2)
    for direction, centre in (("to", 0.9), ("from", 0.1), ("both", 0.5)):
        mean = me.FrechetMean(river, direction=direction).fit([[0.0], [1.0]])
        assert mean.estimate_ == pytest.approx([centre], abs=1e-3)
        clusters = me.KMeans(river, 1, direction=direction, n_init=1).fit([[0.0], [1.0]])
        assert clusters.cluster_centers_[0] == pytest.approx([centre], abs=1e-2)


def test_what_needs_symmetry_says_so(field):
    manifold, x = field.manifold, field.manifold.sample(9, seed=5)
    for call in (
        lambda: manifold.metric(x),
        lambda: manifold.ricci_scalar(x),
        lambda: me.exp(manifold, x, x),
        lambda: me.Isomap(field).fit(x),
        lambda: me.TangentPCA(field).fit(x),
        lambda: field.kneighbors_graph(x, 2, symmetric=True),
    ):
        with pytest.raises(me.InputError, match="a symmetric one is needed"):
            call()


def test_the_command_line(tmp_path, capsys):
    for name, value in (("u", 1.0), ("v", 0.0)):
        np.save(tmp_path / name, np.full((5, 4), value))
    wind = [str(tmp_path / "u.npy"), "--as", "wind", f"--set=v={tmp_path}/v.npy", "--set=speed=3"]
    for flags, time in (([], 1), (["--towards"], 2)):
        main(["field", *wind, "--source=0,1", *flags, "-o", str(tmp_path / "times.npy")])
        assert np.load(tmp_path / "times.npy")[4, 1] == pytest.approx(time)
