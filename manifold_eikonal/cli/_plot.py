"""The `plot` command."""

import itertools
from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from manifold_eikonal import plots
from manifold_eikonal._core import InputError, say
from manifold_eikonal.cli._inputs import (
    Answerer,
    open_answerer,
    open_field,
    read_pairs,
    read_points,
    read_source,
)
from manifold_eikonal.cli._queries import read_truth
from manifold_eikonal.cli._whole import solved_map, wants_a_map
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.geometry import middle_point, space_of
from manifold_eikonal.statistics import FrechetMean, KMeans


def _figure(arguments: Namespace, field: Answerer) -> Figure:
    manifold, kind, source = field.manifold, arguments.kind, read_source(arguments, field)
    if kind == "distance" and not (
        arguments.source or arguments.sources or field.source is not None
    ):
        arguments.source = [",".join(map(repr, middle_point(space_of(manifold).points).tolist()))]
    if kind == "distance" and wants_a_map(arguments, field):
        return plots.distance_map(solved_map(arguments, field))
    if kind not in ("paths", "curvature") and not isinstance(field, DistanceField):
        field = open_field(arguments)
    if kind == "distance" and isinstance(field, DistanceField):
        return plots.distance_field(field, source)
    if kind == "error" and isinstance(field, DistanceField):
        return plots.error_map(
            field, *(read_truth(arguments, field) if arguments.table else [source])
        )
    if kind == "paths":
        if arguments.table:
            return plots.paths(manifold, field.geodesic(*read_pairs(arguments, field)[1:]))
        space = space_of(manifold)
        start = middle_point(space.points) if source is None else source
        return plots.paths(manifold, field.geodesic(start, space.points.spread(12)))
    points = read_points(arguments, manifold, arguments.table)[1] if arguments.table else None
    if kind == "curvature":
        if points is None and manifold.dim <= 3:
            from manifold_eikonal.training import curvature_samples, keyed_generator

            points = curvature_samples(
                manifold,
                chains=1500,
                states=1,
                step_size=0.1,
                burn_in=100,
                generator=keyed_generator(0, "plot"),
            )
        return plots.curvature(manifold, points)
    if points is None:
        raise InputError(f"--kind {kind} needs a table of points after the model.")
    if kind == "mean":
        return plots.mean_trajectories(manifold, points, FrechetMean(field).fit(points))
    return plots.clusters(
        manifold, points, KMeans(field, arguments.clusters, random_state=0).fit(points)
    )


def plot(arguments: Namespace) -> None:
    names = (f"{arguments.kind}{f'-{n}' * (n > 1)}.png" for n in itertools.count(1))
    output = arguments.output or next(name for name in names if not Path(name).exists())
    plots.save(_figure(arguments, open_answerer(arguments)), output)
    say(f"Wrote {output}")
