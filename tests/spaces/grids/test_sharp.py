"""Layers, walls, gaps and mazes, against closed forms and fast marching."""

import math

import eikonalfm
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import manifold_eikonal as me
from manifold_eikonal.geometry._manifold import space_of
from tests.examples import double, mostly_slow

pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.DataWarning")
at = np.s_


def _grid(shape, value, *patches):
    grid = np.full(shape, float(value))
    for where, other in zip(patches[::2], patches[1::2], strict=True):
        grid[where] = other
    return grid


def _speeds(*arguments, **options):
    return lambda: me.from_speeds(_grid(*arguments), **options)


def _pipe():
    x = np.arange(25) * 2.5 - 30
    speeds = np.where(np.hypot(x[:, None], x) <= 25, 5, 0.5)[..., None] * np.ones(41)
    return me.from_speeds(speeds, 2.5, origin=(-30, -30, 0))


_MAZE = (at[20:22, :90], 1e-3, at[60:62, :90], 1e-3, at[40:42, 11:], 1e-3, at[80:82, 11:], 1e-3)
CASES = {
    "head wave": (_speeds((201, 41), 2500, at[:, :10], 500), (0, 0), (200, 0), 0.11723),
    "slow layer": (_speeds((101, 41), 5, at[:, 18:23], 3), (0, 20), (100, 20), 21.333),
    **{
        f"wall of {v}": (
            _speeds((101, 101), 1, at[40:61, :81], v, spacing=0.01),
            (0, 0.5),
            (1, 0.5),
            1.2,
        )
        for v in (1e-3, 1e-6, 0)
    },
    "gap": (_speeds((101, 101), 1, 50, 0.01, at[50, 69:72], 1), (20, 50), (80, 50), 70.5),
    "lane": (_speeds((501, 501), 1, at[:, 350], 3), (75, 250), (425, 250), 304.3),
    "maze": (_speeds((101, 101), 1, *_MAZE), (5, 5), (95, 95), 423),
    "pipe": (_pipe, (20, 0, 0), (20, 0, 100), 20),
    "no data": (
        _speeds((101, 101), 1, at[50, 30:71], np.nan, max_hole=0),
        (40, 50),
        (60, 50),
        46.19,
    ),
    "bay": (
        lambda: me.from_heights(_grid((100, 100), 0, at[40:60, :45], np.nan)),
        (10, 10),
        (30, 10),
        20,
    ),
    "one-cell gap in a large grid": (
        _speeds((901, 901), 1, 451, 0, at[451, 601], 1),
        (351, 501),
        (551, 501),
        200 * math.sqrt(2),
    ),
    "cliff": (lambda: me.from_heights(_grid((40, 40), 0, at[20:], 100)), (5, 9), (35, 9), 129),
}


@pytest.mark.parametrize("case", mostly_slow(CASES, set(CASES) - {"lane"}))
def test_known_answers(case):
    make, p, q, true = CASES[case]
    manifold = make()
    path = me.shortest_path(manifold, p, q)
    assert path.converged
    assert float(path.length) == pytest.approx(true, rel=0.02)
    if obstacles := space_of(manifold).points.obstacles:
        assert obstacles.clear(path.points[:-1].numpy(), path.points[1:].numpy()).all()


def test_nothing_beside_a_contrast_is_faster_than_any_cell():
    length = float(me.shortest_path(CASES["head wave"][0](), (0, 11), (200, 11)).length)
    assert 0.08 * (1 - 1e-9) <= length < 0.0801


@pytest.mark.parametrize(("dim", "contrast"), [(2, 1.1), (2, 3), (2, 1000), (3, 2), (3, 1000)])
def test_direct_and_head_waves(dim, contrast):
    shape, depth = ((121, 41), 14.5) if dim == 2 else ((41, 21, 16), 7.5)
    model = me.from_speeds(_grid(shape, contrast, at[..., : math.ceil(depth)], 1))
    p, q = model.sample(24, seed=0).chunk(2)
    p[:, -1], q[:, -1] = p[:, -1] / 4, q[:, -1] / 4
    offset, down = (p - q)[:, :-1].norm(dim=1), 2 * depth - p[:, -1] - q[:, -1]
    cosine = math.sqrt(1 - contrast**-2)
    head = (offset / contrast + down * cosine).masked_fill(
        offset < down / contrast / cosine, math.inf
    )
    found = me.shortest_path(model, p, q).length
    torch.testing.assert_close(found, head.minimum((p - q).norm(dim=1)), rtol=0.02, atol=0)


