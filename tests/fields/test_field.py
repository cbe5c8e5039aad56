import math
import pickle
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from scripts.benchmarks import devices
from tests.examples import EVERY_KIND, SMOOTH_KINDS, double, relative_l2, train, untrained

SMALL_PAPER = ["model.width=16", "model.depth=2"]
MODELS = [["model=default"], ["model=paper", *SMALL_PAPER], ["model=paper_bounded", *SMALL_PAPER]]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model[0])
@pytest.mark.parametrize("kind", ["peaks", "hyperbolic", "flat-torus", "line", "speeds"])
def test_axioms_hold_untrained(kind, model):
    manifold = EVERY_KIND[kind]()
    field = untrained(manifold, *model)
    p, q = manifold.sample(60, seed=0).chunk(2)
    distance = field.distance(p, q)
    assert (distance > 0).all()
    assert_close(distance, field.distance(q, p), rtol=1e-12, atol=0)
    assert_close(field.cdist(p, q), field.distance(p[:, None], q))
    if manifold.has_immersion:
        assert (distance >= (manifold.immerse(p) - manifold.immerse(q)).norm(dim=1) - 1e-12).all()
    assert (field.distance(p, p) == 0).all()
    same = field.distance(p.requires_grad_(), p)
    assert (same < 1e-150).all()
    assert torch.autograd.grad(same.sum(), p)[0].isfinite().all()


def test_upper_bound_is_the_straight_chart_line():
    field = untrained(me.Hyperbolic(2), *MODELS[2])
    field._model.network.output.bias.fill_(50)
    assert float(field.distance([-1, 0.5], [1, 0.5])) == pytest.approx(4)


def test_shapes_and_types(peaks_field):
    x = peaks_field.manifold.sample(1100, seed=0)
    assert peaks_field.distance(x[:7].numpy(), x[7:14].tolist()).shape == (7,)
    assert peaks_field.cdist(x[:3], x[:5]).shape == (3, 5)
    assert peaks_field.distance([], []).shape == (0,)
    assert peaks_field.cdist(x[:0], x[:5]).shape == (0, 5)
    assert peaks_field.log(x[:0], x[:0]).shape == (0, 2)
    assert peaks_field.distance([0, 0], x.float()).dtype == torch.float32
    matrix = peaks_field.cdist(x.float())
    assert torch.equal(matrix, matrix.T)
    assert (matrix.diagonal() == 0).all()
    assert (peaks_field.cdist(x[3:40].float(), x.float()).diagonal(3) == 0).all()
    assert_close(
        matrix[::50].double(), peaks_field.distance(x[::50, None], x), rtol=1e-4, atol=1e-5
    )
    assert_close(pickle.loads(pickle.dumps(peaks_field)).cdist(x[:9]), peaks_field.cdist(x[:9]))


def test_bad_queries_are_named(peaks_field):
    with pytest.raises(me.InputError, match=r"\(3.01, 0\) is outside"):
        peaks_field.distance([3.01, 0], [0, 0])
    with pytest.raises(me.InputError, match="do not broadcast"):
        peaks_field.distance(torch.zeros(3, 2), torch.zeros(5, 2))
    assert peaks_field.distance([3 + 1e-7, 0], [0, 0]) > 0


def test_gradients(half_plane_field):
    plane = half_plane_field.manifold
    p, q = (x.requires_grad_() for x in plane.sample(8, seed=0).clone().split(4))
    assert torch.autograd.gradcheck(half_plane_field.distance, (p, q))
    assert torch.autograd.gradcheck(half_plane_field.cdist, (p, q))
    refined = torch.autograd.grad(half_plane_field.distance(p, q, refine=True).sum(), (p, q))
    exact = torch.autograd.grad(plane.exact_distance(p, q).sum(), (p, q))
    assert_close(refined, exact, rtol=0, atol=3e-3)


def test_refinement_reaches_the_reference(peaks_field, peaks_truth):
    p, q, true = (part[:300] for part in peaks_truth)
    refined = peaks_field.distance(p, q, refine=True)
    assert (refined / true - 1).abs().median() <= 1e-6
    assert relative_l2(refined, true) < relative_l2(peaks_field.distance(p, q), true) / 2


def test_flow_paths_log_and_exp(half_plane_field):
    field, plane = half_plane_field, half_plane_field.manifold
    p, q = plane.sample(40, seed=0).chunk(2)
    q[0] = p[0]
    paths = field.geodesic(p, q, n_points=20, refine=False)
    assert torch.equal(paths.points[:, [0, -1]], torch.stack([p, q], 1))
    assert_close(paths.length, plane.exact_distance(p, q), rtol=1e-3, atol=0)
    assert_close(plane.norm(q, field.flow(p, q))[1:], torch.ones(19).double(), rtol=0.03, atol=0)
    assert_close(field.log([0, 1], [0, math.e]), double([0, 1]), rtol=0, atol=0.02)
    assert_close(me.exp(plane, p, field.log(p, q, refine=True)), q, rtol=0, atol=5e-3)


