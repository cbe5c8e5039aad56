"""A worked example: geodesics and clusters in the latent space of a decoder of digits.

python -m scripts.examples.digits LATENT_DIMENSIONS [OVERRIDE ...]
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

import manifold_eikonal as me
from scripts.problems.latent_spaces import UNSEEN, Design, latent_space, unseen_truth
from scripts.problems.measuring import trained


def picture(manifold: me.Manifold, codes: Tensor, clusters: me.KMeans, paths: me.Paths) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    me.plots.clusters(manifold, codes, clusters, ax=left)
    for line in paths.points.numpy():
        left.plot(line[:, 0], line[:, 1], color="black", linewidth=1)
    frames = manifold.immerse(paths.points[:, ::8]).unflatten(-1, (8, 8))
    right.imshow(frames.permute(0, 2, 1, 3).flatten(2).flatten(0, 1), cmap="gray_r")
    right.set(title="Decoded along the geodesics", xticks=[], yticks=[])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dim", type=int)
    parser.add_argument("overrides", nargs="*")
    arguments = parser.parse_args()
    folder = Path(f"outputs/digits-{arguments.dim}")

    digits = load_digits().target
    manifold, codes = latent_space(Design(arguments.dim))
    field = trained(manifold, arguments.overrides, folder, points=codes[UNSEEN:])

    p, q, true = unseen_truth(manifold, codes)
    error = (field.distance(p, q) - true).norm() / true.norm()
    print(
        f"Relative L2 error: {field.metrics['relative_l2']:.1e} as reported, "
        f"{error:.1e} between digits that training did not see"
    )
    clusters = me.KMeans(field, 10, n_init=3, random_state=0).fit(codes)
    straight = KMeans(10, n_init=3, random_state=0).fit(codes)
    scores = [adjusted_rand_score(digits, found.labels_) for found in (clusters, straight)]
    print(
        f"Adjusted Rand index with the true digits: "
        f"{scores[0]:.2f} geodesic, {scores[1]:.2f} Euclidean"
    )
    me.plots.save(
        picture(manifold, codes, clusters, field.geodesic(codes[:5], codes[5:10])),
        folder / "digits.png",
    )


if __name__ == "__main__":
    main()
