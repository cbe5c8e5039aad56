"""Pairs that go round a hill must get hubs and anchors of their own."""

import pytest
import torch

import manifold_eikonal as me
from manifold_eikonal.training import EikonalDataModule, Plan
from manifold_eikonal.training.planning import _regimes
from tests.examples import QUIET, mostly_slow

_SIZES = [*QUIET, "model.hubs=96", "model.hub_nodes=3000", "anchors.count=200"]
_BOX = {"x": [-3, 3], "y": [-3, 3]}
_TOP = torch.tensor([1.0, 0.5])


def _near_the_top(x):
    return float(((x - _TOP).norm(dim=-1) < 1).double().mean())


def _hill():
    return me.from_formula(["x", "y", "exp(-5*((x-1)^2+(y-0.5)^2))"], _BOX)


def _slow_patch():
    def metric(x):
        slowness = 1 + 6 * (-8 * (x - _TOP).square().sum(-1)).exp()
        return torch.eye(2) * slowness[..., None, None]

    return me.from_metric(metric, [[-3, 3]] * 2)


def _shares_near_the_top(manifold):
    """Of the hubs, and of the anchors' middles."""
    plan = Plan(manifold, [*_SIZES, "evaluation.pairs=2", "model.early_exit=false"])
    data = EikonalDataModule(plan)
    data.setup("fit")
    record, anchors = data.samples.hubs.record, data.samples.anchors
    hubs = plan.space.graph.hub_sites(record["layout"]).places[record["table"].argmin(0)]
    assert len(hubs) == 96
    middles = plan.space.domain.from_unit(anchors[:, 8, :2].double())
    return torch.tensor([_near_the_top(torch.from_numpy(hubs)), _near_the_top(middles)])


@pytest.mark.parametrize("make", mostly_slow([_hill, _slow_patch], [_slow_patch]))
def test_hubs_and_anchors_gather_at_the_one_obstacle(make, monkeypatch):
    manifold = make()
    shares = _shares_near_the_top(manifold)
    monkeypatch.setattr(_regimes, "FORMULA", _regimes.Kind(hubs_for_hard_pairs=0))
    assert (shares > 1.5 * _shares_near_the_top(manifold)).all()
