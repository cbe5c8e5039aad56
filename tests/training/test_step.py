"""A training step stays on its device, can be compiled, and computes in full float32."""

import logging
from collections import Counter

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import manifold_eikonal as me
from manifold_eikonal._core import references_only
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from manifold_eikonal.training.loop import _compiling
from tests.devices import Waits
from tests.examples import EVERY_KIND, QUIET, mostly_slow, train

pytestmark = pytest.mark.filterwarnings("ignore:.*poor", "ignore::UserWarning:lightning")
aten = torch.ops.aten
TINY = [*QUIET, "trainer.max_steps=9", "evaluation.pairs=4", "sampler.batch_size=64"]
PAPER = ["experiment=paper_peaks", "model.width=8", "model.depth=2", "sampler.chains=8"]
FEW = ["anchors.count=32", "model.hub_nodes=400"]


def _decoder():
    torch.manual_seed(0)
    decoder = nn.Sequential(nn.Linear(4, 64), nn.Softplus(), nn.Linear(64, 96))
    return me.from_immersion(decoder, [[-1, 1]] * 4)


def _ready(manifold, *overrides, network=None, module_type=EikonalModule):
    plan = Plan(manifold, [*TINY, *overrides])
    data, module = EikonalDataModule(plan), module_type(plan, network)
    data.setup("fit")
    module.setup("fit")
    return module, data


CASES = {
    "paper": lambda: _ready(EVERY_KIND["peaks"](), *PAPER),
    "bounded": lambda: _ready(me.Hypersphere(2), "model=paper_bounded", "model.width=8"),
    "decoder": lambda: _ready(_decoder(), "anchors.count=32"),
    **{
        kind: lambda kind=kind: _ready(EVERY_KIND[kind](), *FEW)
        for kind in ("torus", "flat-torus", "mixture", "metric", "heights", "speeds", "tensors")
    },
}


def _waits_of(module, data):
    batches = iter(data.train_dataloader())
    batch, found = next(batches), Counter()
    with Waits() as drawing:
        next(batches)
    for device in ("cpu", "meta"):
        moved = tree_map(lambda x, device=device: x.to(device), batch)
        module.to(device)
        for _ in range(2):
            with references_only(), Waits() as waits:
                module.backward(module.training_step(moved, 0))
        found += waits.found
        assert all(x.grad.device.type == device for x in module.model.network.parameters())
    return dict(found + drawing.found)


@pytest.mark.parametrize("case", mostly_slow(CASES, ["paper", "decoder"]))
def test_a_step_reads_no_value_and_sends_nothing(case):
    assert _waits_of(*CASES[case]()) == {}


def test_nor_does_a_step_with_an_early_exit(peaks, peaks_field):
    module, data = _ready(peaks, *FEW, "model.hubs=8")
    module.model.hubs = peaks_field._model.hubs
    assert module.model.early_exit is not None
    assert _waits_of(module, data) == {}


def test_the_count_sees_what_it_should():
    x = torch.ones(3)
    for work in (
        lambda: x.sum().item(),
        lambda: x[x > 0],
        lambda: x.to("meta"),
        lambda: x.new_tensor([1]),
    ):
        with Waits() as waits:
            work()
        assert waits.found


@pytest.fixture
def graphs(monkeypatch):
    """Compiling captures each graph whole, and then runs it with no compiler."""
    captured, own = [], torch.compile

    def backend(graph, inputs):
        captured.append(graph)
        return graph

    monkeypatch.setattr(
        torch, "compile", lambda f, mode, **options: own(f, backend=backend, **options)
    )
    return captured


class _Scaled(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2 * features, 8), nn.Tanh(), nn.Linear(8, 1))
        self.gain = 1.0

    def forward(self, a, b):
        return self.gain * self.layers(torch.cat([a, b], -1))


class _Reweighed(EikonalModule):
    def losses(self, batch):
        terms = super().losses(batch)
        own = self(batch.p, batch.q).mean()
        return {**terms, "residual": terms["residual"].square(), "mine": 0.01 * own}


class _Annealing(Callback):
    def on_train_batch_start(self, trainer, module, *_):
        module.model.network.inner.gain = 1.0 if trainer.global_step < 4 else 3.0


def _fitted(manifold, overrides, compiled, callbacks=(), **options):
    words = [*overrides, f"trainer.compile={compiled}", "optimizer=adam", "trainer.precision=64"]
    module, data = _ready(manifold, *words, **options)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = Trainer(
        max_steps=9,
        limit_val_batches=0,
        callbacks=list(callbacks),
        enable_model_summary=False,
        **quiet,
    )
    trainer.fit(module, datamodule=data)
    return module.state_dict()


