"""Every public query, as `query(field, p, q)`. Each must work as a model's very first call."""

import pickle
import tempfile
from pathlib import Path

import torch

import manifold_eikonal as me
from manifold_eikonal.geometry import space_of


def _backward(field, p, q):
    q = q.clone().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad(field.distance(p, q).sum(), q)[0]


def _saved(field, p, q):
    with tempfile.TemporaryDirectory() as folder:
        field.save(Path(folder, "model.pt"))
        return me.load(folder, field.manifold).distance(p, q)


def _geometry(field, p, q):
    manifold = field.manifold
    return manifold.norm(q, manifold.gradient(lambda x: x.square().sum(-1), q))


QUERIES = {
    "distance": lambda field, p, q: field.distance(p, q),
    "float32": lambda field, p, q: field.distance(p.float(), q.float()),
    "cdist": lambda field, p, q: field.cdist(p, q),
    "bounds": lambda field, p, q: torch.stack(field.bounds(p, q)),
    "flow": lambda field, p, q: field.flow(p, q),
    "grad": lambda field, p, q: torch.func.grad(lambda x: field.distance(p, x).sum())(q),
    "jacrev": lambda field, p, q: torch.func.jacrev(lambda x: field.cdist(p, x))(q),
    "backward": _backward,
    "save": _saved,
    "pickle": lambda field, p, q: pickle.loads(pickle.dumps(field)).distance(p, q),
    "geometry": _geometry,
    "log": lambda field, p, q: field.log(p, q),
    "kneighbors": lambda field, p, q: field.kneighbors(q, 2)[0],
    "kneighbors_graph": lambda field, p, q: field.kneighbors_graph(q, 2).toarray(),
    "radius_graph": lambda field, p, q: field.radius_neighbors_graph(q, 1e9).toarray(),
    "distance_map": lambda field, p, q: me.distance_map(field, p, q).distance,
    "mean": lambda field, p, q: me.FrechetMean(field, 1, 2).fit(q).variance_,
    "kmeans": lambda field, p, q: me.KMeans(field, 2, init=q[:2], max_iter=1).fit(q).inertia_,
    "flow_path": lambda field, p, q: field.geodesic(p, q, 5, refine=False).length,
    "geodesic": lambda field, p, q: field.geodesic(p, q, 5).points,
    "refined_grad": lambda field, p, q: torch.func.grad(
        lambda x: field.distance(p, x, refine=True).sum()
    )(q),
    "shortest_path": lambda field, p, q: me.shortest_path(field.manifold, p, q, 3).length,
}
NEED_ALL_PAIRS = {"radius_graph", "kneighbors", "kneighbors_graph", "mean", "kmeans"}
# Autograd cannot be switched on again inside inference mode.
NEED_AUTOGRAD = {"backward", "grad", "jacrev", "refined_grad"}


def queries_of(field):
    skipped = NEED_ALL_PAIRS if field.source is not None else ()
    return {name: query for name, query in QUERIES.items() if name not in skipped}


def sample_pairs(field):
    """Three pairs that a path joins, the last of them close."""
    data = space_of(field.manifold).data
    x = field.manifold.sample(64, seed=3) if data is None else data
    start = x[0] if field.source is None else field.source
    x = x[field.distance(start, x).isfinite()]
    p = x[:3].clone() if field.source is None else start.expand(3, -1).clone()
    q = x[3:6].clone()
    q[2] = space_of(field.manifold).points.project(p[2].lerp(q[2], 0.004))
    return p, q
