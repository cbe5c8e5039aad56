"""Training in rounds, on a four-dimensional space with one hill."""

import json
import signal

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from manifold_eikonal.training.runs._second_opinion import challenged, warn_if_in_doubt
from manifold_eikonal.training.supervision import _rounds
from tests.examples import QUIET, four_dimensional_hill, relative_l2, train, untrained
from tests.training.processes import TRAIN, finish, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*(poor|in doubt)")
STEPS = 120
SIZES = [
    *("anchors.count=600", "anchors.rounds=3", "sampler.batch_size=256", "evaluation.pairs=12"),
    *("model.width=48", "model.head_width=32", "trainer.checkpoint_every_n_steps=25"),
]


@pytest.fixture(scope="module")
def hill():
    return four_dimensional_hill()


@pytest.fixture(scope="module")
def whole(shared_run, hill):
    return shared_run("rounds", hill, STEPS, *SIZES)


@pytest.mark.slow
def test_rounds_teach_the_field_and_are_logged(whole, hill):
    field = me.load(whole, hill)
    p, q = hill.sample(60, seed=5).chunk(2)
    true = me.shortest_path(hill, p, q, 2, tolerance=1e-4).length
    before = EikonalModule(Plan(hill, SIZES))(p, q).detach()
    assert relative_l2(field.distance(p, q), true) < 0.6 * relative_l2(before, true)
    assert_close(field.distance(p, q, refine=True), true, rtol=1e-3, atol=0)
    assert field.metrics["rounds"] == 3 and 580 <= field.metrics["anchors"] <= 600
    assert 0 <= field.metrics["truth_beaten_share"] <= 1
    logged = EventAccumulator(str(whole)).Reload()
    assert {event.value for event in logged.Scalars("round")} == {1, 2, 3}
    assert not (whole / "checkpoints/parts").exists()


