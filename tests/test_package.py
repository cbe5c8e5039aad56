"""The package as users install it: from a wheel, and from a git URL."""

import math
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.examples import QUIET, ROOT


def _run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_package_trains_and_answers(origin, tmp_path):
    source, home, work = tmp_path / "source", tmp_path / "environment", tmp_path / "work"
    for name in ("manifold_eikonal", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip"]
    if origin == "wheel":
        _run(
            *pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source, cwd=tmp_path
        )
        (target,) = tmp_path.glob("*.whl")
    else:
        _run("git", "init", cwd=source)
        _run("git", "add", ".", cwd=source)
        _run(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "commit",
            "-m",
            "Test",
            cwd=source,
        )
        target = f"git+{source.as_uri()}"
    venv.create(home)
    python = home / "bin/python"
    packages = Path(
        _run(python, "-c", "import site; print(site.getsitepackages()[0])", cwd=tmp_path).strip()
    )
    # The dependencies are borrowed, but not the checkout: .pth files are not read recursively.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    _run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        "--no-compile",
        target,
        cwd=tmp_path,
    )
    shutil.rmtree(source)
    assert (packages / "manifold_eikonal/py.typed").is_file()

    (work / "mine/manifold").mkdir(parents=True)
    (work / "mine/manifold/wide.yaml").write_text(
        "_target_: manifold_eikonal.Euclidean\nbounds: [[0, 9], [0, 9]]\n"
    )
    choice = (
        ["manifold=wide", "--config-dir", "mine"]
        if origin == "git"
        else ["manifold=peaks", "manifold.bounds=[[2.5,3],[2.5,3]]", "anchors.count=8"]
    )
    command = home / "bin/manifold-eikonal"
    _run(
        command,
        "train",
        *choice,
        *QUIET,
        "evaluation.pairs=4",
        "trainer.max_steps=2",
        "hydra.run.dir=run",
        cwd=work,
    )
    (work / "pairs.csv").write_text("2.9,3,3,2.9\n")
    answer = _run(
        command, "distance", "run", "pairs.csv", *["--refine"] * (origin == "wheel"), cwd=work
    )
    assert float(answer.split(",")[-1]) == pytest.approx(math.sqrt(0.02), rel=1e-5)
