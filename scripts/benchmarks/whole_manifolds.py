"""Spheres, rotations, level sets, subdomains and poles: the solver, the field, and geomstats.

python -m scripts.benchmarks.whole_manifolds [CASE ...] [--no-fields]

Needs the benchmark extra; run nothing else meanwhile.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of
from scripts.problems import whole_manifolds as problems
from scripts.problems.measuring import Truth, markdown, remembered, timed, trained

_FOLDER = Path("outputs/whole-manifolds")
_INERTIA = (1, 2, 3)
_SOLVED_PAIRS, _PEER_PAIRS = 200, 100


class Case(NamedTuple):
    manifold: Callable[[], me.Manifold]
    truth: Callable[[me.Manifold], Truth]
    has_field: bool = True


def _closed_form(
    manifold: me.Manifold, distance: Callable[[Tensor, Tensor], Tensor] | None = None
) -> Truth:
    p, q = manifold.sample(20_000, seed=1).chunk(2)
    return Truth(p, q, (distance or manifold.exact_distance)(p, q))


def _on_fine_mesh(manifold: me.Manifold) -> Truth:
    """Exact distances from five vertices of the surface's mesh, with its edges quartered."""
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact
    from trimesh import Trimesh

    draw = space_of(manifold).body
    assert draw is not None
    mesh = Trimesh(draw().vertices, draw().faces).subdivide().subdivide()
    vertices, random = manifold.project(mesh.vertices), np.random.default_rng(0)
    solver = PyGeodesicAlgorithmExact(vertices.numpy(), mesh.faces)
    sources, targets = (
        random.integers(len(vertices), size=5),
        random.integers(len(vertices), size=(5, 100)),
    )
    rows = [
        solver.geodesicDistances(np.array([s]), t)[0] for s, t in zip(sources, targets, strict=True)
    ]
    return Truth(
        vertices[sources.repeat(100)], vertices[targets.ravel()], torch.tensor(np.ravel(rows))
    )


CASES = {
    "pole": Case(problems.globe, lambda _: problems.near_a_pole(_SOLVED_PAIRS), has_field=False),
    "disc": Case(
        partial(problems.poincare_disc, 0.94),
        partial(_closed_form, distance=problems.disc_distance),
    ),
    "covariances": Case(
        problems.covariances,
        partial(_closed_form, distance=problems.covariance_distance),
        has_field=False,
    ),
    "flat-torus": Case(
        problems.flat_torus, partial(_closed_form, distance=problems.flat_torus_distance)
    ),
    "sphere-2": Case(me.Sphere, _closed_form),
    "torus": Case(problems.implicit_torus, lambda _: problems.on_torus_chart(2000)),
    "genus-2": Case(problems.genus_two, _on_fine_mesh),
    "chain": Case(
        problems.closed_chain, lambda chain: problems.chain_motions(chain.sample(300, 1))
    ),
    "inertia": Case(
        partial(me.Rotations, _INERTIA), lambda _: problems.free_motions(_INERTIA, 500)
    ),
}


def _field(name: str) -> me.DistanceField:
    return trained(CASES[name].manifold(), [], _FOLDER / name)


def _scored(name: str, with_field: bool) -> dict[str, Any]:
    manifold = CASES[name].manifold()
    p, q, true = CASES[name].truth(manifold)
    some = slice(_SOLVED_PAIRS)
    me.shortest_path(manifold, p[:1], q[:1])
    paths, seconds = timed(lambda: me.shortest_path(manifold, p[some], q[some], 2))
    worst = float((paths.length / true[some] - 1).abs().max())
    row = {"case": name, "solver, worst": worst, "ms a pair": 1000 * seconds / _SOLVED_PAIRS}
    if not (with_field and CASES[name].has_field):
        return row
    field, seconds = timed(lambda: _field(name))
    error = float((field.distance(p, q) - true).norm() / true.norm())
    return row | {"field": error, "reported": field.metrics["relative_l2"], "training, s": seconds}


def _geomstats(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
    """Its distances `(n,)`, which are the norms of its logs `(n, 9)`."""
    # Its release 2.8 imports a name that NumPy has since removed.
    vars(np).setdefault("trapz", np.trapezoid)
    from geomstats.geometry.invariant_metric import InvariantMetric
    from geomstats.geometry.special_orthogonal import SpecialOrthogonal

    group = SpecialOrthogonal(3, equip=False)
    # Its basis of skew matrices has the squared norm 2.
    group.equip_with_metric(InvariantMetric, metric_mat_at_identity=np.diag(_INERTIA) / 2)
    starts, stops = (x.view(-1, 3, 3).numpy() for x in (p, q))
    logs = np.array([group.metric.log(b, a) for a, b in zip(starts, stops, strict=True)])
    return torch.tensor(group.metric.norm(logs, starts)), torch.tensor(logs).flatten(1)


def _beside_geomstats() -> list[dict[str, Any]]:
    """On free motions, whose lengths are known, and on random pairs, against the shorter of the two
    solvers' lengths."""
    field = me.load(_FOLDER / "inertia")
    methods: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "geomstats": lambda p, q: _geomstats(p, q)[0],
        "shortest_path": lambda p, q: me.shortest_path(field.manifold, p, q, 2).length,
        "field": field.distance,
    }
    arcs, pairs = (
        problems.free_motions(_INERTIA, _PEER_PAIRS),
        field.manifold.sample(2 * _PEER_PAIRS, 1).chunk(2),
    )
    on_arcs = {name: method(arcs.p, arcs.q) for name, method in methods.items()}
    found = {name: timed(partial(method, *pairs)) for name, method in methods.items()}
    best = found["shortest_path"][0].clone()
    # A shorter answer counts only if its geodesic does arrive.
    rows = (found["geomstats"][0] < best * (1 - 1e-4)).nonzero()[:, 0]
    if len(rows):
        lengths, logs = _geomstats(pairs[0][rows], pairs[1][rows])
        misses = (me.exp(field.manifold, pairs[0][rows], logs) - pairs[1][rows]).norm(dim=1)
        print("The shorter geodesics of geomstats miss their ends by", misses.tolist())
        best[rows] = torch.where(misses < 1e-3, lengths, best[rows])
    return [
        {
            "method": name,
            "free motions, worst": float((on_arcs[name] / arcs[2] - 1).abs().max()),
            "random, relative L2": float((lengths - best).norm() / best.norm()),
            "random, worst": float((lengths / best - 1).abs().max()),
            "over 1% off": int(((lengths / best - 1).abs() > 0.01).sum()),
            "ms a pair": 1000 * seconds / _PEER_PAIRS,
        }
        for name, (lengths, seconds) in found.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--no-fields", dest="fields", action="store_false")
    arguments = parser.parse_args()
    ending = ".json" if arguments.fields else "-solver.json"
    rows = [
        remembered(_FOLDER / f"{name}{ending}", partial(_scored, name, arguments.fields))
        for name in arguments.cases
    ]
    print(markdown(rows))
    if arguments.fields and "inertia" in arguments.cases:
        print(markdown(_beside_geomstats()))


if __name__ == "__main__":
    main()