RECIPES = {
    "paper": (EVERY_KIND["peaks"], PAPER, {}, 1),
    "hubs": (me.Torus, FEW, {}, 1),
    "grid": (EVERY_KIND["speeds"], FEW, {}, 1),
    "decoder": (_decoder, ["anchors.count=32"], {}, 1),
    "own loss": (lambda: me.Hyperbolic(2), FEW, {"module_type": _Reweighed}, 1),
    "own network": (
        lambda: me.Hyperbolic(2),
        FEW,
        {"network": _Scaled, "callbacks": [_Annealing()]},
        2,
    ),
}


@pytest.mark.parametrize("recipe", mostly_slow(RECIPES, ["paper"]))
def test_a_compiled_run_is_the_eager_one_in_one_graph(recipe, graphs, caplog):
    make, overrides, options, count = RECIPES[recipe]
    eager, compiled = (_fitted(make(), overrides, choice, **options) for choice in (False, True))
    assert "eagerly" not in caplog.text and len(graphs) == count
    assert_close(compiled, eager, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_the_real_compiler_gives_the_same_weights(caplog):
    eager, compiled = (
        _fitted(me.Hypersphere(2), [*PAPER[1:], "model=paper"], choice) for choice in (False, True)
    )
    assert "eagerly" not in caplog.text
    assert_close(compiled, eager, rtol=1e-6, atol=1e-7)


def test_what_cannot_be_compiled_runs_eagerly_and_says_so_once(graphs, caplog):
    class Branching(_Scaled):
        def forward(self, a, b):
            return super().forward(a, b) * (2 if a.sum() > 0 else 1)

    with caplog.at_level(logging.WARNING):
        both = [_fitted(me.Euclidean(2), [], choice, network=Branching) for choice in (False, True)]
    assert caplog.text.count("runs eagerly") == 1 and not graphs
    assert_close(*both, rtol=0, atol=0)


def test_only_a_long_run_is_compiled_unasked(peaks):
    plans = Plan(peaks), Plan(peaks, ["experiment=paper_peaks"])
    for device in map(torch.device, ("cpu", "cuda")):
        assert [_compiling.is_worth_compiling(plan, device) for plan in plans] == [False, True]


def test_a_subclass_gets_whole_batches_while_our_terms_are_thinned(peaks, peaks_field, monkeypatch):
    sizes, own = [], EikonalModule._own_terms

    class Watching(EikonalModule):
        def losses(self, batch):
            terms = super().losses(batch)
            assert len(batch.p) and set(terms) == {"anchor", "tangent", "residual"}
            return terms

    monkeypatch.setattr(
        EikonalModule, "_own_terms", lambda *given: sizes.append(len(given[1].p)) or own(*given)
    )
    module, data = _ready(peaks, *FEW, "model.hubs=8", module_type=Watching)
    module.model.hubs, module._has_hubs = peaks_field._model.hubs, True
    Trainer(max_steps=9, barebones=True, limit_val_batches=0).fit(module, datamodule=data)
    assert list(map(bool, sizes)) == [True, *[False] * 7, True]


def _switches():
    backends = torch.backends
    cuda = [backends.cudnn, backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    return [backends, *cuda, backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn]


def _precisions():
    return [switch.fp32_precision for switch in _switches()]


@pytest.mark.parametrize("reduced", [None, 0, 1, 2])
def test_a_users_function_runs_in_full_float32_and_the_switches_are_left_as_found(reduced):
    seen, before = set(), _precisions()

    def function(x):
        seen.update(_precisions())
        y = torch.cat([x, x.square()], -1)
        if y.requires_grad:
            y.register_hook(lambda _: seen.update(_precisions()))
        return y

    try:
        if reduced is not None:
            _switches()[reduced].fp32_precision = "tf32"
        chosen = _precisions()
        field = train(
            me.from_immersion(function, [[0, 1]]), 2, "anchors.count=8", "evaluation.pairs=4"
        )
        field.geodesic([0.1], [0.9]), field.distance([0.1], [0.9]), field.manifold.metric([0.5])
        assert seen == {"ieee"} and _precisions() == chosen
    finally:
        if reduced is not None:
            _switches()[reduced].fp32_precision = before[reduced]
    # Those that followed the user's switch follow it still.
    assert _precisions() == before
