"""Draw the README's picture.

python -m scripts.picture PEAKS_RUN
"""

import argparse

from matplotlib.figure import Figure

import manifold_eikonal as me


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="a default run on peaks")
    parser.add_argument("--output", default="docs/images/peaks.png")
    arguments = parser.parse_args()
    field, source = me.load(arguments.run), [0.4, -2.8]
    targets = [[-2.8, 0.5], [-1.8, 2.6], [0.0, 1.6], [-0.45, -0.65], [1.5, 2.7], [2.8, 0.6]]
    points = field.manifold.sample(2500)
    figure = Figure(figsize=(13, 4.1), layout="constrained")
    surface = figure.add_subplot(131, projection="3d")
    me.plots.paths(field.manifold, field.geodesic(source, targets), ax=surface)
    me.plots.distance_field(field, source, ax=figure.add_subplot(132))
    clusters = me.KMeans(field, 5, random_state=0).fit(points)
    me.plots.clusters(field.manifold, points, clusters, ax=figure.add_subplot(133))
    me.plots.save(figure, arguments.output)


if __name__ == "__main__":
    main()
