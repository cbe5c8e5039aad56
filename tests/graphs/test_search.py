import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from manifold_eikonal.graphs import Lattice, LatticeStencil, Layout, directions, fine_blocks
from manifold_eikonal.graphs._graph import Graph, both_ways
from manifold_eikonal.graphs._ragged import Links
from manifold_eikonal.graphs._sweeps import LANES, swept_rows


@given(st.sampled_from([2, 30, 1500]), st.floats(0.4, 4), st.integers(0, 999))
def test_rows_and_routes_match_scipy(count, density, seed):
    random = np.random.default_rng(seed)
    first, second = np.unique(
        np.sort(random.integers(count, size=(2, int(density * count) + 1)), 0), axis=1
    )
    costs = random.uniform(0.01, 1, len(first)).astype(np.float32)
    matrix = csr_array((costs, (first.astype(np.int32), second.astype(np.int32))), (count, count))
    edges = both_ways(count, first, second, costs)
    graph = Graph(np.arange(count)[:, None] * 1.0, edges, lambda x: Links.at(x[:, 0]))
    # Many targets of one source, which share a search, and then scattered pairs.
    p, q = (
        np.append(np.zeros(12, int), random.integers(count, size=30)),
        random.integers(count, size=42),
    )
    true = dijkstra(matrix, directed=False, indices=p)
    np.testing.assert_allclose(graph.rows(Links.at(p)), true, rtol=1e-6)
    routes = graph.routes(p[:, None] * 1.0, q[:, None] * 1.0, np.full(42, np.inf))
    np.testing.assert_allclose(routes.lengths, true[np.arange(42), q], rtol=1e-6)
    symmetric = (matrix + matrix.T).toarray()
    for pair in np.isfinite(routes.lengths).nonzero()[0]:
        trail = routes.nodes.line(pair)
        assert (trail[0], trail[-1]) == (p[pair], q[pair])
        assert np.isclose(symmetric[trail[:-1], trail[1:]].sum(), routes.lengths[pair], rtol=1e-5)


@given(st.integers(1, LANES), st.floats(0.4, 8), st.integers(0, 999))
def test_sweeps_match_scipy(sources, density, seed):
    random, count = np.random.default_rng(seed), 60
    first, second = np.unique(
        np.sort(random.integers(count, size=(2, int(density * count))), 0), axis=1
    )
    costs = random.uniform(0.01, 1, len(first)).astype(np.float32)
    matrix = csr_array((costs, (first.astype(np.int32), second.astype(np.int32))), (count, count))
    nodes = random.integers(count, size=sources)
    rows = swept_rows(both_ways(count, first, second, costs), nodes)
    np.testing.assert_allclose(rows, dijkstra(matrix, directed=False, indices=nodes), rtol=1e-6)


def test_a_lattice_whose_route_turns_too_often_for_sweeps_still_has_its_rows():
    shape = (3, 200)

    def along_a_serpentine(start, stop):
        column = np.minimum(start, stop)[:, 1]
        link = (start[:, 0] == stop[:, 0]) & (start[:, 0] == 2 * (column % 2))
        return np.where((start[:, 1] == stop[:, 1]) | link, 1.0, np.inf)

    layout = Layout(np.zeros(2), np.ones(2), shape, np.zeros(2, bool))
    lattice, nodes = (
        Lattice(layout, along_a_serpentine, directions([1, 1])),
        400 + 12 * np.arange(17),
    )
    assert swept_rows(lattice.graph.edges, nodes[:LANES]) is None
    column = np.arange(200)
    place = 3 * column + np.where(column % 2, [[0], [1], [2]], [[2], [1], [0]])
    np.testing.assert_array_equal(
        lattice.rows(nodes), abs(place.ravel() - place.ravel()[nodes, None])
    )


@given(st.integers(2, 5), st.integers(0, 99))
def test_a_stencil_of_coarse_and_fine_blocks_is_exact_for_a_plane(stride, seed):
    random, shape, wraps = np.random.default_rng(seed), (13, 9), np.zeros(2, bool)
    fine = fine_blocks(random.random(shape) < 0.02, stride, wraps)
    layout = Layout(np.zeros(2), np.ones(2), shape, wraps, None, stride, fine)
    x = random.random((50, 2)) * [12, 8]
    nodes, weights = LatticeStencil(layout)(torch.from_numpy(x))
    places = np.argwhere(layout.numbers() >= 0)[nodes.numpy()]
    np.testing.assert_allclose((places * weights.numpy()[..., None]).sum(1), x, atol=1e-12)
