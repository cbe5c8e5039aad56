"""A shortlist of hubs must give what the search of all of them does."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.fields import Hubs, hub_record
from manifold_eikonal.fields.hubs._shortlist import BLOCK, grouped_order, shortlist
from manifold_eikonal.geometry import space_of
from tests.examples import flat_torus


def _hubs(manifold, count, seed, noise=0.0):
    """Their rows are distances in the chart, with as much noise as asked."""
    space, layout = space_of(manifold), {"shape": [41, 37], "spline": True}
    nodes = space.graph._layout_of(layout)
    places = torch.tensor(np.indices(nodes.shape).reshape(2, -1).T * nodes[1] + nodes[0])
    rows = space.domain.difference(manifold.sample(count, seed=seed)[:, None], places).norm(dim=-1)
    rows += noise * torch.rand(rows.shape, generator=torch.Generator().manual_seed(seed))
    return Hubs(space, hub_record(layout, rows.float(), 3.0, 4))


@settings(max_examples=10)
@given(st.booleans(), st.integers(256, 330), st.integers(0, 99), st.sampled_from([0.0, 0.3]))
def test_the_bounds_are_those_of_all_hubs(wraps, count, seed, noise):
    manifold = flat_torus() if wraps else me.Euclidean(2)
    hubs, domain = _hubs(manifold, count, seed, noise), space_of(manifold).domain
    x = torch.cat([manifold.sample(150, seed=seed + 1), domain.lattice(3).view(-1, 2)])
    at = hubs.locate(x, torch.float32)
    true = hubs.all_bounds(at, at)
    assert hubs._steps is not None
    for dtype in (torch.float32, torch.float64):
        found = hubs.bounds(hubs.locate(x[:, None], dtype), hubs.locate(x, dtype))
        assert_close(found, true, rtol=0, atol=2e-6, check_dtype=False)


def test_most_blocks_are_left_out():
    plane = me.Euclidean(2)
    hubs = _hubs(plane, 24 * BLOCK, 0)
    nodes, weights = hubs.locate(plane.sample(200, seed=0).view(-1, 2, 2), torch.float32)
    room, table = np.empty(24, np.int64), hubs.record["table"].numpy()
    counts = [
        shortlist(table, hubs._steps, *pair, room)
        for pair in zip(nodes.numpy(), weights.numpy(), strict=True)
    ]
    assert min(counts) >= 1 and np.mean(counts) < 16


@pytest.mark.parametrize("count", [1, 32, 33, 100])
def test_grouping_loses_no_hub_even_among_equals(count):
    assert sorted(grouped_order(np.zeros((5, count), np.int16))) == list(range(count))


def test_a_stored_table_is_grouped_without_changing_its_features():
    plane = me.Euclidean(2)
    hubs, order = _hubs(plane, 256, 0), torch.arange(256).flip(0)
    record = {**hubs.record, "grouped": False, "table": hubs.record["table"][:, order]}
    record |= {name: record[name][order] for name in ("mean", "basis")}
    at = hubs.locate(plane.sample(50, seed=0), torch.float32)
    assert_close(Hubs(space_of(plane), record).features_at(at), hubs.features_at(at))
