"""The procedures that the paper compares with, or uses itself."""

from typing import Any

import numpy as np
import sklearn.cluster
import torch

from manifold_eikonal._core import AccuracyWarning, InputError, exact_derivatives, warn
from manifold_eikonal.geodesics import exp
from manifold_eikonal.geometry import ArrayLike, Manifold, are_joined, space_of
from manifold_eikonal.statistics._centres import chart_mean
from manifold_eikonal.statistics._dataset import as_array


@exact_derivatives
@torch.no_grad()
def log_exp_mean(
    manifold: Manifold, X: ArrayLike, max_iter: int = 50, tol: float = 1e-5
) -> np.ndarray:
    """The standard Fréchet mean, with no field.

    Each step solves a geodesic to every point, averages their logs and follows that vector.

    Parameters
    ----------
    manifold : Manifold
        A smooth space.
    X : array_like (n, dim)
        Points.
    max_iter : int
        The most steps.
    tol : float
        It ends when the step is shorter than this share of the points' spread.

    Returns
    -------
    ndarray (dim,)
        The mean.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> line = me.Euclidean(1, bounds=[[0, 11]])
    >>> me.baselines.log_exp_mean(line, [[1], [5]]).round(4)
    array([3.])
    """
    space = space_of(manifold)
    domain = space.domain
    points = space.points.checked(X, "X").double().reshape(-1, manifold.dim)
    if not are_joined(space.points, points, points[:1]).all():
        raise InputError("The points lie in separate regions, with no path between them.")
    mean = space.points.project(chart_mean(domain, points, torch.ones_like(points[:, 0])))
    for _ in range(max_iter):
        paths = space.solver.solve(mean.expand_as(points), points)
        step = space.geometry.raise_index(
            mean, (paths.covectors[:, 0] * paths.length[:, None]).mean(0)
        )
        if manifold.norm(mean, step) <= tol * paths.length.square().mean().sqrt():
            break
        mean = space.points.project(exp(manifold, mean, step))
    else:
        warn(f"log_exp_mean did not converge in {max_iter} steps.", AccuracyWarning)
    return as_array(mean)


def chart_kmeans(
    manifold: Manifold, X: ArrayLike, n_clusters: int, random_state: Any = None
) -> sklearn.cluster.KMeans:
    """Fit scikit-learn's k-means to the chart coordinates, which ignores the metric.

    Parameters
    ----------
    manifold : Manifold
        The space.
    X : array_like (n, dim)
        Points.
    n_clusters : int
        The number of clusters.
    random_state : int, RandomState or None
        Chooses the first centres.

    Returns
    -------
    sklearn.cluster.KMeans
        The fitted estimator.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> line = me.Euclidean(1, bounds=[[0, 11]])
    >>> me.baselines.chart_kmeans(line, [[0], [1], [10], [11]], 2, random_state=0).inertia_
    1.0
    """
    points = as_array(space_of(manifold).points.checked(X, "X"))
    return sklearn.cluster.KMeans(n_clusters, n_init=10, random_state=random_state).fit(points)


def ambient_kmeans(
    manifold: Manifold, X: ArrayLike, n_clusters: int, random_state: Any = None
) -> sklearn.cluster.KMeans:
    """Fit scikit-learn's k-means to the immersed points, which measures by chords.

    Parameters
    ----------
    manifold : Manifold
        A space that has an immersion.
    X : array_like (n, dim)
        Points.
    n_clusters : int
        The number of clusters.
    random_state : int, RandomState or None
        Chooses the first centres.

    Returns
    -------
    sklearn.cluster.KMeans
        The fitted estimator. Its centres `(n_clusters, ambient)` are off the manifold.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> torus = me.Torus()
    >>> me.baselines.ambient_kmeans(torus, torus.sample(20), 2).cluster_centers_.shape
    (2, 3)
    """
    space_of(manifold)
    points = as_array(manifold.immerse(X))
    return sklearn.cluster.KMeans(n_clusters, n_init=10, random_state=random_state).fit(points)
