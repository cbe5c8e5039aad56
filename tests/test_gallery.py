"""Each file of the gallery runs by itself, prints what the manual shows, and ends in a picture."""

import re
import runpy
import sys

import pytest
from matplotlib.image import imread

from tests.examples import ROOT

PAGE = (ROOT / "docs/gallery.md").read_text()
NAMES = re.findall(r"\]\(\.\./scripts/examples/(\w+)\.py\)", PAGE)
# What each example's last variables must show, beyond a picture.
CLAIMS = {
    "mean": lambda mean, **_: abs(mean.estimates_ - mean.estimate_).max() < 0.05,
    "clusters": lambda found, inertia, **_: found["Geodesic"].inertia_ < 0.9 * inertia,
    "covariances": lambda agreement, **_: (
        agreement["By the affine distance"] > max(0.95, agreement["By the entries"] + 0.1)
    ),
    "flow_matching": lambda gaps, **_: gaps["Geodesic"] < gaps["Straight"] / 5,
    "scan": lambda error, **_: error < 0.005,
    "transport": lambda plan, costs, paths, **_: (
        (plan * costs).sum() == pytest.approx(float(paths.length.square().mean()), rel=0.01)
    ),
    "barrier": lambda maps, salt, **_: (
        abs(maps["Along the water"] - salt).mean()
        < abs(maps["As the crow flies"] - salt).mean() / 3
    ),
}


def test_each_example_stands_alone_and_has_its_picture():
    assert len(NAMES) >= 10 and set(CLAIMS) < set(NAMES)
    for name in NAMES:
        assert "from scripts" not in (ROOT / f"scripts/examples/{name}.py").read_text()
        assert f"](images/{name}.png)" in PAGE


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    variables = runpy.run_path(str(ROOT / f"scripts/examples/{name}.py"), run_name="__main__")
    assert imread(f"{name}.png")[..., :3].std() > 0.03
    assert name not in CLAIMS or CLAIMS[name](**variables)
