"""A first call that keeps its user waiting says why, and work in threads is all done or stopped."""

import threading

import pytest
import torch
from numba.core import event

import manifold_eikonal as me
from manifold_eikonal._core import _threads, _waiting, building, in_threads


@pytest.fixture
def timers(monkeypatch):
    """Each runs out at once."""
    monkeypatch.setattr(_waiting, "_timer", lambda _, action: action() or threading.Timer(0, id))


def test_a_slow_build_is_named_once(timers, caplog):
    room = me.from_occupancy([[0, 0, 0], [0, 1, 0], [0, 0, 0]])
    for _ in range(2):
        me.shortest_path(room, [0.5, 0.5], [2.5, 2.5])
    assert caplog.text.count("building the graph for routes") == 1


def test_a_quick_build_is_silent(caplog, monkeypatch):
    started, own = [], _waiting._timer
    monkeypatch.setattr(
        _waiting, "_timer", lambda *given: started.append(own(*given)) or started[-1]
    )
    with building("nothing"):
        pass
    # A timer that was not cancelled would speak before it ends.
    started[0].join()
    assert "nothing" not in caplog.text


def test_compiling_is_named_once_and_only_for_our_loops(timers, caplog):
    import numba

    ours, theirs = (lambda x: x + 1), (lambda x: x + 2)
    with event.install_listener("numba:compile", _waiting.CompilerWatch([ours].__contains__)):
        numba.njit(theirs)(1)
        assert not caplog.text
        for number in (1, 1.0):
            numba.njit(ours)(number)
    assert caplog.text.count("compiling") == 1


@pytest.mark.parametrize("team", [_threads._openmp_team, lambda: None])
def test_work_in_threads_keeps_its_order_nests_and_passes_on_errors(team, monkeypatch):
    monkeypatch.setattr(_threads, "_openmp_team", team)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    nested = in_threads(lambda n: sum(in_threads(lambda k: k, range(n))), range(40))
    assert nested == [n * (n - 1) // 2 for n in range(40)]
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda n: 1 / (n - 7), range(40))
