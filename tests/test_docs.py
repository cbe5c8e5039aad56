import re

import pytest
import torch

from tests.examples import ROOT


@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize(
    "page",
    [
        "docs/own-manifolds.md",
        "docs/grids-maps-meshes.md",
        "docs/queries.md",
        "docs/lightning.md",
        "docs/distance-maps.md",
        "docs/point-clouds.md",
    ],
)
def test_examples_run(page, half_plane_field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    half_plane_field.save("model.pt")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target
