"""The module and the datamodule under a user's own Trainer, and the groups that configure one."""

import csv

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.training.loop._data import EikonalDataModule
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.planning._plan import Plan
from tests.examples import QUIET, relative_l2, train

pytestmark = pytest.mark.filterwarnings("ignore:.*poor", "ignore::UserWarning:lightning")
SIZES = ["anchors.count=200", "sampler.batch_size=128", "model.width=32", "model.head_width=32"]


@pytest.fixture(scope="module")
def plan():
    return Plan(me.Hyperbolic(2), [*QUIET, *SIZES, "trainer.max_steps=120"])


def _fit(module, sampler=None, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"enable_checkpointing": False, "val_check_interval": 30, **quiet, **options}
    trainer = Trainer(accelerator="cpu", **options)
    trainer.fit(module, datamodule=EikonalDataModule(module.plan, sampler), ckpt_path=ckpt_path)
    return trainer


@pytest.mark.slow
def test_a_plain_trainer_gives_the_field_that_fit_gives(plan, tmp_path):
    module = EikonalModule(plan)
    before = module.to_field().metrics["relative_l2"]
    trainer = _fit(module)
    module.to_field().save(tmp_path / "model.pt")
    field, x = me.load(tmp_path), plan.manifold.sample(20, seed=0)
    assert (trainer.global_step, field.metrics["finished"]) == (120, True)
    assert field.metrics["relative_l2"] < before / 5
    logged = float(trainer.callback_metrics["val/relative_l2"])
    assert logged == pytest.approx(field.metrics["relative_l2"], rel=1e-2)
    assert torch.equal(field.cdist(x), train(plan.manifold, 120, *SIZES).cdist(x))


def test_lightnings_callbacks_work_and_its_checkpoint_resumes(plan, tmp_path):
    whole, stopped, resumed = (EikonalModule(plan) for _ in range(3))
    _fit(whole, max_steps=120)
    saver = ModelCheckpoint(tmp_path, monitor="val/relative_l2")
    impatient = EarlyStopping("val/relative_l2", min_delta=1, patience=1)
    logger = CSVLogger(tmp_path)
    callbacks = [saver, impatient, LearningRateMonitor("step")]
    options = {"max_steps": 120, "enable_checkpointing": True, "logger": logger}
    assert _fit(stopped, callbacks=callbacks, **options).global_step == 60
    assert not stopped.to_field().metrics["finished"]
    assert "lr-SOAP" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()
    loaded = EikonalModule.load_from_checkpoint(saver.best_model_path, plan=plan).to_field()
    assert loaded.metrics["relative_l2"] == pytest.approx(float(saver.best_model_score), rel=1e-2)
    _fit(resumed, max_steps=120, ckpt_path=saver.best_model_path)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_holds_the_hubs_that_its_weights_were_trained_with(tmp_path):
    plan = Plan(
        me.Torus(), [*QUIET, *SIZES, "model.hubs=16", "model.hub_nodes=400", "evaluation.pairs=2"]
    )
    module = EikonalModule(plan)
    _fit(module, max_steps=2).save_checkpoint(tmp_path / "a.ckpt")
    loaded, x = (
        EikonalModule.load_from_checkpoint(tmp_path / "a.ckpt", plan=plan),
        plan.manifold.sample(9, seed=0),
    )
    assert loaded.model.hubs is not None
    assert torch.equal(loaded(x[:, None], x), module(x[:, None], x))


def test_a_subclass_adds_a_loss_term(plan):
    class Stretched(EikonalModule):
        def losses(self, batch):
            p, q = torch.tensor([[0.0, 1.0], [0.0, 2.0]])
            return {**super().losses(batch), "pin": 10 * (self(p, q) - 2).square()}

    module = Stretched(plan)
    assert "loss/pin" in _fit(module).callback_metrics
    assert float(module.to_field().distance([0, 1], [0, 2])) == pytest.approx(2, abs=0.1)


class _Lopsided(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2 * features, 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, a, b):
        return self.layers(torch.cat([a, b], -1))


def test_a_users_network_learns_is_symmetric_and_is_passed_again(plan, tmp_path):
    module = EikonalModule(plan, network=_Lopsided)
    before = module.to_field().metrics["relative_l2"]
    _fit(module)
    field, (p, q) = module.to_field(), plan.manifold.sample(40, seed=0).chunk(2)
    assert relative_l2(field.distance(p, q), plan.manifold.exact_distance(p, q)) < before / 3
    assert_close(field.distance(p, q), field.distance(q, p))
    field.save(tmp_path / "model.pt")
    with pytest.raises(me.InputError, match="network="):
        me.load(tmp_path)
    assert torch.equal(me.load(tmp_path, network=_Lopsided).cdist(p), field.cdist(p))


def test_a_users_sampler_places_every_point():
    def corner(count, generator):
        return 0.5 + 0.5 * torch.rand(count, 2, generator=generator)

    plan = Plan(me.Hyperbolic(2), [*QUIET, *SIZES, "trainer.max_steps=2"])
    data = EikonalDataModule(plan, corner)
    data.setup("fit")
    batch, held_out = next(iter(data.train_dataloader())), next(iter(data.val_dataloader()))
    for x in (batch.p, batch.q, batch.values.p, held_out[:, :4]):
        assert 0.5 <= x.min() < x.max() < 1.05
    with pytest.raises(me.InputError, match=r"sampler.*outside"):
        EikonalDataModule(plan, lambda count, _: torch.full((count, 2), 9.0)).setup("fit")


def test_logger_and_callback_groups(tmp_path):
    groups = ["logger=csv", "callbacks=[early_stopping,model_checkpoint,learning_rate_monitor]"]
    soon = ["callbacks.early_stopping.stopping_threshold=1", "trainer.checkpoint_every_n_steps=10"]
    with pytest.warns(me.AccuracyWarning, match="stopped at step 10 of 50"):
        train(me.Hyperbolic(2), 50, *SIZES, *groups, *soon, run_dir=tmp_path)
    (table,) = tmp_path.rglob("metrics.csv")
    columns = set(next(csv.reader(table.read_text().splitlines())))
    assert {"held_out/relative_l2", "loss/total", "learning_rate"} <= columns
    assert list(tmp_path.rglob("best.ckpt"))
    assert not list(tmp_path.rglob("events.*"))
    with pytest.warns(me.DataWarning, match="own callbacks"):
        assert me.fit(me.Hyperbolic(2), [f"resume={tmp_path}"]).metrics["finished"]
    assert len(list(tmp_path.rglob("metrics.csv"))) == 2


def test_no_logger_and_any_target(tmp_path):
    train(me.Euclidean(1), 2, "logger=none", run_dir=tmp_path / "none")
    assert not list(tmp_path.rglob("events.*"))
    target = "logger._target_=lightning.pytorch.loggers.CSVLogger"
    train(me.Euclidean(1), 2, target, run_dir=tmp_path / "own")
    assert (tmp_path / "own/metrics.csv").is_file()
    with pytest.raises(me.InputError, match="must make a Lightning Callback"):
        train(me.Euclidean(1), 2, "+callbacks._target_=builtins.list")