@pytest.mark.slow
def test_sphere_seam_and_antipode(sphere_field):
    near = sphere_field.distance([1, 0.1], [[1, -0.1], [1, math.tau - 0.1]])
    assert_close(near, double([0.168212] * 2), rtol=1e-2, atol=0)
    p, q = [math.pi / 2, 0], [math.pi / 2, math.pi]
    assert float(sphere_field.distance(p, q, refine=True)) == pytest.approx(math.pi, rel=1e-4)
    assert float(sphere_field.manifold.norm(p, sphere_field.log(p, q))) == pytest.approx(
        math.pi, rel=1e-3
    )
    middle = sphere_field.geodesic([1, 0.1], [1, math.tau - 0.1]).points[32]
    assert middle[1].cos() > 0.9999


@pytest.mark.slow
def test_single_point_field():
    plane = me.Hyperbolic(2)
    field = train(plane, 250, "source=[0,1]", "anchors.count=500")
    q = plane.sample(50, seed=0)
    assert relative_l2(field.distance([0, 1], q), plane.exact_distance([0, 1], q)) < 3e-3
    assert_close(field.log([0, 1], [0, math.e]), double([0, 1]), rtol=0, atol=1e-3)
    assert_close(
        field.geodesic([0, 1], q).length, plane.exact_distance([0, 1], q), rtol=3e-5, atol=0
    )
    with pytest.raises(me.InputError, match=r"only distances from \(0, 1\)"):
        field.distance([0, 2], q)


def _queries(field, p, q):
    paths = field.geodesic(p, q, 5)
    shot = me.exp(field.manifold, p, (q - p) / 100)
    return (
        field.distance(p, q),
        field.cdist(p, q),
        field.log(p, q),
        field.flow(p, q),
        paths.points,
        shot,
    )


def test_inference_mode_and_autocast_change_nothing(peaks_run):
    p, q = (me.Peaks().sample(6, seed=0) / 2).float().chunk(2)
    with torch.inference_mode(), torch.autocast("cpu"):
        field = me.load(peaks_run)
        inside = _queries(field, p.clone(), q.clone())
    assert_close(inside, _queries(field, p, q))


@pytest.mark.parametrize("kind", ["torus", "speeds", "sphere-4"])
def test_no_tensor_is_made_on_the_default_device(kind):
    """With the default device set to meta, a tensor that does not follow its inputs fails."""
    field = untrained(EVERY_KIND[kind]())
    p, q = field.manifold.sample(4, seed=0).chunk(2)
    with torch.device("meta"):
        results = (
            *_queries(field, p, q),
            field.manifold.ricci(p),
            me.shortest_path(field.manifold, p, q).length,
        )
    assert all(result.is_cpu and result.isfinite().all() for result in results)


@pytest.mark.parametrize("kind", SMOOTH_KINDS)
def test_no_constant_stays_on_the_cpu(kind):
    """With the points on meta, a constant that does not follow them fails."""
    field = untrained(EVERY_KIND[kind]())
    x = field.manifold.sample(4, seed=0).float().to("meta")
    assert field._model_for(x)(x, x).is_meta
    assert field.manifold._space.geometry.connection("this test").christoffel(x).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_gpu_matches_cpu(peaks_field):
    p, q = (peaks_field.manifold.sample(8, seed=0) / 2).chunk(2)
    on_gpu = _queries(peaks_field, p.cuda(), q.cuda())
    assert all(result.is_cuda for result in on_gpu)
    assert_close(on_gpu, _queries(peaks_field, p, q), check_device=False, rtol=1e-4, atol=1e-4)
    assert train(me.Hypersphere(2), 400, "trainer=gpu").metrics["relative_l2"] < 5e-3


@pytest.mark.slow
def test_queries_import_no_heavy_library_and_cdist_needs_little_memory(flat_model):
    program = f"""
import resource, sys, manifold_eikonal as me
field = me.load({str(flat_model)!r})
x = field.manifold.sample(4000, seed=0).float()
field.cdist(x[:600]), field.geodesic(x[0], x[1])
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
field.cdist(x)
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 64_000 + 60_000
assert not {{"lightning", "hydra", "matplotlib"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[2]], ids=lambda model: model[0])
def test_lower_bound_is_the_chord(model):
    field = untrained(me.Hypersphere(2), *model)
    field._model.network.output.bias.fill_(-50)
    assert float(field.distance([math.pi / 2, 1], [math.pi / 2, 2])) == pytest.approx(
        2 * math.sin(0.5)
    )


@pytest.mark.parametrize("kind", ["torus", "flat-torus"])
def test_no_seam_shows_in_an_untrained_field(kind):
    field = untrained(EVERY_KIND[kind]())
    sides = field.distance([2, 1], [[1e-7, 3], [math.tau - 1e-7, 3], [math.tau + 1e-7, 3]])
    assert_close(sides, sides[:1].expand(3), rtol=1e-5, atol=0)
    assert field.distance([1e-3, 3], [math.tau - 1e-3, 3]) < 1e-2


def test_the_gpu_comparison_passes_on_the_cpu_and_can_fail(half_plane_field, monkeypatch):
    assert devices.compare(half_plane_field, torch.device("cpu"), 100)["agrees"]
    calls = iter(range(100, 200))
    monkeypatch.setitem(devices.QUERIES, "log", lambda field, p, q: p * next(calls))
    assert not devices.compare(half_plane_field, torch.device("cpu"), 100)["agrees"]
