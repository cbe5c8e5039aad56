"""No answer may depend on who calls first, or in what mode."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from manifold_eikonal.geometry import space_of
from manifold_eikonal.geometry._cost import cost_per_point
from tests.promises.checks import NEED_AUTOGRAD, queries_of

# The models are untrained or tiny, and only their consistency is in question.
pytestmark = pytest.mark.filterwarnings("ignore::manifold_eikonal.AccuracyWarning")
_SLOW_TO_BUILD = 8000


@pytest.fixture(scope="module")
def short_flows():
    """A flow's later steps only repeat its first, and would be most of these tests' time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("manifold_eikonal.geodesics._flow._FLOW_SEGMENTS", 10)
        patch.setattr("manifold_eikonal.geodesics._flow._ROUTE_SEGMENTS", 8)
        yield


@pytest.fixture(scope="module")
def expected(used, short_flows):
    field, p, q = used
    answers = {name: query(field, p, q) for name, query in queries_of(field).items()}
    assert all(torch.as_tensor(answer).isfinite().all() for answer in answers.values())
    return answers


def _check(name, found, expected):
    assert_close(found, expected[name], rtol=1e-5, atol=1e-7, msg=lambda text: f"{name}: {text}")


def _with_graph_of(used, field):
    """Lend the used one's lattice, if that is slow to build."""
    lender, borrower = space_of(used[0].manifold), space_of(field.manifold)
    lattice = getattr(lender.graph, "__dict__", {}).get("_lattice")
    if lattice is not None and len(lattice.graph.points) > _SLOW_TO_BUILD:
        vars(borrower.graph)["_lattice"] = lattice
    return field


def test_each_query_as_the_first_call(load, used, expected):
    for name, query in queries_of(used[0]).items():
        # Each query builds its own graph. That of a second or more is built by the query in the
        # most awkward mode, and lent to the others.
        field = load() if name == "refined_grad" else _with_graph_of(used, load())
        _check(name, query(field, *used[1:]), expected)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_mode_leaves_no_trace(load, used, expected, mode):
    queries = queries_of(used[0])
    with mode():
        field = pickle.loads(pickle.dumps(load()))
        for name in reversed(queries):
            if name not in NEED_AUTOGRAD:
                _check(name, queries[name](field, *used[1:]), expected)
    for name in NEED_AUTOGRAD:
        _check(name, queries[name](field, *used[1:]), expected)


def test_all_queries_at_once_from_threads(load, used, expected):
    field, queries = load(), queries_of(used[0])
    start = threading.Barrier(len(queries))

    def ask(name):
        start.wait()
        return queries[name](field, *used[1:])

    with ThreadPoolExecutor(len(queries)) as pool:
        for name, found in zip(queries, pool.map(ask, queries), strict=True):
            _check(name, found, expected)


def test_pricing_a_function_spares_the_gradients_of_other_threads():
    layer, slopes = torch.nn.Linear(2, 3, bias=False), []

    def differentiate():
        x = torch.ones(2, requires_grad=True)
        slopes.append(torch.autograd.grad(layer(x).sum(), x)[0])

    def function(x):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(differentiate).result()
        return x @ x.new_ones(2, 10)

    # For each point, 20 numbers are written and 40 flops are done.
    assert cost_per_point(function, torch.ones(2, 2)) == pytest.approx(2e-2 + 1e-3)
    assert_close(slopes[0], layer.weight.detach().sum(0))
