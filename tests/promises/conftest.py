import functools
import warnings

import pytest

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from manifold_eikonal.training import EikonalModule, Plan
from tests.examples import EVERY_KIND, QUIET, ROOT, mostly_slow
from tests.promises.checks import sample_pairs

_FILES = {f"{file.parent.name}/{file.name}" for file in ROOT.glob("tests/data/*/*.pt")}
# To the code, these are like others of the files.
STORED = sorted(
    _FILES
    - {f"format-{k}/peaks.pt" for k in (1, 2, 3)}
    - {"format-3/map.pt", "format-4/flat-torus.pt"}
)
# Any other entry of EVERY_KIND is checked too. To the code, these are like a stored model.
_COVERED = {
    *("line", "euclidean", "sphere", "hyperbolic", "peaks", "mixture", "torus", "flat-torus"),
    *("heights", "speeds", "layers", "mesh", "map"),
    *("costs", "tensors", "cloud", "web", "hill-4"),
    *("disc", "level-set", "rotations"),
}
_TINY = ["anchors.count=8", "evaluation.pairs=8", "model.hub_nodes=400", "trainer.max_steps=2"]


@functools.cache
def _loader(name, temporary):
    if name in STORED:
        return functools.partial(me.load, ROOT / "tests/data" / name)
    make, folder = EVERY_KIND[name], temporary / f"first-calls-{name}"
    manifold = make()
    EikonalModule(Plan(manifold, [*QUIET, *_TINY])).to_field().save(folder / "model.pt")
    return lambda: me.load(folder, None if space_of(manifold).spec else make())


@functools.cache
def _used(load):
    with warnings.catch_warnings(action="ignore"):
        field = load()
        return field, *sample_pairs(field)


@pytest.fixture(
    params=mostly_slow([*STORED, *sorted(set(EVERY_KIND) - _COVERED)], quick=["format-3/mesh.pt"]),
    scope="package",
)
def load(request, tmp_path_factory):
    """Gives a model that has just been loaded."""
    return _loader(request.param, tmp_path_factory.getbasetemp())


@pytest.fixture(scope="package")
def used(load):
    """A model that has answered before, and pairs to ask it."""
    return _used(load)
