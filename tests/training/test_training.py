import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from manifold_eikonal.training.cluster._ranks import Ranks
from manifold_eikonal.training.loop._data import EikonalDataModule
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.loop._trainer import plain_failures
from manifold_eikonal.training.planning._composing import (
    compose_config,
    config_folder,
    manifold_of,
    settings_of,
)
from manifold_eikonal.training.runs._run import Run
from manifold_eikonal.training.supervision._anchors import draw_anchor_pairs, solve_anchors
from manifold_eikonal.training.supervision._samplers import (
    PairSampler,
    curvature_samples,
    keyed_generator,
)
from tests.examples import QUIET, mostly_slow, planned, relative_l2, train

CONFIGS = [f"{file.parent.name}={file.stem}" for file in sorted(config_folder().glob("*/*.yaml"))]
FROM_FILES = ("speed", "cost", "tensors", "image", "occupancy", "mesh", "points", "walking", "wind")
FROM_FILES += ("density",)
DIMENSIONS = {"rotations": 3, "grassmann": 4, "stiefel": 5, "spd": 6, "product": 6}
NEEDS = {
    "manifold=finsler": ['manifold.cost="abs(dx)+0.5*dx"', "manifold.bounds={x:[0,1]}"],
    "manifold=constraint": ['manifold.constraint="x^2+y^2=1"', "manifold.bounds=[[-1,1],[-1,1]]"],
    "manifold=formula": ["manifold.immersion=[u,v,'u*v']", "manifold.bounds={u:[0,1],v:[0,pi]}"],
    "manifold=immersion": ["manifold.function=torch.sinh", "manifold.bounds=[[0,1]]"],
    "manifold=metric": ["manifold.function=torch.diag_embed", "manifold.bounds=[[1,2]]"],
}


@pytest.mark.parametrize("choice", CONFIGS)
def test_every_config_composes(choice):
    config = compose_config([choice, *NEEDS.get(choice, [])])
    if choice.removeprefix("manifold=") in FROM_FILES:
        with pytest.raises(me.InputError, match=r"manifold\.(path|u) has no value"):
            manifold_of(config)
    else:
        assert settings_of(config).seed == 0
        assert space_of(manifold_of(config)).geometry.intrinsic_dim in (
            (DIMENSIONS[name],) if (name := choice.split("=")[1]) in DIMENSIONS else (1, 2)
        )


def test_paper_experiment_has_the_papers_settings():
    run = planned(me.Peaks(), "experiment=paper_peaks")
    settings = run.settings
    assert (settings.model.width, settings.model.depth, run.batch_size, run.max_steps) == (
        256,
        8,
        2**14,
        200_000,
    )
    assert (settings.anchors.count, settings.sampler.curvature_share, settings.optimizer.name) == (
        0,
        0.5,
        "adam",
    )
    module = EikonalModule(run)
    assert module._schedule(4000) == pytest.approx(0.81)


def test_a_short_run_on_peaks_is_right_and_knows_its_error(peaks_run, peaks_field, peaks_truth):
    error = relative_l2(peaks_field.distance(peaks_truth.p, peaks_truth.q), peaks_truth.distance)
    assert error < 1e-2
    assert 0.5 < json.loads((peaks_run / "metrics.json").read_text())["relative_l2"] / error < 2
    assert (peaks_run / "checkpoints/last.ckpt").is_file()
    assert (peaks_run / "figures/distance.png").is_file()
    tags = EventAccumulator(str(peaks_run)).Reload().Tags()
    assert {"loss/total", "learning_rate", "held_out/relative_l2"} <= set(tags["scalars"])
    assert tags["images"]


@pytest.mark.slow
def test_flat_space_and_many_dimensions_need_no_anchors():
    flat, curved = train(me.Euclidean(20), 20).metrics, train(me.Hyperbolic(6), 180).metrics
    assert flat["anchors"] == curved["anchors"] == 0
    # A flat space starts exact, and training must not follow the rounding noise away.
    assert flat["relative_l2"] < 1e-5
    assert curved["relative_l2"] < 1e-2


