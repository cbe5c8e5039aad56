"""Routes above three dimensions, against truth from the factors of a product."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.geodesics import Effort, shorten
from manifold_eikonal.geodesics.relaxing._block_cholesky import solve_by_cholesky
from manifold_eikonal.geometry import space_of
from manifold_eikonal.spaces.charts.solvers._roadmap import _active_directions
from scripts.problems.many_dimensions import KNOWN
from tests.examples import double


def _has_roadmap(manifold):
    return "_roadmap" in vars(space_of(manifold).solver._proposer)


@pytest.mark.slow
def test_a_slalom_is_run_round_its_walls():
    known = KNOWN["slalom-4"]
    slalom, (p, q, true) = known.manifold(), known.truth(24)
    paths = me.shortest_path(slalom, p, q)
    assert paths.converged.all()
    assert_close(paths.length, true, rtol=1e-4, atol=0)
    straight = shorten(space_of(slalom).geometry, torch.stack([p, q], 1), Effort(1e-3, 256))
    assert (straight.length > 0).all() and (straight.length > 1.5 * true).any()
    assert_close(me.shortest_path(slalom, p[3], q[3]).length, paths.length[3])
    assert me.shortest_path(slalom, p[3], p[3]).length == 0


@pytest.mark.slow
def test_peaks_times_peaks_against_the_table_and_wrong_paths_say_so():
    known = KNOWN["peaks-peaks"]
    product, (p, q, true) = known.manifold(), known.truth(40)
    excess = me.shortest_path(product, p, q, 2).length / true - 1
    assert excess.min() > -1e-3 and excess.mean() < 2e-3
    hasty = me.shortest_path(product, p, q, 2, starts=1, tolerance=1e-4)
    wrong = hasty.length > 1.01 * true
    assert wrong.sum() >= 2 and hasty.thin[wrong].double().mean() >= 0.5


@pytest.mark.slow
def test_a_wall_is_passed_across_a_seam_and_a_tie_is_contested():
    def metric(x):
        slow = 1 + 200 * torch.exp(-((x[..., 0] / 0.15) ** 2))
        return torch.diag_embed(torch.stack([slow.square(), *[torch.ones_like(slow)] * 3], -1))

    ring = me.from_metric(metric, [[-math.pi, math.pi]] * 2 + [[0, 1]] * 2, periodic=[0, 1])
    ends = double([[1, 0.2, 0, 0], [1, math.pi, 0, 0]])
    paths = me.shortest_path(ring, [-1, 0, 0, 0.5], ends)
    across = double([[0.2, 0.5], [math.pi, 0.5]]).norm(dim=1)
    assert_close(paths.length, across.hypot(double(math.tau - 2)))
    assert paths.contested.tolist() == [False, True]
    assert _has_roadmap(ring)


def test_one_route_needs_no_roadmap():
    bowl = me.from_immersion(lambda x: torch.cat([x, 0.2 * x.square()], -1), [[-1, 1]] * 4)
    for manifold in (bowl, me.Hypersphere(5), me.Hyperbolic(4)):
        paths = me.shortest_path(manifold, *manifold.sample(8, seed=0).chunk(2))
        assert not (_has_roadmap(manifold) or paths.thin.any() or paths.contested.any())


@given(st.integers(1, 6), st.integers(1, 7), st.integers(0, 99))
def test_banded_cholesky_solves_as_a_dense_solver_does(dim, nodes, seed):
    generator = torch.Generator().manual_seed(seed)
    dense = torch.randn(nodes, dim, nodes, dim, generator=generator).double()
    near = (torch.arange(nodes)[:, None] - torch.arange(nodes)).abs() <= 1
    dense = ((dense + dense.permute(2, 3, 0, 1)) * near[:, None, :, None]).reshape(nodes * dim, -1)
    lowest = torch.linalg.eigvalsh(dense)[0]
    both = torch.stack([dense + (s - lowest) * torch.eye(len(dense)) for s in (0.5, -0.5)], -1)
    blocks = both.view(nodes, dim, nodes, dim, 2)
    diagonal, upper = (blocks.diagonal(k, 0, 2).transpose(2, 3) for k in (0, 1))
    right = torch.randn(dim, 1, nodes, 2, generator=generator).double()
    x, definite = solve_by_cholesky(diagonal, upper, right)
    assert definite.tolist() == [True, False]
    assert_close(both[..., 0] @ x[:, 0, :, 0].T.flatten(), right[:, 0, :, 0].T.flatten())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The box holds back")
@pytest.mark.parametrize(
    ("case", "rows"),
    # Pairs whose best route is missed by a roadmap over all of the box, or with no variants.
    [("slalom-16", [19, 80, 104, 150]), ("three-surfaces", slice(60))],
)
def test_rare_routes_are_found(case, rows):
    known = KNOWN[case]
    p, q, true = (part[rows] for part in known.truth(200 if case == "slalom-16" else 400))
    excess = me.shortest_path(known.manifold(), p, q, 2).length / true - 1
    assert (excess > 0.01).sum() <= len(p) // 50 and excess.min() > -1e-3


def test_a_roadmap_finds_the_directions_along_which_the_metric_varies():
    turn = torch.linalg.qr(torch.randn(6, 2).double())[0]
    manifold = me.from_metric(lambda x: 2 + (4 * x @ turn).sin().prod(-1), [[-1, 1]] * 6)
    found = _active_directions(space_of(manifold).geometry, manifold.sample(256, seed=0))
    assert_close(found @ found.T, turn @ turn.T)
