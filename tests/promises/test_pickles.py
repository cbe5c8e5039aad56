import copy
import lzma
import pickle
import pickletools

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.fields import model_of
from tests.examples import ROOT, double, mostly_slow

SAMPLES = sorted(ROOT.glob("tests/data/*/*.pkl.xz"))


def _answer(thing, asked):
    if isinstance(thing, me.DistanceField):
        return thing.distance(*asked)
    if isinstance(thing, me.Manifold):
        # The samples of the first two releases ask only for the metric.
        return me.shortest_path(thing, *asked).length if len(asked) == 2 else thing.metric(*asked)
    if hasattr(thing, "transform"):
        assert len(thing.get_feature_names_out()) == thing.transform(*asked).shape[1]
    assert isinstance(thing, me.Isomap) or thing.score(*asked) < 0
    return double(thing.transform(*asked) if hasattr(thing, "transform") else thing.estimate_)


@pytest.fixture(
    params=mostly_slow(SAMPLES, [file for file in SAMPLES if file.name != "kinds.pkl.xz"]),
    ids=lambda file: f"{file.parent.name}/{file.name}",
    scope="module",
)
def released(request):
    """Fields, manifolds and estimators as a release pickled them, and what they answered then."""
    return pickle.loads(lzma.decompress(request.param.read_bytes()))


@pytest.mark.parametrize("again", [False, True])
def test_released_pickles_give_the_same_numbers(released, again):
    things, answers = pickle.loads(pickle.dumps(released)) if again else released
    for name, (*asked, answer) in answers.items():
        # No field answers for this one, and on foot the solver stops within 1e-3.
        rtol = 1e-3 if name == "walking" else 1e-6
        assert_close(_answer(things[name], asked), double(answer), rtol=rtol, atol=1e-12, msg=name)
    assert things["kmeans"].field is things["peaks"]
    assert type(things["torus"]) is me.Torus and things["torus"].major_radius == 3
    assert type(things["earth"]) is me.Manifold
    assert things["formula"].coordinate_names == ("u", "v")


def test_released_matrices_products_and_densities_give_the_same_numbers():
    file = ROOT / "tests/data/format-6/more/matrices.pkl.xz"
    things, answers = pickle.loads(lzma.decompress(file.read_bytes()))
    for name, (*asked, answer) in answers.items():
        assert_close(_answer(things[name], asked), double(answer), rtol=1e-6, atol=1e-12, msg=name)


def test_a_pickle_names_no_module_of_the_package(released):
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(released))]
    assert {word for word in words if "manifold_eikonal" in str(word)} == {"manifold_eikonal"}


def test_a_pickle_holds_no_copy_from_another_device(released):
    field = released[0]["peaks"]
    before = len(pickle.dumps(field))
    assert model_of(field, torch.zeros(1, device="meta")).log_reach.is_meta
    content = pickle.dumps(field)
    assert b"meta" not in content.replace(b"metadata", b"")
    assert len(content) == pytest.approx(before, abs=200)


class _Named(me.Peaks):
    def __init__(self, label):
        super().__init__([[0, 1], [0, 2]])
        self.label = label


class _Owner:
    """It holds the manifold that is made of its own method."""

    def __init__(self):
        self.stretch = 3.0
        self.manifold = me.from_immersion(self.decode, [[0, 1]])

    def decode(self, x):
        return self.stretch * x


def test_subclasses_and_cycles_survive():
    named = pickle.loads(pickle.dumps(_Named("mine")))
    assert (type(named), named.label, named.bounds[1, 1]) == (_Named, "mine", 2)
    owner = _Owner()
    for manifold in (
        pickle.loads(pickle.dumps(owner)).manifold,
        pickle.loads(pickle.dumps(owner.manifold)),
        copy.deepcopy(owner.manifold),
    ):
        assert manifold.metric([0.5]).item() == 9


def test_a_newer_pickle_asks_for_an_upgrade():
    function, (record,), _ = me.Euclidean(1).__reduce__()
    with pytest.raises(me.InputError, match=r"version 99.*Upgrade"):
        function({**record, "version": 99})
