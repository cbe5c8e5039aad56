"""Second derivatives of solved lengths, against those of closed forms."""

import functools

import pytest
import torch
from torch.func import hessian, jacfwd, jacrev
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.spaces.charts._whole import great_circle
from tests.examples import EVERY_KIND, by_solver, double, mostly_slow, round_sphere, untrained

PLANE = me.Hyperbolic(2)


def _sphere():
    sphere = round_sphere()
    return sphere, lambda p, q: great_circle(sphere.immerse(p), sphere.immerse(q))


def _closed(manifold):
    return manifold, manifold.exact_distance


def _behind_a_hole():
    holed = me.from_formula(["x", "y"], {"x": [-2, 2], "y": [-2, 2]}, inside="x^2 + y^2 > 0.25")

    def distance(p, q):
        a, b = p.norm(), q.norm()
        hugged = (p @ q / a / b).acos() - (0.5 / a).acos() - (0.5 / b).acos()
        return (a**2 - 0.25).sqrt() + (b**2 - 0.25).sqrt() + 0.5 * hugged

    return holed, distance


# The manifold and its closed form, the pair, and the error allowed.
CASES = {
    "metric": (lambda: _closed(PLANE), [[-0.5, 1], [0.7, 2]], 1e-5),
    "immersion": (lambda: _closed(me.Hypersphere(2)), [[1, 1], [2, 2]], 1e-5),
    "five": (lambda: _closed(me.Hypersphere(5)), [[1, 1.2, 1.4, 2, 1], [2, 1.5, 1, 1.7, 2]], 1e-5),
    "pole": (_sphere, [[0.4, 0.1], [0.5, 3.2]], 1e-5),
    "level-set": (lambda: _closed(by_solver(me.Sphere(2))), [[0.6, 0, 0.8], [0, 1, 0]], 1e-5),
    "hole": (_behind_a_hole, [[-1, 0.1], [1.5, 0.2]], 2e-3),
}


@pytest.mark.parametrize("name", mostly_slow(CASES, ["metric", "immersion"]))
def test_the_hessian_of_a_length(name):
    make, ends, error = CASES[name]
    manifold, exact = make()
    found = hessian(lambda x: me.shortest_path(manifold, *x).length)(double(ends))
    assert_close(found, hessian(lambda x: exact(*x))(double(ends)), rtol=0, atol=error)


def test_where_the_ends_meet_the_hessian_is_the_metric(half_plane_field):
    p = double([0.2, 2])
    for dtype in (torch.float32, torch.float64):
        found = torch.autograd.functional.hessian(
            lambda x: me.shortest_path(PLANE, x, p.to(x)).length ** 2 / 2, p.to(dtype)
        )
        assert_close(found, PLANE.metric(p).to(dtype))
    assert_close(
        jacrev(lambda q: half_plane_field.log(p, q, refine=True))(p), torch.eye(2).double()
    )


def test_refined_queries_have_true_derivatives(half_plane_field):
    ends = double([[-0.5, 1], [0.7, 2]])
    found = jacfwd(jacfwd(lambda x: half_plane_field.distance(*x, refine=True)))(ends)
    assert_close(found, hessian(lambda x: PLANE.exact_distance(*x))(ends), rtol=0, atol=1e-4)

    def log(x):
        return -PLANE.gradient(lambda p: PLANE.exact_distance(p, x[1]) ** 2 / 2, x[0])

    found = jacrev(lambda x: half_plane_field.log(*x, refine=True))(ends)
    assert_close(found, jacrev(log)(ends), rtol=0, atol=1e-3)


def test_a_fields_second_derivatives_are_the_solvers_where_it_has_them(sphere_field, flat_field):
    p, q = double([[1, 1], [2, 2]])
    solved = functools.partial(sphere_field.distance, refine=True)
    assert_close(hessian(sphere_field.distance)(p, q), hessian(solved)(p, q), rtol=0, atol=2e-2)
    true = jacrev(functools.partial(sphere_field.log, refine=True))(p, q)
    assert_close(jacrev(sphere_field.log)(p, q), true, rtol=0, atol=5e-2)
    creased = untrained(EVERY_KIND["mesh"]())
    with pytest.warns(me.AccuracyWarning, match="solver has none"):
        hessian(creased.distance)(*creased.manifold.sample(2, seed=0))
    assert_close(hessian(flat_field.distance)(p, q), hessian(torch.dist)(p, q), rtol=0, atol=1e-4)


@pytest.mark.parametrize("kind", ["layers", "map", "mesh"])
def test_a_space_with_creases_refuses_them(kind):
    manifold = EVERY_KIND[kind]()
    p, q = manifold.sample(2, seed=0)
    with pytest.raises(me.InputError, match="only on a smooth space"):
        hessian(lambda x: me.shortest_path(manifold, x, q).length)(p)
