from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from manifold_eikonal._core import references_only
from manifold_eikonal.graphs import Layout, SplineStencil, spline_coefficients


def _layout(shape, wraps):
    return Layout(np.zeros(len(shape)), np.full(len(shape), 0.5), shape, np.array(wraps))


@given(st.lists(st.tuples(st.integers(3, 9), st.booleans()), min_size=1, max_size=2))
def test_compiled_and_tracked_weights_agree_and_sum_to_one(axes):
    shape, wraps = zip(*axes, strict=True)
    stencil, generator = SplineStencil(_layout(shape, wraps)), torch.Generator().manual_seed(0)
    x = 6 * torch.rand(50, len(shape), generator=generator, dtype=torch.float64) - 1
    table = torch.rand(stencil.size, generator=generator, dtype=torch.float64)
    (nodes, weights), (twins, tracked) = stencil(x), stencil(x.clone().requires_grad_())
    assert_close((table[nodes] * weights).sum(1), (table[twins] * tracked).sum(1))
    assert_close(weights.sum(1), torch.ones(50, dtype=torch.float64))


def test_a_quadratic_and_its_gradient_are_exact_away_from_the_sides():
    def quadratic(x):
        return x[:, 0] ** 2 - 3 * x[:, 0] * x[:, 1] + 2 * x[:, 1] ** 2 + x[:, 1]

    layout = _layout((9, 11), (False, False))
    lattice = torch.cartesian_prod(*(0.5 * torch.arange(n).double() for n in layout.shape))
    table = torch.from_numpy(spline_coefficients(quadratic(lattice)[None].numpy(), layout))[0]
    x = 1 + 2 * torch.rand(40, 2, generator=torch.Generator().manual_seed(0)).double()
    nodes, weights = SplineStencil(layout)(x.requires_grad_())
    found, true = (table[nodes] * weights).sum(1), quadratic(x)
    assert_close(found, true)
    assert_close(*(torch.autograd.grad(values.sum(), x)[0] for values in (found, true)))


@pytest.mark.parametrize("mode", [nullcontext, references_only])
@pytest.mark.parametrize("wraps", [(False, False), (True, False)])
def test_the_slopes_are_the_derivatives_of_the_spline(wraps, mode):
    layout = _layout((5, 7), wraps)
    stencil, table = SplineStencil(layout), torch.randn(35).double()
    x = torch.from_numpy(layout[0]) + torch.rand(200, 2) * torch.tensor(layout[1] * (4, 6))
    nodes, weights = stencil(x.requires_grad_())
    (wanted,) = torch.autograd.grad((table[nodes] * weights).sum(), x)
    with mode():
        found = (table[stencil(x.detach())[0], None] * stencil.slopes(x.detach())).sum(1)
    assert torch.allclose(found, wanted)
