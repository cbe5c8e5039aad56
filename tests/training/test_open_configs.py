"""A user's own optimiser, schedule, network, module and Trainer, and what a run records."""

import threading
from concurrent.futures import ThreadPoolExecutor

import hydra
import numpy as np
import pytest
import torch
import yaml
from fsspec import filesystem
from lightning import Callback, Trainer
from lightning.pytorch.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from manifold_eikonal.training.planning import compose_config
from tests.examples import QUIET, mostly_slow, train

PLANE, FEW = me.Hyperbolic(2), "anchors.count=100"
OURS = "tests.training.test_open_configs"
SILENT = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}


class Narrow(torch.nn.Module):
    def __init__(self, n_features, width):
        super().__init__()
        self.layers = torch.nn.Bilinear(n_features, n_features, width)

    def forward(self, a, b):
        return self.layers(a, b).tanh().mean(-1)


class Counted(EikonalModule):
    batches = 0

    def losses(self, batch):
        Counted.batches += 1
        return super().losses(batch)


class WithNumPy(Callback):
    def state_dict(self):
        return {"x": np.float64(1)}


def bowl(a):
    return me.from_immersion(lambda x: a * x, [[0, 1]] * 2)


_NADAM = "custom optimizer._target_=torch.optim.NAdam optimizer.lr=5e-3 +optimizer.eps=1e-9"


@pytest.mark.parametrize(
    "words", mostly_slow(["muon", "adamw optimizer.schedule=cosine", "lbfgs", _NADAM], ["muon"])
)
def test_each_optimiser_learns(words):
    before = train(PLANE, 1, FEW).metrics["relative_l2"]
    assert train(PLANE, 100, FEW, *f"optimizer={words}".split()).metrics["relative_l2"] < before / 4


