import re
import shutil

import pytest
import torch

import manifold_eikonal as me
from tests.examples import ROOT, relative_l2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/own-manifolds.md",
        "docs/whole-manifolds.md",
        "docs/grids-maps-meshes.md",
        "docs/queries.md",
        "docs/matrices.md",
        "docs/in-a-loss.md",
        "docs/pytorch.md",
        "docs/directed.md",
        "docs/lightning.md",
        "docs/distance-maps.md",
        "docs/point-clouds.md",
    ],
)
def test_examples_run(page, half_plane_field, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    half_plane_field.save("model.pt")
    if page == "docs/tutorial.md":
        shutil.copytree(request.getfixturevalue("peaks_run"), "outputs/peaks")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
def test_the_default_run_has_the_readmes_errors(peaks, peaks_truth):
    row = re.search(r"error on peaks \| (\S+); (\S+) with", (ROOT / "README.md").read_text())
    field, (p, q, true) = me.fit(peaks), peaks_truth
    for refine, claimed in zip((False, True), map(float, row.groups()), strict=True):
        # Another CPU rounds differently, which changes a run about as much as another seed does.
        assert relative_l2(field.distance(p, q, refine), true) < 1.25 * claimed