@pytest.mark.parametrize(
    "extra",
    mostly_slow(
        [
            [],
            ["source=[1.5,1.5]", "sampler=curvature", "sampler.chains=32"],
            ["model=paper_bounded"],
        ],
        quick=[[]],
    ),
)
def test_paper_recipe_beats_the_chord(extra):
    small = ["model.width=32", "model.depth=2", "sampler.batch_size=128", "optimizer.lr=3e-2"]
    field = train(me.Hypersphere(2), 400, "model=paper", "optimizer=adam", *small, *extra)
    assert field.metrics["relative_l2"] < 1.5e-2


def test_the_closed_form_never_reaches_training():
    honest, misled = me.Hypersphere(2), me.Hypersphere(2)
    misled._space = replace(
        misled._space, exact_distance=lambda p, q: 2 * honest.exact_distance(p, q)
    )
    p, q = honest.sample(20, seed=0).chunk(2)
    first, second = (train(m, 5, "anchors.count=64") for m in (honest, misled))
    assert torch.equal(first.distance(p, q), second.distance(p, q))
    assert second.metrics["relative_l2"] > 0.4


def test_anchor_pairs_hold_true_distances_and_gradients():
    run = planned(me.Hyperbolic(2), "anchors.tolerance=1e-6")
    p, q = run.manifold.sample(64, seed=0).chunk(2)
    nodes, usable, _ = solve_anchors(run, p, q, 1)
    nodes = nodes[usable]
    pairs = draw_anchor_pairs(
        nodes, run.space, run.survey.scale, 200, False, keyed_generator(0, "test")
    )
    p, q = pairs.p.clone().requires_grad_(), pairs.q.clone().requires_grad_()
    true = run.manifold._space.exact_distance(p, q)
    assert_close(pairs.distance, true.detach(), rtol=0, atol=2e-5)
    assert_close(
        (pairs.p_covector, pairs.q_covector),
        torch.autograd.grad(true.sum(), (p, q)),
        rtol=0,
        atol=5e-3,
    )


@pytest.mark.slow
def test_curvature_samples_follow_the_curvature(peaks):
    samples = curvature_samples(peaks, 2000, 30, 0.1, 200, keyed_generator(0, "test"))
    assert samples.abs().max() <= 3
    found = np.histogram2d(*samples.T.numpy(), 6, [[-3, 3]] * 2)[0] / len(samples)
    ticks = torch.linspace(-2.99, 2.99, 300).double()
    density = (
        peaks.ricci_scalar(torch.cartesian_prod(ticks, ticks)).abs().view(6, 50, 6, 50).sum((1, 3))
    )
    expected = (density / density.sum()).numpy()
    assert np.abs(found - expected).sum() / 2 < 0.06 < np.abs(1 / 36 - expected).sum() / 10


def test_curvature_sampler_survives_zero_curvature():
    run = planned(me.Euclidean(2), "sampler=curvature", "sampler.burn_in=5")
    p, _ = PairSampler(run, 4000, 0, torch.device("cpu")).pairs(0)
    assert_close(p.var(0), torch.full((2,), 3.0).double(), rtol=0.1, atol=0)


def test_batches_differ_by_rank_and_step_and_repeat_otherwise():
    run = planned(me.Euclidean(2))

    def batches(rank):
        data = EikonalDataModule(run)
        data.setup("fit")
        data._ranks = lambda: Ranks(rank, 2)
        return iter(data.train_dataloader())

    zero, again, one = map(batches, (0, 0, 1))
    first = next(zero).q
    assert len(first) == run.batch_size // 2
    assert torch.equal(first, next(again).q)
    assert not torch.equal(first, next(one).q)
    assert not torch.equal(first, next(zero).q)


def test_a_large_batchs_pool_gives_new_pairs_each_time_round():
    sampler = PairSampler(
        planned(me.Euclidean(2), "sampler.close_share=0"), 2**16, 0, torch.device("cpu")
    )
    firsts = {tuple(torch.cat(sampler.pairs(batch), 1)[0].tolist()) for batch in range(40)}
    assert len(firsts) == 40 and len({first[:2] for first in firsts}) < 20


