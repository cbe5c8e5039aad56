"""How often each query would make the host wait for an accelerator."""

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal._core import references_only
from manifold_eikonal.fields.queries import _field
from tests.devices import Waits


def _waits(query):
    with references_only():
        query()
        with Waits() as waits:
            query()
    return sum(waits.found.values())


@pytest.mark.parametrize("name", ["peaks_field", "half_plane_field"])
def test_a_small_call_waits_once_and_gives_the_same(name, request, monkeypatch):
    field = request.getfixturevalue(name)
    p, q = field.manifold.sample(200, seed=0).chunk(2)
    q[:10] = field.manifold.project(p[:10] + 0.01)

    def with_gradient():
        distances = field.distance(x := p.clone().requires_grad_(), q)
        return distances, torch.autograd.grad(distances.sum(), x)[0]

    usual, many = with_gradient(), _waits(with_gradient)
    monkeypatch.setattr(_field, "is_accelerator", lambda device: True)
    assert_close(with_gradient(), usual, rtol=1e-4, atol=1e-4)
    assert (_waits(lambda: field.distance(p, q)), _waits(with_gradient)) == (1, 1) != (1, many)
    with pytest.raises(me.InputError, match="outside"):
        field.distance(p, q + 100)


@pytest.mark.parametrize(
    ("query", "most"),
    [
        (lambda field, a, b: field.distance(a, b), 8),
        (lambda field, a, b: field.cdist(a, b), 9),
        (lambda field, a, b: field.log(a, b), 14),
        (lambda field, a, b: field.flow(a, b), 13),
        (lambda field, a, b: field.bounds(a, b), 13),
    ],
)
def test_each_query_waits_only_a_few_times(peaks_field, query, most):
    a, b = peaks_field.manifold.sample(600, seed=0).float().chunk(2)
    assert _waits(lambda: query(peaks_field, a, b)) <= most