@pytest.mark.filterwarnings("ignore::manifold_eikonal.AccuracyWarning")
def test_own_classes_are_used_and_asked_for_again(tmp_path):
    own = [
        *(
            f"+network._target_={OURS}.Narrow",
            "+network.width=3",
            f"+module._target_={OURS}.Counted",
        ),
        *("+scheduler._target_=torch.optim.lr_scheduler.StepLR", "+scheduler.step_size=2"),
        *("+trainer.accumulate_grad_batches=2", f"+callbacks._target_={OURS}.WithNumPy"),
    ]
    train(PLANE, 4, FEW, "optimizer=muon", "trainer.max_time=0", *own, run_dir=tmp_path)
    with pytest.raises(me.InputError, match=r"again: .*\+network.width=3"):
        me.fit(PLANE, [f"resume={tmp_path}"])
    assert me.fit(PLANE, [f"resume={tmp_path}", *own]).metrics["steps"] == 4
    assert Counted.batches >= 8
    state = torch.load(tmp_path / "checkpoints/last.ckpt")
    assert state["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(1e-4)
    assert state["state_dict"]["model.network.inner.layers.bias"].shape == (3,)


def test_a_run_records_its_manifolds_arguments_and_its_course(tmp_path, capsys):
    (tmp_path / "manifold").mkdir()
    (tmp_path / "manifold/bowl.yaml").write_text(f"_target_: {OURS}.bowl\na: 2\n")
    (tmp_path / "pairs.csv").write_text("0.5,0.5,0.5,1\n")
    run, words = tmp_path / "run", ["--config-dir", str(tmp_path), "manifold=bowl", "manifold.a=3"]
    main(["train", *words, *QUIET, "trainer.max_steps=60", f"hydra.run.dir={run}"])
    assert yaml.safe_load((run / "config.yaml").read_text())["manifold"]["a"] == 3
    assert yaml.safe_load((run / "hparams.yaml").read_text())["manifold.a"] == 3
    main(["distance", str(run), str(tmp_path / "pairs.csv"), "--manifold", f"{OURS}:bowl"])
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(1.5, rel=1e-3)
    events = EventAccumulator(str(run)).Reload()
    tags = events.Tags()["scalars"]
    assert [tag for tag in tags if "relative_l2" in tag] == ["held_out/relative_l2"]
    assert len(events.Scalars("held_out/relative_mae")) >= 20
    for steps in ([event.step for event in events.Scalars(tag)] for tag in tags):
        assert steps == sorted(steps)


def test_composing_leaves_hydras_state_alone(monkeypatch):
    monkeypatch.setattr(hydra.version.VersionBase.instance(), "version_base", None)
    hydra.version.setbase("1.1")
    barrier = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        seeds = pool.map(
            lambda k: (barrier.wait(), compose_config([f"seed={k}"]).seed)[1], range(4)
        )
    assert (list(seeds), str(hydra.version.getbase())) == ([0, 1, 2, 3], "1.1")


def test_a_users_own_trainer(tmp_path):
    plan = Plan(PLANE, [*QUIET, "trainer.max_steps=20", FEW])
    module, data = EikonalModule(plan), EikonalDataModule(plan)
    trainer = Trainer(max_steps=20, default_root_dir=tmp_path, **SILENT)
    found = Tuner(trainer).lr_find(module, datamodule=data, num_training=20, max_lr=0.1)
    assert module.lr == found.suggestion() != plan.settings.optimizer.lr
    trainer.fit(module, datamodule=data)
    (scores,) = trainer.test(module, datamodule=data, verbose=False)
    assert scores["test/relative_l2"] == pytest.approx(
        module.to_field().metrics["relative_l2"], rel=1e-3
    )
    p, q = PLANE.sample(2, seed=0).chunk(2)
    assert trainer.predict(module, DataLoader(TensorDataset(p, q)))[0].equal(module(p, q))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(me.InputError, match="not the manifold"):
        EikonalModule.load_from_checkpoint(tmp_path / "a.ckpt", plan=Plan(me.Euclidean(2)))
    with pytest.raises(me.InputError, match="32-true"):
        Trainer(precision="bf16-true", **SILENT).fit(EikonalModule(plan), datamodule=data)


@pytest.mark.parametrize("name", ["EMAWeightAveraging", "RichProgressBar"])
def test_lightnings_callbacks(name):
    plain = train(PLANE, 20, FEW).metrics["relative_l2"]
    found = train(PLANE, 20, FEW, f"+callbacks._target_=lightning.pytorch.callbacks.{name}")
    assert (found.metrics["relative_l2"] > 2 * plain) == (name == "EMAWeightAveraging")


def test_checkpoints_go_through_fsspec_and_a_slurm_task_logs(tmp_path, monkeypatch):
    for name, value in {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_PROCID": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 1)
    saver = "+callbacks._target_=lightning.pytorch.callbacks.ModelCheckpoint"
    words = [saver, "+callbacks.dirpath=memory://b/c", "+trainer.val_check_interval=1"]
    train(me.Euclidean(2), 2, *words, run_dir=tmp_path)
    assert filesystem("memory").ls("/b/c")
    assert any(tmp_path.glob("events.*"))


def test_seeds_share_their_held_out_pairs():
    first, second = (EikonalDataModule(Plan(me.Euclidean(2), [f"seed={k}"])) for k in (0, 1))
    for data in (first, second):
        data.setup("fit")
    assert first.samples.held_out[:, :4].equal(second.samples.held_out[:, :4])


def test_what_would_be_silently_wrong_is_refused(tmp_path, capsys, monkeypatch):
    def refusal(*words):
        with pytest.raises(SystemExit):
            main(["train", "manifold=euclidean", f"hydra.run.dir={tmp_path}/run", *words])
        return capsys.readouterr().err

    (folder := tmp_path / "experiment").mkdir()
    (folder / "quick.yaml").write_text("# @package _global_\nseed: 3\n")
    (folder / "long.yaml").write_text("# @package _global_\ntrainer:\n  max_time: 10:00:00:00\n")
    assert "Rename" in refusal("--config-dir", str(tmp_path), "experiment=quick")
    assert "quotation" in refusal("--config-dir", str(tmp_path), "experiment=long")
    assert "trainer.max_steps?" in refusal("+trainer.max_step=3")
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "trainer=ddp" in refusal()


def test_a_run_reports_its_gradients_error(half_plane_field, peaks_field):
    assert half_plane_field.metrics["median_gradient_error"] < 1e-2
    assert train(PLANE, 20, FEW).metrics["median_gradient_error"] > 1e-2
    assert 1e-3 < peaks_field.metrics["median_gradient_error"] < 5e-2
    low = me.from_formula(metric=[["1/y^2", 0], [0, "1/y^2"]], bounds={"x": [-3, 3], "y": [0.5, 1]})
    assert train(low, 40, FEW, "model.hubs=0").metrics["held_by_box"] > 0.3


def test_a_run_trains_on_from_another(tmp_path):
    first = train(PLANE, 60, FEW, "model.width=24", run_dir=tmp_path / "first")
    start = f"init_from={tmp_path}/first"
    with pytest.raises(me.InputError, match=r"model\.width cannot change"):
        train(PLANE, 9, start, "model.width=32")
    with pytest.raises(me.InputError, match="not the manifold"):
        train(me.Euclidean(2), 9, start)
    still = train(PLANE, 1, start, "optimizer.lr=1e-9")
    assert still.metrics["relative_l2"] == pytest.approx(first.metrics["relative_l2"], rel=1e-3)
    main(["train", start, *QUIET, "trainer.max_steps=150", f"hydra.run.dir={tmp_path}/second"])
    second = me.load(tmp_path / "second")
    assert second.metrics["relative_l2"] < first.metrics["relative_l2"] / 1.5
    assert (second.metrics["anchors"], second.metrics["steps"]) == (first.metrics["anchors"], 150)
    assert "init_from" not in second.metrics["overrides"]


@pytest.mark.filterwarnings("ignore::manifold_eikonal.AccuracyWarning")
def test_the_best_checkpoint_outlasts_a_stop(tmp_path):
    train(PLANE, 30, FEW, "callbacks=model_checkpoint", "trainer.max_time=0", run_dir=tmp_path)
    me.fit(PLANE, [f"resume={tmp_path}"])
    (best,) = tmp_path.rglob("best*.ckpt")
    assert (best.name, torch.load(best)["global_step"]) == ("best.ckpt", 30)


def test_each_round_has_its_own_starts():
    plan = Plan(PLANE, [*QUIET, "trainer.max_steps=12", "anchors.count=90", "anchors.rounds=3"])
    Trainer(max_steps=12, **SILENT).fit(
        module := EikonalModule(plan), datamodule=EikonalDataModule(plan)
    )
    assert len(module.rounds.anchors[:, 0, :2].unique(dim=0)) == 90