def test_a_plan_never_changes():
    plan = planned(me.Euclidean(2), "trainer.max_steps=1e1")
    draw = plan.draw
    EikonalDataModule(plan, lambda count, generator: torch.rand(count, 2, generator=generator))
    assert (plan.draw, plan.max_steps) == (draw, 10)
    for owner, name in ((plan, "draw"), (plan.settings.model, "width")):
        with pytest.raises(AttributeError):
            setattr(owner, name, None)


def test_a_poor_field_warns_when_made_and_when_loaded(tmp_path):
    with pytest.warns(me.AccuracyWarning, match="poor"):
        me.fit(
            me.Hypersphere(2),
            [*QUIET, "trainer.max_steps=2", "trainer.precision=64-true"],
            tmp_path,
        )
    with pytest.warns(me.AccuracyWarning, match="poor"):
        me.load(tmp_path)


def test_a_diverging_run_stops_and_keeps_a_good_state(tmp_path):
    with pytest.raises(me.TrainingError, match=r"not finite at step.*optimizer\.lr"):
        train(me.Hyperbolic(2), 50, "anchors.count=0", "optimizer.lr=1e6", run_dir=tmp_path)
    with pytest.warns(me.AccuracyWarning, match="poor"):
        assert me.load(tmp_path).distance([0, 1], [1, 1]).isfinite()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model=nope", "Unknown model 'nope'.*paper"),
        ("trainer.max_step=1", "max_step"),
        ("trainer.max_steps=many", "max_steps"),
        ("trainer.max_steps=0", "at least 1"),
        ("anchors.count=1000000000", "anchors.count must be at most 50000000"),
        ("+model.loss.mine=1", "model.loss.mine is no setting"),
        ("trainer.precision=bf16-mixed", "spoil the derivatives"),
        ("source=[9,9]", "outside"),
        ("trainer=ddp_cpu", "torchrun"),
    ],
)
def test_bad_settings_are_named(override, message):
    with pytest.raises(me.InputError, match=message):
        me.fit(me.Euclidean(2), [override])


def test_the_chain_keeps_the_density_long_after_its_start():
    """On a torus the share of |R| that lies on the inner half is known."""
    torus, angles = me.Torus(), torch.linspace(0, math.tau, 2001).double()[:-1]
    density = (angles.cos() / (2 + angles.cos())).abs()
    samples = curvature_samples(torus, 1000, 20, 0.1, 40, keyed_generator(0, "test"))
    inner = float(density[angles.cos() < -0.7].sum() / density.sum())
    assert float((samples[:, 1].cos() < -0.7).double().mean()) == pytest.approx(inner, abs=0.025)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (RuntimeError("[gloo/transport/tcp/pair.cc] Read error"), "Another rank has stopped"),
        (RuntimeError("NCCL communicator was aborted on rank 0"), "Another rank has stopped"),
        (torch.distributed.DistBackendError("remote process exited"), "Another rank has stopped"),
        (torch.OutOfMemoryError("CUDA"), "Lower sampler.batch_size"),
    ],
)
def test_failures_of_devices_are_put_plainly(error, message):
    run = Run(planned(me.Euclidean(1)), None)
    with pytest.raises(me.TrainingError, match=message), plain_failures(run, ranks=2):
        raise error


def test_seldom_checks_still_name_the_first_bad_step_and_save_nothing_bad(tmp_path, monkeypatch):
    def losses(module, batch, own=EikonalModule.losses):
        terms = own(module, batch)
        return {**terms, "mine": terms["residual"] * (math.nan if module.global_step > 2 else 1)}

    monkeypatch.setattr(EikonalModule, "losses", losses)
    monkeypatch.setattr("manifold_eikonal.training.loop._module.steps_between_checks", lambda _: 20)
    with pytest.raises(me.TrainingError, match="mine loss is not finite at step 3"):
        train(me.Euclidean(1), 9, "trainer.checkpoint_every_n_steps=5", run_dir=tmp_path)
    assert me.load(tmp_path).metrics["steps"] == 1
