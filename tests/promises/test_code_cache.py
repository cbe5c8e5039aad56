"""Numba's cache, in new processes: never stale, and never a cause of failure."""

import os
import resource
import subprocess
import sys

import pytest

import manifold_eikonal as me

_HEAD = "from manifold_eikonal._core._compiled import compiled\n"
_CALLER = """from callee import step
from constants import BASE
@compiled
def total(x):
    return step(x) + BASE
"""
# The package's own imports and torch's would take seconds, and compiling needs neither.
_SHOW = f"""import sys, types
sys.modules["torch"] = types.ModuleType("torch")
sys.modules["manifold_eikonal"] = package = types.ModuleType("manifold_eikonal")
sys.modules["manifold_eikonal._core"] = core = types.ModuleType("manifold_eikonal._core")
package.__path__, core.__path__ = {me.__path__}, {me._core.__path__}
from caller import total
print(total(1), sum(total.stats.cache_hits.values()))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "caller.py").write_text(_HEAD + _CALLER)

    def run(factor, base, most_bytes=resource.RLIM_INFINITY):
        """The loop's result, and whether it came from the cache."""
        callee = f"@compiled\ndef step(x):\n    return {factor} * x\n"
        (tmp_path / "callee.py").write_text(_HEAD + callee)
        (tmp_path / "constants.py").write_text(f"BASE = {base}\n")
        done = subprocess.run(
            [sys.executable, "-B", "-c", _SHOW],
            cwd=tmp_path,
            env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes,) * 2),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return tuple(map(int, done.stdout.split()))

    return run


@pytest.mark.slow
def test_a_change_in_another_file_is_compiled_again(run, tmp_path):
    assert [run(2, 10), run(2, 10)] == [(12, 0), (12, 1)]
    assert [run(3, 10), run(3, 20)] == [(13, 0), (23, 0)]
    assert len(list(tmp_path.glob("cache/*/caller.*.nbi"))) == 1


@pytest.mark.slow
def test_a_full_or_damaged_cache_only_costs_time(run, tmp_path):
    assert run(2, 10, most_bytes=4096) == (12, 0)
    indexes = list(tmp_path.glob("cache/*/*.nbi"))
    assert indexes
    for file in indexes:
        file.write_bytes(b"damaged")
    assert run(2, 10) == (12, 0)


def test_each_signature_has_an_index_of_its_own(tmp_path, monkeypatch):
    # So two processes that save different ones at once cannot spoil each other's.
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    double = me._core.compiled(lambda x: 2 * x)
    assert (double(1), double(0.25)) == (2, 0.5)
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
