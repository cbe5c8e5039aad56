import math

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from scripts.problems.warped import warped_grid
from tests.examples import hills


def length(manifold, p, q):
    return me.shortest_path(manifold, p, q, 2).length.numpy()


@pytest.mark.parametrize(
    ("value", "unit"), [(0.012, "min/m"), (12, "min km-1"), (1.2, "USD per 100 m")]
)
def test_costs_follow_their_unit(value, unit):
    axes = {name: (name, np.arange(3.0), {"units": "km"}) for name in "xy"}
    friction = xr.DataArray(np.full((3, 3), value), axes, attrs={"units": unit})
    assert length(me.from_costs(friction), [0, 0], [2, 0]) == pytest.approx(24)
    with pytest.raises(me.InputError, match="from_costs"):
        me.from_speeds(friction)
    with pytest.raises(me.InputError, match="from_speeds"):
        me.from_costs(friction.assign_attrs(units="km/h"))


@pytest.mark.slow
@pytest.mark.parametrize("road", [np.eye(21), np.eye(21)[::-1], np.eye(21)[[7] * 21]])
def test_a_road_of_no_cost_is_free_even_diagonally(road):
    model, (p, *_, q) = me.from_costs(1 - road), np.argwhere(road) * 1.0
    assert length(model, p, q) < 1e-4
    assert me.distance_map(model, p).distance[road > 0].max() < 1e-4
    assert length(model, [0, 3], [3, 0]) > 1


def test_the_compiled_lengths_are_the_metrics():
    random = np.random.default_rng(0)
    roots = random.normal(size=(6, 5, 4, 3, 3))
    solid = roots @ roots.mT + 0.1 * np.eye(3)
    for model in (
        me.from_costs(random.random((9, 8))),
        me.from_tensors(solid),
        me.from_tensors(solid[:, :, 0, :2, :2], (1, 2)),
    ):
        p, q = model.sample(20, seed=0).chunk(2)
        x = torch.lerp(p, q, (torch.arange(2000.0).double()[:, None, None] + 0.5) / 2000)
        assert_allclose(
            space_of(model).geometry.line_lengths(p.numpy(), q.numpy()),
            model.norm(x, q - p).mean(0),
            rtol=2e-3,
        )


def test_a_void_blocks_and_a_negative_cost_is_refused():
    costs = np.ones((5, 5))
    costs[2, 2] = np.nan
    assert length(me.from_costs(costs), [2, 1], [2, 3]) == pytest.approx(1 + math.sqrt(2), rel=1e-3)
    with pytest.raises(me.InputError, match=r"\(0, 0\) is -1"):
        me.from_costs(-costs)


def test_smooth_costs_are_slownesses():
    speeds = 3 + hills()
    ends = [1, 1], [20, 17]
    assert length(me.from_costs(1 / speeds), *ends) == pytest.approx(
        length(me.from_speeds(speeds), *ends)
    )


@pytest.mark.parametrize(("dim", "nodes", "ratio"), [(2, 33, 1), (2, 33, 10), (3, 11, 1)])
def test_a_warped_flat_grid(dim, nodes, ratio):
    model, truth = warped_grid(dim, nodes, ratio)
    p, q, true = truth(60)
    assert np.abs(length(model, p, q) / true.numpy() - 1).mean() < 1e-3


def test_layers_of_tensors_add_up():
    tensors = np.tile(np.diag([1.0, 25]), (21, 5, 1, 1))
    tensors[11:] = np.diag([16.0, 1])
    assert length(me.from_tensors(tensors), [0, 2], [20, 2]) == pytest.approx(
        10.5 + 4 * 9.5, rel=1e-4
    )


@pytest.mark.parametrize(
    ("tensor", "fault"),
    [([[1, 2], [2, 1]], "positive definite"), ([[1, 0.5], [0, 1]], "symmetric")],
)
def test_a_bad_tensor_is_refused_with_its_place(tensor, fault):
    tensors = np.tile(np.eye(2), (4, 5, 1, 1))
    tensors[2, 3] = tensor
    with pytest.raises(me.InputError, match=rf"node \(2, 3\).*not {fault}"):
        me.from_tensors(tensors)
    assert me.from_tensors(tensors, blocked=tensors[..., 0, 1] != 0).facts["blocked"] == 1 / 20
