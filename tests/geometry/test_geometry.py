import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geometry import usual_stretch
from manifold_eikonal.geometry._connection import MetricConnection
from manifold_eikonal.geometry._derivatives import jacobian
from tests.examples import SMOOTH_KINDS, double, flat_torus


@pytest.fixture(params=SMOOTH_KINDS, scope="module")
def manifold(request):
    return SMOOTH_KINDS[request.param]()


def test_metric_is_positive_and_matches_the_immersion(manifold):
    x = manifold.sample(6, seed=0).view(2, 3, -1)
    g = manifold.metric(x)
    assert (torch.linalg.eigvalsh(g) > 0).all()
    assert_close(g @ manifold.inverse_metric(x), torch.eye(manifold.dim).expand_as(g).double())
    assert_close(manifold.volume_element(x), g.det().sqrt())
    if manifold.has_immersion:
        step = 1e-6 * torch.eye(manifold.dim).double()
        frame = (
            manifold.immerse(x[..., None, :] + step) - manifold.immerse(x[..., None, :] - step)
        ) / 2e-6
        assert_close(g, frame @ frame.mT, rtol=1e-6, atol=1e-6)


def test_connection_is_symmetric_and_keeps_the_metric(manifold):
    x = manifold.sample(5, seed=0)
    symbols = manifold.christoffel(x)
    assert_close(symbols, symbols.mT)
    lowered = torch.einsum("nim,nmjk->nijk", manifold.metric(x), symbols)
    assert_close(jacobian(manifold._space.geometry.metric, x), lowered + lowered.transpose(1, 2))


def test_curvature_has_its_symmetries_and_both_forms_agree(manifold):
    x = manifold.sample(4, seed=0)
    riemann = manifold.riemann(x)
    assert_close(riemann, MetricConnection(manifold._space.geometry.metric).riemann(x))
    bianchi = riemann + riemann.permute(0, 1, 3, 4, 2) + riemann.permute(0, 1, 4, 2, 3)
    assert bianchi.abs().max() < 1e-9
    lowered = torch.einsum("nlm,nmijk->nlijk", manifold.metric(x), riemann)
    assert_close(lowered, lowered.permute(0, 3, 4, 1, 2))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_float32_and_no_gradient_modes_give_the_same(manifold, mode):
    x = manifold.sample(4, seed=0)
    with mode():
        single = manifold.ricci_scalar(x.float().clone())
    assert single.dtype == torch.float32
    assert_close(single.double(), manifold.ricci_scalar(x), rtol=2e-3, atol=2e-3)


def test_no_points_give_no_values(manifold):
    assert manifold.christoffel(manifold.sample(0, seed=0)).shape == (0, *[manifold.dim] * 3)


def test_transport_keeps_inner_products(manifold):
    centre, width = manifold.bounds.mean(1), manifold.bounds.diff()[:, 0]
    v, w = (manifold.sample(6, seed=0) - centre).chunk(2)
    end, carried = (
        me.exp(manifold, centre, v / 20),
        me.parallel_transport(manifold, centre, v / 20, w),
    )
    assert ((end - centre).abs() < width / 2).all()
    assert_close(manifold.norm(end, carried), manifold.norm(centre, w), rtol=1e-4, atol=0)


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_constant_curvatures(dim):
    for manifold, sign in (
        (me.Hypersphere(dim), 1),
        (me.Hyperbolic(dim), -1),
        (me.Euclidean(dim), 0),
    ):
        x = manifold.sample(3, seed=0)
        assert_close(manifold.ricci(x), sign * (dim - 1) * manifold.metric(x))
        assert_close(manifold.ricci_scalar(x), double([sign * dim * (dim - 1)] * 3))


def test_torus_curvature():
    x = me.Torus().sample(9, seed=0)
    assert_close(me.Torus().ricci_scalar(x), 2 * x[:, 1].cos() / (2 + x[:, 1].cos()))


def test_peaks_and_mixture_heights():
    x, y = me.Peaks().sample(9, seed=0).T
    height = (
        3 * (1 - x) ** 2 * torch.exp(-(x**2) - (y + 1) ** 2)
        - 10 * (x / 5 - x**3 - y**5) * torch.exp(-(x**2) - y**2)
        - torch.exp(-((x + 1) ** 2) - y**2) / 3
    )
    assert_close(me.Peaks().immerse(torch.stack([x, y], 1))[:, 2], height)
    normal = me.GaussianMixture([[0, 0]], [[[1, 0], [0, 4]]])
    assert float(normal.immerse([1, 0])[2]) == pytest.approx(math.exp(-0.5) / (4 * math.pi))


def test_operators_on_a_spherical_harmonic():
    sphere = me.Hypersphere(2)
    x = sphere.sample(7, seed=0)

    def harmonic(at):
        return at[..., 0].sin() * at[..., 1].cos()

    assert_close(sphere.laplace_beltrami(harmonic, x), -2 * harmonic(x))
    assert_close(sphere.norm(x, sphere.gradient(harmonic, x)) ** 2, 1 - harmonic(x) ** 2)
    assert_close(sphere.divergence(torch.ones_like, x), 1 / x[:, 0].tan())


@given(st.floats(-50, 50), st.floats(-50, 50))
def test_periodic_differences_are_short_and_lead_to_the_same_point(a, b):
    domain = flat_torus()._space.domain
    p, q = double([a, b]), double([b, a])
    step = domain.difference(p, q)
    assert (step.abs() <= math.pi + 1e-9).all()
    assert_close((p + step).cos(), domain.wrap(q).cos())


def _diagonal(*entries):
    return lambda x: torch.diag_embed(
        torch.stack([entry(x) + 0 * x[..., 0] for entry in entries], -1)
    )


BOX = [[-1, 1], [-1, 1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: me.Euclidean(0), "dimension.*at least 1"),
        (lambda: me.Hypersphere(10**9), "limit is 128"),
        (lambda: me.Peaks([[3, -3], [-3, 3]]), "axis 0 are reversed"),
        (lambda: me.from_metric(_diagonal(lambda x: 1, lambda x: 0), BOX), r"singular.* at \("),
        (
            lambda: me.from_metric(_diagonal(lambda x: 1, lambda x: (x[..., 0] + 0.9).sqrt()), BOX),
            r"NaN.* at \(-0.9",
        ),
        (lambda: me.from_immersion(lambda x: x, BOX, periodic=[0]), "one period"),
        (lambda: me.from_immersion(lambda x: x, BOX, periodic=[2]), "periodic axis"),
        (lambda: me.from_immersion(lambda x: torch.stack([x[0], x[1]]), BOX), r"x\[..., k\]"),
        (lambda: me.Peaks().metric(torch.zeros(140, 3)), r"\(140, 3\).*\(140, 2\).*chart"),
        (lambda: me.Peaks().metric([0, math.nan]), "not finite"),
        (lambda: me.Peaks().metric(torch.zeros(2).half()), "float16"),
        (
            lambda: me.shortest_path(me.Peaks(), [0, 0], [[1, 1], [4, 0]]),
            r"q\[1\] = \(4, 0\) is outside",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(me.InputError, match=message):
        make()


def test_the_usual_stretch_of_a_constant_metric_ignores_the_memory_after_it():
    memory = torch.cat([torch.tensor([4.0, 0, 0, 9]), torch.full((99,), 100.0)])
    assert usual_stretch(memory[:4].view(2, 2).expand(50, 2, 2)).tolist() == [2, 3]
