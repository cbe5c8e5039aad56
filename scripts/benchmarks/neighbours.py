"""A field's neighbours, beside scikit-learn's among the immersed points.

python -m scripts.benchmarks.neighbours RUN
"""

import sys
from typing import Any

from sklearn.neighbors import NearestNeighbors

import manifold_eikonal as me
from scripts.problems.measuring import markdown, timed


def row(field: me.DistanceField, count: int, k: int = 10) -> dict[str, Any]:
    x = field.manifold.sample(count, seed=0).float()
    places = field.manifold.immerse(x).numpy()
    (_, ours), seconds = timed(lambda: field.kneighbors(x, k))
    (_, theirs), peer = timed(lambda: NearestNeighbors(n_neighbors=k).fit(places).kneighbors())
    shared = (ours.numpy()[:, :, None] == theirs[:, None]).sum() / theirs.size
    return {"points": count, "seconds": seconds, "scikit-learn": peer, "shared": float(shared)}


if __name__ == "__main__":
    loaded = me.load(sys.argv[1])
    row(loaded, 100)  # Loads the compiled loops.
    print(markdown([row(loaded, count) for count in (1000, 10_000, 100_000)]))