@pytest.mark.slow
def test_a_stop_in_each_round_resumes_to_the_same_weights(whole, hill, tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def solving(*arguments, own=_rounds.solve_anchors):
        if plot and plot[0] == "signal":
            plot.pop(0)
            signal.raise_signal(signal.SIGTERM)
        return own(*arguments)

    def losses(module, batch, own=EikonalModule.losses):
        if plot and plot[0] == module.global_step:
            plot.pop(0)
            raise Killed
        return own(module, batch)

    # In the first round, while the second's anchors are solved, just after, and in the third.
    plot = [27, "signal", 33, 80]
    monkeypatch.setattr(_rounds, "solve_anchors", solving)
    monkeypatch.setattr(EikonalModule, "losses", losses)
    with pytest.raises(Killed):
        train(hill, STEPS, *SIZES, run_dir=tmp_path)
    for ending in (SystemExit, Killed, Killed):
        with pytest.raises(ending):
            me.fit(hill, [f"resume={tmp_path}"])
    me.fit(hill, [f"resume={tmp_path}"])
    assert_close(weights(tmp_path), weights(whole), rtol=0, atol=0)


@pytest.mark.slow
def test_a_trainer_of_ones_own_resumes_from_a_checkpoint_alone(hill, tmp_path):
    class Save(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 7 and not (tmp_path / "a.ckpt").exists():
                trainer.save_checkpoint(tmp_path / "a.ckpt")

    def fitted(*callbacks, **options):
        plan = Plan(hill, [*QUIET, *SIZES, "anchors.count=60", "evaluation.pairs=2"])
        module = EikonalModule(plan)
        trainer = Trainer(
            max_steps=16,
            accumulate_grad_batches=2,
            callbacks=list(callbacks),
            default_root_dir=tmp_path,
            limit_val_batches=0,
        )
        trainer.fit(module, datamodule=EikonalDataModule(plan), **options)
        assert module.rounds.number == 2
        return module.state_dict()

    assert_close(fitted(Save()), fitted(ckpt_path=tmp_path / "a.ckpt"), rtol=0, atol=0)


@pytest.mark.slow
def test_a_wrong_anchor_is_replaced_and_a_wrong_truth_is_doubted(whole, hill):
    field, plan = (
        me.load(whole, hill),
        Plan(hill, [*QUIET, *SIZES, "anchors.count=60", "evaluation.pairs=2"]),
    )
    data = EikonalDataModule(plan)
    data.setup("fit")
    wrong = data.samples.anchors.clone()
    wrong[:3, :, -1] *= 2
    anchors, replaced = _rounds.next_round(data.work, field._model, wrong, 1, len(wrong))
    assert replaced >= 3
    assert_close(anchors[:3, -1, -1], data.samples.anchors[:3, -1, -1], rtol=0.05, atol=0)

    p, q = hill.sample(20, seed=6).chunk(2)
    lengths = me.shortest_path(hill, p, q, 2, tolerance=1e-4).length
    assert challenged(plan, field, p, q, lengths)[1]["truth_beaten_share"] == 0
    better, doubts = challenged(plan, field, p, q, 1.2 * lengths)
    assert_close(better, lengths, rtol=0.05, atol=0)
    with pytest.warns(me.AccuracyWarning, match="truth is in doubt.*100%"):
        warn_if_in_doubt(doubts)


def test_two_ranks_share_the_rounds(start, tmp_path):
    space = [
        "manifold=formula",
        'manifold.immersion=[x,y,u,v,"2*exp(-4*(x^2+y^2))"]',
        "manifold.bounds={x:[-1,1],y:[-1,1],u:[-1,1],v:[-1,1]}",
    ]
    sizes = [*QUIET, *SIZES, "anchors.count=90", "anchors.routes=0", "evaluation.pairs=2"]
    finish(
        start(*TRAIN, *space, *sizes, "trainer=ddp_cpu", "trainer.max_steps=12", "hydra.run.dir=a")
    )
    metrics = json.loads((tmp_path / "a/metrics.json").read_text())
    assert metrics["rounds"] == 3 and metrics["anchors"] > 70


def test_data_get_anchors_where_the_survey_sees_one_route():
    bowl = me.from_immersion(lambda x: torch.cat([x, 0.2 * x.square()], -1), [[-1, 1]] * 4)
    assert Plan(bowl).settings.anchors.count == 0
    anchors = Plan(bowl, points=0.5 * bowl.sample(50, seed=0)).settings.anchors
    assert anchors.count is None and anchors.rounds > 1


@pytest.mark.slow
def test_the_flow_mends_anchors_in_a_volume_of_layers():
    layers = me.from_speeds(np.where(np.arange(8) < 4, 1.0, 1.5) * np.ones((7, 7, 1)))
    plan = Plan(layers, [*QUIET, "anchors.count=30", "evaluation.pairs=2", "trainer.max_steps=8"])
    data, model = EikonalDataModule(plan), EikonalModule(plan).to_field()._model
    data.setup("fit")
    wrong = data.samples.anchors.clone()
    wrong[:2, :, -1] *= 3
    anchors, _ = _rounds.next_round(data.work, model, wrong, 1, len(wrong))
    assert (plan.settings.anchors.rounds, len(anchors)) == (3, 20)
    assert_close(anchors[:2, -1, -1], data.samples.anchors[:2, -1, -1], rtol=5e-3, atol=0)


def test_no_round_repeats_the_pairs_of_another():
    plan = Plan(
        me.Hyperbolic(2), [*QUIET, "trainer.max_steps=8", "anchors.count=600", "anchors.rounds=3"]
    )
    module = EikonalModule(plan)
    Trainer(max_steps=8, barebones=True).fit(module, datamodule=EikonalDataModule(plan))
    assert len(module.rounds.anchors[:, 0, :2].unique(dim=0)) == 600


def test_the_recipe_follows_the_device_and_the_steps(hill):
    small, large = (Plan(hill, [f"trainer={name}"]).settings for name in ("default", "gpu"))
    assert (small.recipe, large.recipe) == ("small", "large")
    assert large.model.width == 512 and large.anchors.count > 10**6 and small.model.width == 128
    short = Plan(hill, ["recipe=large", "trainer.max_steps=400"]).settings
    assert short.model.width == 160 and short.anchors.count == pytest.approx(
        large.anchors.count / 100, rel=0.01
    )
    assert Plan(hill, ["trainer=gpu", "recipe=small"]).settings.model == small.model
    assert Plan(me.Hypersphere(5), ["trainer=gpu"]).settings.recipe == "small"
    with pytest.raises(me.InputError, match="more than three dimensions"):
        Plan(me.Hyperbolic(2), ["recipe=large"])


@pytest.mark.slow
def test_the_large_recipe_learns_and_two_ranks_share_its_anchors(start, tmp_path):
    run = ["manifold=hyperbolic", "manifold.dim=4", "recipe=large", "evaluation.pairs=100"]
    finish(start(*TRAIN, *run, "trainer=ddp_cpu", "trainer.max_steps=150", "hydra.run.dir=run"))
    field = me.load(tmp_path / "run")
    p, q = field.manifold.sample(400, seed=5).chunk(2)
    true, fresh = (
        field.manifold.exact_distance(p, q),
        untrained(field.manifold, "recipe=large", "trainer.max_steps=150"),
    )
    assert field.metrics["rounds"] == 3 and field.metrics["anchors"] > 4000
    assert (
        relative_l2(field.distance(p, q), true) < 0.02 < relative_l2(fresh.distance(p, q), true) / 3
    )


def test_later_rounds_favour_the_remote_pairs_of_outliers(monkeypatch):
    # Pairs in the voids are long too.
    monkeypatch.setattr("manifold_eikonal.training.planning._plan.void_share", lambda _: 0.0)
    points = torch.cat([0.05 * torch.randn(400, 4), 0.7 + 0.05 * torch.randn(6, 4)])
    space = me.from_metric(lambda x: 1 + x[:, 0] ** 2, [[-1, 1]] * 4)
    sizes = ["anchors.count=600", "anchors.rounds=2", "anchors.growth=1", "evaluation.pairs=2"]
    data = EikonalDataModule(plan := Plan(space, [*QUIET, *sizes], points=points))
    data.setup("fit")
    first = data.samples.anchors
    anchors = _rounds.next_round(data.work, EikonalModule(plan).model, first, 1, len(first))[0]
    before, after = (
        float((some[:, -1, -1] * plan.survey.scale > 1).float().mean())
        for some in anchors.tensor_split([len(first)])
    )
    assert 0 < before < 0.05 and after > 0.08
