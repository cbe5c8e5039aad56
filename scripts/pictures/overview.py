"""Draw the README's picture, from the runs that scripts.benchmarks.accuracy leaves.

python -m scripts.pictures.overview [RUNS]
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import manifold_eikonal as me


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="?", type=Path, default=Path("outputs/accuracy"))
    parser.add_argument("--output", default="docs/images/overview.png")
    arguments = parser.parse_args()
    peaks, terrain, city, mesh = (
        me.load(arguments.runs / name)
        for name in ("peaks", "jacksboro", "Milan_1_1024", "armadillo")
    )
    figure = Figure(figsize=(14, 3.5), layout="constrained")
    axes = [figure.add_subplot(1, 4, k + 1, projection=None if k else "3d") for k in range(4)]
    targets = [[-2.8, 0.5], [-1.8, 2.6], [0.0, 1.6], [-0.45, -0.65], [1.5, 2.7], [2.8, 0.6]]
    me.plots.paths(peaks.manifold, peaks.geodesic([0.4, -2.8], targets), ax=axes[0])
    points = terrain.manifold.sample(2000, seed=0)
    clusters = me.KMeans(terrain, 6, random_state=0).fit(points)
    me.plots.clusters(terrain.manifold, points, clusters, ax=axes[1])
    me.plots.distance_field(city, ax=axes[2])
    me.plots.distance_field(mesh, ax=axes[3])
    titles = [
        "Paths on a formula",
        "Clusters on terrain",
        "Distance on a map",
        "Distance on a mesh",
    ]
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
    me.plots.save(figure, arguments.output)


if __name__ == "__main__":
    main()
