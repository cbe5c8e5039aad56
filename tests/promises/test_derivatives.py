"""The distance under torch.func and a double backward, against finite differences."""

import functools

import pytest
import torch
from torch.func import grad, hessian, jacrev, vjp, vmap
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.fields import model_of
from manifold_eikonal.fields.model import is_steered
from manifold_eikonal.geodesics import has_second_derivatives
from manifold_eikonal.geometry import space_of

pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.AccuracyWarning")


@pytest.mark.parametrize("call", ["distance", "cdist"])
def test_derivatives_agree_with_finite_differences(load, used, call):
    _, p, q = used
    field, space = load(), space_of(used[0].manifold)
    # Off the sides of faces and obstacles, where a distance has creases.
    q = space.points.project(q + 1e-3 * (q - p).norm(dim=1, keepdim=True) * (q - p).flip(1).sign())
    if (stops := space.points.forks(p)) is not None:
        # And off the forks of a web.
        p, q = (
            space.points.project(p.lerp(stops[:, 0], 0.13)),
            space.points.project(q.lerp(space.points.forks(q)[:, 1], 0.13)),
        )
    ends = torch.stack([p, q])
    way = torch.randn(ends.shape, generator=torch.Generator().manual_seed(0)).double()
    way *= space.domain.width * (field.source is None or torch.tensor([0, 1])[:, None, None])

    def total(x):
        return getattr(field, call)(x[0] if field.source is None else p, x[1]).sum()

    def change(function, step=2e-7):
        return (function(ends + step * way) - function(ends - step * way)) / (2 * step)

    slope = jacrev(total)(ends)
    assert_close(grad(total)(ends), slope)
    assert_close(vjp(total, ends)[1](torch.tensor(1.0).double())[0], slope)
    found = (slope * way).sum()
    if is_steered(space, model_of(field, p).hubs):
        # It then follows the true derivative, as far as these few hubs can, and not the value's.
        pairs = (
            (lambda x: (x[0], x[1])) if call == "distance" else (lambda x: (x[0, :, None], x[1]))
        )
        solved = (grad(lambda x: field.distance(*pairs(x), True).sum())(ends) * way).sum()
        assert abs(found - solved) <= 0.1 * (slope * way).abs().sum()
    else:
        assert_close(found, change(total), rtol=1e-4, atol=0)

    true, along = change(grad(total)), torch.clone
    if has_second_derivatives(space):
        # They are the solver's, whatever the network's are.
        def by_pairs(x, refine):
            start = x[0] if field.source is None else p
            if call == "cdist":
                return field.distance(start[:, None], x[1]).sum()
            return field.distance(start, x[1], refine).square().sum()

        way, along = (
            space.geometry.tangent(ends, way),
            functools.partial(space.geometry.tangent, ends),
        )
        true = grad(lambda at: (grad(by_pairs)(at, True) * way).sum())(ends)
        total = total if call == "cdist" else functools.partial(by_pairs, refine=False)
    x = ends.clone().requires_grad_()
    (first,) = torch.autograd.grad(total(x), x, create_graph=True)
    (second,) = torch.autograd.grad((first * way).sum(), x)
    close = {"rtol": 1e-3, "atol": 1e-4 * float(true.abs().max())}
    assert_close(along(second), along(true), **close)
    assert_close(along(grad(lambda at: (grad(total)(at) * way).sum())(ends)), along(true), **close)


def test_mixed_and_forward_derivatives_reach_both_ends(used):
    field, p, q = used
    if field.source is None:
        whole = hessian(lambda x: field.distance(*x).sum())(torch.stack([p, q]))
        mixed = jacrev(lambda a: grad(lambda b: field.distance(a, b).sum())(q))(p)
        assert mixed.abs().max() > 0
        assert_close(mixed, whole[1, :, :, 0])


def test_vmap_names_the_batched_call(flat_field):
    x = flat_field.manifold.sample(4, seed=0)
    for batched in (vmap(flat_field.distance), vmap(grad(flat_field.distance))):
        with pytest.raises(me.InputError, match=r"field\.distance\(p, q\).*cdist"):
            batched(x, x.flip(0))


def test_errors_name_their_point_under_torch_func():
    line = me.Euclidean(1)
    sizes = ["trainer.max_steps=2", "trainer.enable_progress_bar=false"]
    field = me.fit(line, sizes, points=torch.linspace(0, 0.1, 20)[:, None])
    slope = grad(lambda x: field.distance([0.0], x))
    assert_close(slope(torch.tensor([2.0])), torch.ones(1))
    with pytest.raises(me.InputError, match=r"\(4\) is outside"):
        slope(torch.tensor([4.0]))
