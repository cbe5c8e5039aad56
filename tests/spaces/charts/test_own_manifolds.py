import contextlib
import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.spaces.charts._expression import Expression, constant
from tests.examples import double, flat_torus, train

POINT = double([0.7, -1.3]).unbind()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1-2-3", -4),
        ("8/2/2", 2),
        ("1.5e1 + .5", 15.5),
        ("atan2(1, 1)*4", math.pi),
    ],
)
def test_precedence(text, value):
    assert constant(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sin(x", r"position 6: expected '\)'"),
        ("2x", "position 2: an operator is missing"),
        ("x + z", "position 5: unknown name 'z'"),
        ("__import__('os')", "position 1: unknown name"),
        ("x.real", "position 2"),
        ("9^9^9^9", "finite"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("x+" * 9000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_located(text, message):
    with pytest.raises(me.InputError, match=message):
        Expression(text, "xy")


def _combine(parts):
    return st.one_of(
        st.tuples(parts, parts).map(lambda ab: (f"({ab[0][0]} - {ab[1][0]})", ab[0][1] - ab[1][1])),
        st.tuples(parts, parts).map(lambda ab: (f"{ab[0][0]}*{ab[1][0]}", ab[0][1] * ab[1][1])),
        parts.map(lambda a: (f"sin({a[0]})^2", math.sin(a[1]) ** 2)),
        parts.map(lambda a: (f"-{a[0]}", -a[1])),
    )


@settings(max_examples=200)
@given(
    st.recursive(
        st.sampled_from([("x", 0.7), ("y", -1.3), ("2", 2.0), ("pi", math.pi)]),
        _combine,
        max_leaves=12,
    )
)
def test_random_formulas_have_their_value(formula):
    assert float(Expression(formula[0], "xy")(POINT)) == pytest.approx(formula[1], abs=1e-9)


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from([*"xy()+-*/^,.0 9e_[]'²", "sin", "max", "**"]) | st.characters(),
        max_size=14,
    )
)
def test_any_text_parses_or_gives_an_input_error(pieces):
    with contextlib.suppress(me.InputError):
        assert Expression("".join(pieces), "xy")(POINT).shape == ()


def _decoder(activation):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(2, 16), nn.BatchNorm1d(16), activation, nn.Dropout(), nn.Linear(16, 5)
    )


def test_a_module_is_neither_trained_nor_changed_and_is_passed_again(tmp_path):
    decoder = _decoder(nn.Softplus())
    before = copy.deepcopy(decoder.state_dict())
    manifold = me.from_immersion(decoder, [[-1, 1]] * 2)
    field = train(
        manifold, 150, "anchors.count=300", "sampler.batch_size=256", "evaluation.pairs=8"
    )
    assert field.metrics["relative_l2"] < 3e-3
    assert decoder.training
    assert_close(decoder.state_dict(), before, rtol=0, atol=0)
    assert all(weight.requires_grad and weight.grad is None for weight in decoder.parameters())
    field.save(tmp_path / "model.pt")
    with pytest.raises(me.InputError, match="Pass it again"):
        me.load(tmp_path)
    with pytest.raises(me.InputError, match="metric differs"):
        me.load(tmp_path, manifold=me.from_immersion(_decoder(nn.Tanh()), [[-1, 1]] * 2))
    decoder.eval()
    closure = me.from_immersion(lambda z: decoder(z), [[-1, 1]] * 2)
    assert_close(
        me.load(tmp_path, closure).distance([0, 0], [1, 1]), field.distance([0, 0], [1, 1])
    )


def test_a_metric_filled_in_place_works():
    def metric(x):
        g = torch.zeros(*x.shape[:-1], 2, 2)
        g[..., 0, 0] = g[..., 1, 1] = x[..., 1] ** -2
        return g

    assert float(
        me.from_metric(metric, [[0, 1], [1, 2]]).ricci_scalar([0.5, 1.5])
    ) == pytest.approx(-2)


def test_relu_and_dropout_are_explained():
    kinked = me.from_immersion(_decoder(nn.ReLU()), [[-1, 1]] * 2)
    with pytest.raises(me.InputError, match="not smooth enough for curvature"):
        kinked.ricci_scalar([0, 0])
    with pytest.raises(me.InputError, match=r"\.eval\(\)"):
        me.from_immersion(lambda z: nn.functional.dropout(z), [[-1, 1]] * 2)


@pytest.mark.slow
def test_flat_torus_learns_to_wrap():
    sizes = ["anchors.count=3000", "sampler.batch_size=512", "model.hub_nodes=4000"]
    field = train(flat_torus(), 200, *sizes)
    assert field.metrics["relative_l2"] < 3e-2
    assert float(field.distance([0.1, 6.2], [6.2, 0.1])) == pytest.approx(
        math.sqrt(2) * (math.tau - 6.1), rel=0.03
    )


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore:.*poor")
def test_a_torchscript_decoder_is_the_same_manifold():
    torch.manual_seed(0)
    decoder = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 5))
    plain = me.from_immersion(decoder, [[-1, 1]] * 2)
    x = plain.sample(4, seed=0)
    for script in (torch.jit.script(decoder), torch.jit.trace(decoder, x.float())):
        scripted = me.from_immersion(script, plain.bounds)
        torch.testing.assert_close(scripted.ricci_scalar(x), plain.ricci_scalar(x))
    assert train(scripted, 5, "anchors.count=8", "evaluation.pairs=4").metrics["finished"]


def test_a_mixture_draws_around_its_expected_value():
    mixture = me.GaussianMixture([[-1, 0], [1, 1]], weights=[1, 3])
    assert mixture.expected_value.tolist() == pytest.approx([0.5, 0.75])
    assert mixture.sample_mixture(20_000, seed=0).mean(0).tolist() == pytest.approx(
        [0.5, 0.75], abs=0.03
    )
