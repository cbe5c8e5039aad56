"""The choice of device. Apple's MPS is shown by a stand-in."""

import os
import types
from unittest import mock

import pytest
import torch

import manifold_eikonal as me
from manifold_eikonal.training import EikonalDataModule, EikonalModule, Plan
from tests.examples import train


@pytest.mark.parametrize("choice", ["trainer.devices=auto", "trainer.accelerator=auto"])
@pytest.mark.skipif(torch.cuda.is_available(), reason="auto is then the GPUs")
def test_auto_is_one_process_on_a_cpu(choice, monkeypatch):
    seen = []

    def note(module):
        seen.append(
            (module.trainer.world_size, module.device.type, torch.distributed.is_initialized())
        )

    monkeypatch.setattr(EikonalModule, "on_train_end", note)
    train(me.Euclidean(1), 2, choice, "trainer.devices=auto")
    assert seen == [(1, "cpu", False)]


def test_ddp_on_one_device_is_ddp(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    with mock.patch.dict(os.environ):
        train(me.Euclidean(1), 2, "trainer.strategy=ddp")
    assert torch.distributed.is_initialized()
    torch.distributed.destroy_process_group()


def test_mps_is_refused_by_name_or_passed_over(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.raises(me.InputError, match=r"MPS has no float64.*trainer=default"):
        train(me.Euclidean(1), 2, "trainer=gpu")
    assert train(me.Euclidean(1), 2, "trainer.accelerator=auto").metrics["finished"]
    data = EikonalDataModule(Plan(me.Euclidean(1)))
    strategy = types.SimpleNamespace(root_device=torch.device("mps"))
    data.trainer = types.SimpleNamespace(global_rank=0, world_size=1, strategy=strategy)
    with pytest.raises(me.InputError, match='accelerator="cpu"'):
        data.setup("fit")
