"""Write samples of what this checkout stores: `python tests/data/write_samples.py FOLDER`.

Run it at a release that changes the format, and never again into that release's folder.
"""

import itertools
import json
import lzma
import pickle
import shutil
import signal
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import manifold_eikonal as me
from manifold_eikonal.training import EikonalModule

TINY = [
    *("trainer.enable_progress_bar=false", "evaluation.figures=false", "logger=none"),
    *("model.width=4", "model.head_width=4", "model.fourier_features=2", "sampler.batch_size=32"),
    *("anchors.count=12", "evaluation.pairs=8"),
]
FEW_HUBS = ["model.hubs=3", "model.hub_nodes=64", "model.hub_features=2"]
WITH_HUBS = ("map", "mesh", "cloud", "ellipse", "rotations", "wind")


def _manifolds():
    torch.manual_seed(0)
    random = np.random.default_rng(0)
    heights = np.sin(np.arange(6.0))[:, None] * np.cos(np.arange(5.0))
    wall = np.zeros((6, 5), bool)
    wall[3, :4] = True
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    turn = np.linspace(0, 5, 120)
    decoder = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh())
    return {
        "torus": me.Torus(3, 1),
        "mixture": me.GaussianMixture(),
        "sphere": me.Hypersphere(2),
        "formula": me.from_formula(["u", "v", "u*v"], {"u": [0, 1], "v": [0, 2]}),
        "decoder": me.from_immersion(decoder, [[-1, 1]] * 2),
        "metric": me.from_metric(torch.diag_embed, [[1, 2]] * 2),
        "earth": me.from_heights(100 * heights, 0.01, origin=(10, 50), degrees=True),
        "speeds": me.from_speeds(2 + heights, blocked=wall),
        "costs": me.from_costs(2 + heights),
        "tensors": me.from_tensors((2 + heights)[..., None, None] * np.diag([1.0, 2.0])),
        "map": me.from_occupancy(wall, radius=None),
        "mesh": me.from_mesh(corners, quads, speeds=1 + corners[:, 0]),
        "cloud": me.from_points(np.column_stack([np.cos(turn), np.sin(turn)])),
        "web": me.from_points(random.random((40, 5))),
        "disc": me.from_metric(torch.diag_embed, [[1, 2]] * 2, inside="x^2 + y^2 < 6"),
        "band": me.from_formula(
            ["x", "y", "x*y"], {"x": [0, 1], "y": [0, 1]}, inside="x + y < 1.5"
        ),
        "ellipse": me.from_constraint("x^2 + 2*y^2 = 1", [[-1, 1]] * 2),
        "whole-sphere": me.Sphere(2),
        "rotations": me.Rotations((1, 2, 3)),
        "wind": me.from_wind(heights, heights[::-1], speed=3),
        "walking": me.from_walking(heights / 8),
        "finsler": me.from_finsler("hypot(dx, dy) + y*dx/2", [[0, 1], [0, 1]]),
        "positive": me.SPD(2, "bures", (0.5, 2)),
        "frames": me.Stiefel(4, 2, "canonical"),
        "subspaces": me.Grassmann(4, 2),
        "density": me.from_density(np.column_stack([np.cos(turn), np.sin(turn)])[::4], kind="land"),
        "product": me.product(me.Sphere(1), me.from_metric(torch.exp, [[0, 1]]), weights=(1, 2)),
        "image": me.from_image(np.dstack([heights, heights[::-1]]), 0.5),
    }


def _fields(manifolds):
    def fit(manifold, *overrides, **options):
        return me.fit(manifold, [*TINY, "trainer.max_steps=4", *overrides], **options)

    plane = me.Hyperbolic(2)
    return {
        # With so many hubs, the table is stored in groups.
        "peaks": fit(me.Peaks(), "model.hubs=320", "model.hub_nodes=400", "anchors.count=200"),
        "around-data": fit(plane, points=plane.sample(40)),
        "single-point": fit(plane, "source=[0,1]"),
        "decoder-field": fit(manifolds["decoder"], "model.hubs=0"),
        **{
            f"{k}-field": fit(manifolds[k], "model.hubs=0")
            for k in ("positive", "density", "product")
        },
        **{f"{name}-field": fit(manifolds[name], *FEW_HUBS) for name in WITH_HUBS},
    }


def _pairs(manifold, source=None, count=8):
    p, q = manifold.sample(count, seed=0).chunk(2)
    return (p if source is None else source.expand_as(p)).tolist(), q.tolist()


def _write_pickles(folder, manifolds, fields):
    answers = {}
    for name, manifold in manifolds.items():
        pairs = _pairs(manifold)
        answers[name] = (*pairs, me.shortest_path(manifold, *pairs).length.tolist())
    for name, field in fields.items():
        pairs = _pairs(field.manifold, field.source)
        answers[name] = (*pairs, field.distance(*pairs).tolist())
    peaks, X = fields["peaks"], (fields["peaks"].manifold.sample(12, seed=0) / 3).tolist()
    estimators = {
        "kmeans": me.KMeans(peaks, 2, n_init=1, random_state=0).fit(X),
        "mean": me.FrechetMean(peaks, 2).fit(X),
        "median": me.GeometricMedian(peaks, 2).fit(X),
        "pca": me.TangentPCA(peaks).fit(X),
        "isomap": me.Isomap(peaks).fit(X),
    }
    for name, fitted in estimators.items():
        answer = fitted.transform(X) if hasattr(fitted, "transform") else fitted.estimate_
        answers[name] = (X, answer.tolist())
    content = pickle.dumps((manifolds | fields | estimators, answers))
    (folder / "kinds.pkl.xz").write_bytes(lzma.compress(content))


def _write_model(folder, name, field):
    field.save(folder / name)
    index = folder / "distances.json"
    known = json.loads(index.read_text()) if index.exists() else {}
    pairs = _pairs(field.manifold, count=80)
    index.write_text(json.dumps(known | {name: [*pairs, field.distance(*pairs).tolist()]}))


def _write_stopped_run(folder, manifold, *overrides):

    def losses(module, batch, own=EikonalModule.losses):
        if module.global_step == 8:
            signal.raise_signal(signal.SIGTERM)
        return own(module, batch)

    shutil.rmtree(folder, ignore_errors=True)
    with mock.patch.object(EikonalModule, "losses", losses):
        try:
            me.fit(manifold, [*TINY, *overrides], folder)
        except SystemExit:
            return (folder / "checkpoints/lock").unlink(missing_ok=True)
    raise AssertionError("The run did not stop.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target, spaces = Path(sys.argv[1]), _manifolds()
    learned = _fields(spaces)
    _write_pickles(target, spaces, learned)
    sizes = ["trainer.max_steps=4", "model.hubs=48", "model.hub_nodes=600", "anchors.count=400"]
    knoll = me.from_formula(["x", "y", "exp(-2*(x^2+y^2))"], {"x": [-2, 2], "y": [-2, 2]})
    exiting = me.fit(knoll, [*TINY, *sizes])
    assert exiting._model.early_exit is not None
    _write_model(target, "early-exit.pt", exiting)
    for kind in ("mesh", "cloud", "wind"):
        _write_model(target, f"{kind}.pt", learned[f"{kind}-field"])
    _write_stopped_run(
        target / "run", me.Hyperbolic(2), *FEW_HUBS, "anchors.count=100", "trainer.max_steps=200"
    )
