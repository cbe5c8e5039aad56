"""Each term of the loss against a distance that is known exactly."""

import pytest
import torch
from torch.nn.functional import softplus

import manifold_eikonal as me
from manifold_eikonal.fields import model_of
from manifold_eikonal.training.loop import _losses
from manifold_eikonal.training.loop._data import EikonalDataModule
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.planning._plan import Plan
from tests.examples import double, train


@pytest.fixture(scope="module")
def terms():
    """The terms on the half-plane, when the model is a multiple of its true distance."""
    plan = Plan(me.Hyperbolic(2), ["anchors.count=64", "evaluation.pairs=1"])
    data, module = EikonalDataModule(plan), EikonalModule(plan)
    data.setup("fit")
    batch = next(iter(data.train_dataloader()))

    def of(factor):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                _losses, "_distances", lambda _, x: factor * plan.space.exact_distance(*x)
            )
            return {name: float(term.detach()) for name, term in module.losses(batch).items()}

    return of


def test_the_true_distance_has_no_loss(terms):
    assert terms(1) == pytest.approx({"anchor": 0, "tangent": 0, "residual": 0}, abs=1e-4)


def test_a_distance_half_too_long_has_its_known_losses(terms):
    found = terms(1.5)
    assert found["residual"] == pytest.approx(1.5**2 - 1, abs=0.01)
    assert found["tangent"] == pytest.approx(0.5, abs=0.01)
    assert found["anchor"] > 0.3


def test_the_tangent_term_alone_teaches_the_distance():
    only = ["model.loss.anchor=0", "model.loss.residual=0", "sampler.batch_size=256"]
    field = train(me.Hyperbolic(2), 100, "anchors.count=200", *only)
    assert field.metrics["relative_l2"] < 1e-2


def test_the_residual_has_the_gradient_of_its_value():
    plan = Plan(me.Hyperbolic(3), ["anchors.count=0", "evaluation.pairs=1", "trainer.precision=64"])
    data, module = EikonalDataModule(plan), EikonalModule(plan)
    data.setup("fit")
    batch, bias = next(iter(data.train_dataloader())), module.model.network.output.bias
    module.losses(batch)["residual"].backward()
    values = []
    for shift in (1e-6, -2e-6):
        bias.data += shift
        values.append(float(module.losses(batch)["residual"].detach()))
    assert float(bias.grad.sum()) == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-4)


def test_only_a_distance_that_tunnels_pays_for_it():
    chord, true = double([1, 1, 1]), double([1.001, 1.4, 3])
    assert _losses._tunnelling_loss(true, true, chord) == 0
    assert _losses._tunnelling_loss(2 * true, true, chord) == 0
    # A softplus that has saturated, and passes on next to no gradient of the plain error.
    output = double([-10, -10, -10]).requires_grad_()
    _losses._tunnelling_loss(chord * (1 + softplus(output)), true, chord).backward()
    assert output.grad.tolist() == pytest.approx([-0.001 / 3, -0.4 / 3, -0.5 / 3], rel=0.03)


@pytest.mark.slow
def test_the_hubs_rows_are_true_labels(peaks, peaks_run):
    labels = torch.load(peaks_run / "checkpoints/samples.pt")["labels"][:100].double()
    p, q = (6 * labels[:, :-1] - 3).clamp(-3, 3).chunk(2, 1)
    scale = model_of(me.load(peaks_run, peaks), p).scale
    true = me.shortest_path(peaks, p, q, 2).length
    assert (scale * labels[:, -1] / true - 1).abs().mean() < 6e-3