@pytest.mark.parametrize("seed", range(3))
def test_random_layers_walls_and_gaps_against_fast_marching(seed):
    random, size, finer = np.random.default_rng(seed), 90, 8
    speeds = np.ones((size, 1)) * random.uniform(1, 6, 6)[np.sort(random.integers(6, size=size))]
    for wall in random.choice(np.arange(10, 80, 7), 3, replace=False):
        gap = random.integers(size - 3)
        speeds[wall, :gap] = speeds[wall, gap + random.integers(1, 4) :] = 10 ** random.uniform(
            -3, -1
        )
    fine = 1 / ndimage.zoom(1 / speeds, ((size - 1) * finer + 1) / size, order=1)
    source, targets = np.array([3, 40]), random.integers(size, size=(30, 2))
    times = eikonalfm.fast_marching(fine, tuple(source * finer), (1 / finer,) * 2, 2)
    found = me.shortest_path(me.from_speeds(speeds), source, targets).length
    np.testing.assert_allclose(found, times[*(targets * finer).T], rtol=0.03)


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(1.2, 1000))
def test_interpolation_stays_within_the_nodes_around(seed, contrast):
    random = np.random.default_rng(seed)
    grid = np.where(random.random((8, 7)) < 0.3, contrast, 1).repeat(random.integers(1, 6), 0)
    speeds, heights = me.from_speeds(grid), me.from_heights(grid)
    x = speeds.sample(500, seed)
    i, j = x.long().numpy().T
    around = np.stack([grid[i + a, j + b] for a in (0, 1) for b in (0, 1)])
    for found in (speeds.metric(x)[:, 0, 0] ** -0.5, heights.immerse(x)[:, 2]):
        assert (found.numpy() >= around.min(0) * (1 - 1e-3)).all()
        assert (found.numpy() <= around.max(0) * (1 + 1e-3)).all()


def test_far_from_a_contrast_a_grid_keeps_its_cubic():
    x, y = np.meshgrid(np.arange(60) / 30, np.arange(30) / 30, indexing="ij")
    grid = me.from_heights(x * y**2 + 9 * (x > 1.8), 1 / 30)
    formula = me.from_formula(["x", "y", "x*y^2"], {"x": [0, 2], "y": [0, 1]})
    torch.testing.assert_close(grid.ricci_scalar([0.41, 0.52]), formula.ricci_scalar([0.41, 0.52]))


def test_a_diagonal_wall_is_closed_and_its_sides_are_inf_apart():
    speeds = me.from_speeds(1 - np.eye(30))
    found = me.shortest_path(speeds, [5, 1], [[1, 5], [20, 1]]).length
    torch.testing.assert_close(found, double([math.inf, 15]))


def test_a_length_that_disagrees_with_the_graph_is_not_converged(monkeypatch):
    walled = CASES["gap"][0]()
    solver = space_of(walled).solver
    tighten = solver._tighten

    def through_the_wall(routes, *arguments):
        return tighten([route[[0, -1]] for route in routes], *arguments)

    monkeypatch.setattr(solver, "_tighten", through_the_wall)
    with pytest.warns(me.AccuracyWarning, match="did not converge.*sharply"):
        assert not me.shortest_path(walled, (20, 20), (80, 20)).converged


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "spacing"), [((8, 600), (100, 1)), ((6, 5, 60), (20, 20, 1))])
def test_the_graph_stays_close_on_oblong_cells(shape, spacing):
    model = me.from_speeds(_grid(shape, 1, at[..., shape[-1] // 2 :], 3), spacing)
    paths = space_of(model).solver.solve(*model.sample(20, seed=0).chunk(2))
    assert paths.converged.all()
    assert (paths.graph_length / paths.length).mean() < 1.04
