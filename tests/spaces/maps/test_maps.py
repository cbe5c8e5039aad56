import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.sparse.csgraph import floyd_warshall

import manifold_eikonal as me
from manifold_eikonal.geometry._manifold import space_of
from tests.examples import double

ROWS = ["....", "@@@.", "...."]
BLOCKED = np.array([[cell == "@" for cell in row] for row in ROWS]).T


def _sees(blocked, a, b):
    """By sampling: the line meets no blocked cell, and never slips between two."""
    padded, step = np.pad(blocked, 1, constant_values=True), b - a
    line = a + np.linspace(1e-6, 1 - 1e-6, 4001)[:, None] * step
    i, j = (np.floor(line).astype(int) + 1).T
    return not (padded[i, j].any() or (padded[i[1:], j[:-1]] & padded[i[:-1], j[1:]]).any())


@pytest.mark.slow
@given(st.integers(0, 9999), st.floats(0.05, 0.35))
def test_lengths_match_a_brute_force_visibility_graph(seed, density):
    random = np.random.default_rng(seed)
    blocked = random.random((6, 5)) < density
    room = me.from_occupancy(blocked)
    ends = room.sample(6, seed).numpy()
    # Just off each corner of each blocked cell, so that no line grazes.
    off = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * 0.505 + 0.5
    nodes = np.concatenate([ends, (np.argwhere(blocked)[:, None] + off).reshape(-1, 2)])
    nodes = nodes[space_of(room).points.admits(torch.from_numpy(nodes)).numpy()]
    edges = np.zeros((len(nodes), len(nodes)))
    for i, j in zip(*np.triu_indices(len(nodes), 1), strict=True):
        edges[i, j] = np.linalg.norm(nodes[i] - nodes[j]) * _sees(blocked, nodes[i], nodes[j])
    paths = me.shortest_path(room, ends[:, None], ends)
    np.testing.assert_allclose(
        paths.length, floyd_warshall(edges, directed=False)[:6, :6], atol=0.06
    )
    for line in paths.points[paths.length.isfinite()].numpy():
        assert space_of(room).points.obstacles.clear(line[:-1], line[1:]).all()


def test_a_path_runs_along_walls_and_holds_its_corners():
    path = me.shortest_path(me.from_occupancy(BLOCKED, (2, 0.5)), [0, 0.5], [0, 1], n_points=10)
    assert float(path.length) == pytest.approx(12.5)
    assert float(path.points.diff(dim=0).norm(dim=1).sum()) == pytest.approx(12.5)


def test_cells_that_touch_at_a_corner_leave_no_way_through():
    room = me.from_occupancy(np.eye(4, dtype=bool))
    found = me.shortest_path(room, [[2, 0], [1, 0], [3, 0]], [[0, 2], [1, 3], [4, 3]]).length
    torch.testing.assert_close(found, double([math.inf, math.inf, math.sqrt(10)]))


def test_files(tmp_path):
    text = "type octile\r\nheight 3\r\nwidth 4\r\nmap\r\n" + "\r\n".join(ROWS) + "\r\n"
    (tmp_path / "a.map").write_text(text, "utf-8-sig", newline="")
    Image.fromarray(np.uint8(254) * ~BLOCKED.T).save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", BLOCKED)
    for file in tmp_path.iterdir():
        assert np.array_equal(space_of(me.from_occupancy(file)).points.obstacles.blocked, BLOCKED)


def test_a_ros_map_is_in_metres_with_y_up_and_unknown_cells_blocked(tmp_path):
    Image.fromarray(np.uint8([[254, 254, 254], [0, 205, 254], [0, 254, 254]])).save(
        tmp_path / "a.pgm"
    )
    (tmp_path / "a.yaml").write_text("image: a.pgm\nresolution: 5e-1\norigin: [-1, 2, 0]\n")
    room = me.from_occupancy(tmp_path / "a.yaml")
    assert room.bounds.tolist() == [[-1, 0.5], [2, 3.5]]
    assert float(me.shortest_path(room, [-1, 3], [-0.5, 2.5]).length) == pytest.approx(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: me.from_occupancy(np.ones((3, 3), bool)), "no free space"),
        (lambda: me.from_occupancy(np.zeros(3)), "two axes"),
        (lambda: me.from_occupancy(np.broadcast_to(False, (10**5, 10**5))), "limit"),
        (
            lambda: me.shortest_path(me.from_occupancy(BLOCKED), [0, 0], [[3, 0], [1.5, 1.5]]),
            r"q\[1\] = \(1.5, 1.5\) is inside an obstacle",
        ),
    ],
)
def test_bad_maps_are_named(make, message):
    with pytest.raises(me.InputError, match=message):
        make()
