"""Products of any kinds of space, and their fields."""

import json
import math
import pickle

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.cli._main import main
from manifold_eikonal.training import Plan
from tests.examples import EVERY_KIND, QUIET, double, mostly_slow, relative_l2, train

KINDS = ["immersion", "map", "mesh", "cloud", "wind", "level-set", "flat-torus", "speeds"]


@pytest.mark.parametrize("name", mostly_slow(KINDS, ["immersion", "map", "mesh"]))
def test_any_space_is_a_factor(name):
    first, second = EVERY_KIND[name](), me.Hyperbolic(2)
    both, k = me.product(second, first, weights=(3, 0.5)), second.dim
    p, q = both.sample(8, seed=0).chunk(2)
    a, b = me.shortest_path(second, p[:, :k], q[:, :k]), me.shortest_path(first, p[:, k:], q[:, k:])
    paths = me.shortest_path(both, p.requires_grad_(), q, 3)
    assert_close(paths.length, (3 * a.length).hypot(b.length / 2), rtol=2e-4, atol=0)
    for middle in (paths.points[:, 1].detach(), paths.at(0.5).detach()):
        assert_close(me.shortest_path(both, p, middle).length, paths.length / 2, rtol=5e-3, atol=0)
    assert_close(both.norm(p, me.log(both, p.detach(), q)), paths.length, rtol=2e-3, atol=0)
    turned = me.shortest_path(both.reversed(), q, p).length
    assert_close(turned, paths.length, rtol=1e-3, atol=0)


def test_a_product_follows_its_factors_weights():
    size = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    line = me.from_metric(lambda x: size * torch.ones_like(x[:, 0]), [[0, 1]])
    both = me.product(line, me.Euclidean(1), weights=(2, 3))
    me.shortest_path(both, [0, 0], [1, 1]).length.backward()
    assert float(size.grad) == pytest.approx(2 / 5)
    size.data.fill_(10)
    assert me.shortest_path(both, [0, 0], [1, 1]).length.item() == pytest.approx(7)


def test_products_nest_and_refuse_what_is_wrong():
    nested = me.product(me.product(me.Sphere(1), me.Euclidean(1)), me.Torus(), weights=(2, 1))
    assert (nested.dim, nested.weights, nested.periodic) == (5, (2, 2, 1), (3, 4))
    assert pickle.loads(pickle.dumps(nested)).weights == nested.weights
    assert float(nested.volume_element([1, 0, 0, 0, 0])) == pytest.approx(2 * 2 * 3)
    for wrong, cause in (({"weights": (1, -1)}, "positive"), ({"weights": (1, 2, 3)}, "factor")):
        with pytest.raises(me.InputError, match=cause):
            me.product(me.Peaks(), me.Peaks(), **wrong)
    with pytest.raises(me.InputError, match=r"p\[\.\.\., 2:3\].*outside"):
        me.shortest_path(nested, [1, 0, 9, 0, 0], [1, 0, 0, 0, 0])
    with pytest.raises(me.InputError, match="plan each"):
        Plan(nested)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    both = me.product(me.Hyperbolic(2), me.Euclidean(1), me.Hyperbolic(2), weights=(1, 2, 3))
    folder = tmp_path_factory.mktemp("product")
    return train(both, 150, "anchors.count=200", run_dir=folder), folder


def test_a_products_field_is_its_factors(trained):
    (field, folder), both = trained, trained[0].manifold
    p, q = both.sample(200, seed=1).chunk(2)
    true, found = both.exact_distance(p, q), field.distance(p, q)
    assert 0 < relative_l2(found, true) < 3 * field.metrics["relative_l2"] < 1e-2
    assert field.factors[0] is field.factors[2]
    assert json.loads((folder / "metrics.json").read_text())["steps"] == 300
    for twin in (me.load(folder), pickle.loads(pickle.dumps(field))):
        assert_close(twin.distance(p, q), found)
    assert_close(field.cdist(p, q).diagonal(), found, rtol=1e-5, atol=0)
    assert_close(field.module()(p, q), found, rtol=1e-5, atol=0)
    assert_close(field.distance(p[:4], q[:4], refine=True), true[:4], rtol=1e-5, atol=0)
    assert relative_l2(field.log(p, q), me.log(both, p, q)) < 0.03
    assert relative_l2(field.flow(p, q) * -true[:, None], me.log(both, q, p)) < 0.03
    assert relative_l2(both.exact_distance(p, field.interpolate(p, q, 0.3)[0]), 0.3 * true) < 5e-3
    lower, upper = field.bounds(p, q)
    assert ((lower <= true) & (true <= upper)).double().mean() > 0.9
    assert (
        field.kneighbors(p, 1)[1][:, 0] == field.cdist(p).fill_diagonal_(math.inf).argmin(1)
    ).all()
    assert gradcheck(field.distance, (p[:2].requires_grad_(), q[:2]))
    means = (me.FrechetMean(own, n_starts=1).fit(q).estimate_ for own in (field, both))
    assert both.exact_distance(*means) < 0.03


def test_a_products_run_is_never_overwritten_and_resumes(trained):
    field, folder = trained
    for overrides in ([], [f"resume={folder}"]):
        with pytest.raises(me.InputError, match="already holds a run"):
            me.fit(field.manifold, overrides, folder)
    same = [*QUIET, "trainer.max_steps=150", "anchors.count=200", f"resume={folder}"]
    x = double([[0, 1, 0, 0, 1], [1, 2, 1, -1, 2]])
    assert_close(me.fit(field.manifold, same).cdist(x), field.cdist(x))
    with pytest.raises(me.InputError, match="weights"):
        me.load(folder, me.Peaks())


def test_a_product_on_the_command_line(trained, tmp_path, capsys):
    (field, folder), table = trained, tmp_path / "pairs.csv"
    pair = [0, 1, 0, 0, 1, 1, 2, 1, -1, 2]
    table.write_text(",".join(map(str, pair)))
    main(["distance", str(folder), str(table)])
    found = float(capsys.readouterr().out.split(",")[-1])
    assert found == pytest.approx(float(field.distance(pair[:5], pair[5:])), rel=1e-5)
    main(["info", str(folder), "--json"])
    assert json.loads(capsys.readouterr().out)["weights"] == [1, 2, 3]
