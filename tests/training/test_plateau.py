"""A run that ends when its held-out error no longer falls."""

import pytest
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.training import EikonalModule
from manifold_eikonal.training.loop import _plateau
from tests.examples import planned, train

SIZES = ["trainer.patience=20", "trainer.checkpoint_every_n_steps=10", "sampler.batch_size=32"]
SIZES += ["anchors.count=0", "evaluation.pairs=8", "model.width=8", "model.head_width=8"]


@pytest.fixture
def errors(monkeypatch):
    """Has the held-out error be a function of the step."""
    monkeypatch.setattr(_plateau, "_STEPS_BETWEEN_LOOKS", 10)
    return lambda curve: monkeypatch.setattr(
        _plateau, "errors_on", lambda module, _: {"relative_mae": curve(module.global_step)}
    )


def test_a_run_that_gains_takes_all_its_steps(errors):
    errors(lambda step: 0.99**step)
    assert train(me.Hyperbolic(2), 100, *SIZES).metrics["steps"] == 100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*poor")
def test_a_run_that_stalls_ends_early_and_resumes_exactly(errors, tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def losses(module, batch, own=EikonalModule.losses):
        if kills and kills[0] == module.global_step:
            kills.pop(0)
            raise Killed
        return own(module, batch)

    errors(lambda step: 1 / min(step, 30))
    whole = train(me.Hyperbolic(2), 200, *SIZES)
    assert (whole.metrics["steps"], whole.metrics["finished"]) == (70, True)

    # While it waits, as the rate begins to fall, and while it falls.
    kills = [45, 52, 65]
    monkeypatch.setattr(EikonalModule, "losses", losses)
    with pytest.raises(Killed):
        train(me.Hyperbolic(2), 200, *SIZES, run_dir=tmp_path)
    for _ in range(2):
        with pytest.raises(Killed):
            me.fit(whole.manifold, [f"resume={tmp_path}"])
    x = whole.manifold.sample(6, seed=0)
    for _ in range(2):
        resumed = me.fit(whole.manifold, [f"resume={tmp_path}"])
        assert resumed.metrics["steps"] == 70
        assert_close(resumed.cdist(x), whole.cdist(x), rtol=0, atol=0)


def test_given_steps_are_all_taken_unless_patience_is_given_too(peaks):
    assert planned(peaks).settings.trainer.patience
    assert not planned(peaks, "trainer.max_steps=900").settings.trainer.patience
