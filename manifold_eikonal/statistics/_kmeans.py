"""k-means under a geodesic distance."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from manifold_eikonal._core import (
    AccuracyWarning,
    InputError,
    PicklesAsRecord,
    exact_derivatives,
    progress_bar,
    warn,
)
from manifold_eikonal.geometry import ArrayLike, whole_number
from manifold_eikonal.statistics._dataset import Dataset, as_array, checked_weights
from manifold_eikonal.statistics._descent import Cost, cost_of, descend, downhill, warn_if_stopped
from manifold_eikonal.statistics._protocol import checked_rows, holds_no_rows

_STEPS_WHILE_MOVING = 2
_STEPS_TO_CONVERGE = 100
# While labels change, a centre goes on the same way, so a step past the mean gains time.
_LONGEST_STRIDE = 1.6
# Every run goes on until it gains under this many times `tol`. Only those that are then within a
# share of the best one's inertia are finished.
_ROUGHER, _IN_THE_RUNNING = 5, 0.003
_ALIKE = 0.95


class _Clustering(NamedTuple):
    inertia: float
    centres: Tensor
    labels: Tensor
    iterations: int
    converged: bool


def seed_centres(
    data: Dataset, weights: Tensor, count: int, random: np.random.RandomState
) -> Tensor:
    """Greedy k-means++: each centre is the best of a few points drawn by squared distance."""
    squares = torch.full_like(weights, torch.inf)
    centres = data.points[:0]
    for _ in range(count):
        odds = weights * squares if len(centres) else weights
        odds = odds if odds.sum() > 0 else weights
        draws = random.choice(
            len(odds), 2 + int(np.log(count)) if len(centres) else 1, p=as_array(odds / odds.sum())
        )
        candidates = data.points[draws.tolist()]
        options = data.matrix(candidates).square().minimum(squares[:, None])
        best = (weights @ options).argmin()
        squares, centres = options[:, best], torch.cat([centres, candidates[best, None]])
    return centres


def _assign(data: Dataset, centres: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Label the points, moving each empty cluster's centre to the worst-served point."""
    distances, labels = data.nearest(centres)
    for _ in range(len(centres)):
        empty = (labels.bincount(weights, len(centres)) == 0).nonzero()[:, 0]
        loss = weights * distances.square()
        if len(empty) == 0 or loss.max() == 0:
            break
        centres = centres.index_copy(0, empty[:1], data.points[loss.argmax(), None])
        distances, labels = data.nearest(centres)
    return centres, distances, labels


def _roughly(
    data: Dataset, centres: Tensor, weights: Tensor, max_iter: int, tol: float
) -> _Clustering:
    """The quick start of a run: one step of each centre between two labellings, until they gain
    little. The distances that label the points also show whether each step was downhill."""
    centres, distances, labels = _assign(data, centres, weights)
    inertia, strides = float(weights @ distances.square()), torch.ones_like(centres[:, 0])
    everyone, iteration, stalls = torch.ones_like(strides, dtype=torch.bool), 0, 0
    while stalls < 2 and iteration < max_iter - 1:
        cost = cost_of(data, centres, weights, power=2, labels=labels, active=everyone)
        trial = data.moved(centres, strides[:, None] * downhill(data, centres, cost)[0])
        # Beyond a field's cover every distance is solved, which only the best runs are worth.
        is_leaving = data.lacks(trial) & ~data.lacks(centres)
        trial = torch.where(is_leaving[:, None], centres, trial)
        matrix = data.matrix(trial)
        moved = matrix.gather(1, labels[:, None])[:, 0]
        better = labels.bincount(weights * moved.square() / 2, len(centres)) < cost.value
        strides = torch.where(better, (1.5 * strides).clamp_max(_LONGEST_STRIDE), strides / 3)
        centres = torch.where(better[:, None], trial, centres)
        if not better.all():
            matrix[:, ~better] = data.matrix(centres[~better])
        distances, labels = matrix.min(1)
        before, inertia = inertia, float(weights @ distances.square())
        stalls = stalls + 1 if before - inertia <= _ROUGHER * tol * inertia else 0
        iteration += 1
    return _Clustering(inertia, data.domain.wrap(centres), labels, iteration, converged=False)


def _lloyd(
    data: Dataset, start: _Clustering, weights: Tensor, max_iter: int, tol: float
) -> _Clustering:
    """Centres take a few steps while labels still change, and converge fully once they stop."""
    centres, distances, labels = _assign(data, start.centres, weights)
    steps, converged, iteration = _STEPS_WHILE_MOVING, False, start.iterations
    inertia = float(weights @ distances.square())

    def evaluate(trial: Tensor, active: Tensor) -> Cost:
        return cost_of(data, centres=trial, weights=weights, power=2, labels=labels, active=active)

    while not converged and iteration < max_iter:
        moved = descend(data, centres, evaluate, steps, tol).centres
        centres, distances, labels_now = _assign(data, moved, weights)
        before, inertia = inertia, float(weights @ distances.square())
        still = torch.equal(labels, labels_now) or before - inertia <= tol * inertia / 10
        converged = still and steps == _STEPS_TO_CONVERGE
        steps = _STEPS_TO_CONVERGE if still else _STEPS_WHILE_MOVING
        labels, iteration = labels_now, iteration + 1
    return _Clustering(inertia, centres, labels, iteration, converged)


def _leaders(data: Dataset, starts: list[_Clustering]) -> list[_Clustering]:
    """The runs worth finishing: those near the best, less any that repeats a better one."""
    if data.space is not None and data.space.points.forks(starts[0].centres) is not None:
        # A centre waits at a fork until its run is finished, so the order may yet change.
        return starts
    leaders: list[_Clustering] = []
    for start in sorted(starts, key=lambda run: run.inertia):
        is_near = not leaders or start.inertia <= (1 + _IN_THE_RUNNING) * leaders[0].inertia
        if is_near and not any(_are_alike(start, leader) for leader in leaders):
            leaders.append(start)
    return leaders


def _are_alike(first: _Clustering, second: _Clustering) -> bool:
    """Whether nearly all points are grouped the same way, whatever the clusters' numbers."""
    count = len(first.centres)
    shared = (first.labels * count + second.labels).bincount(minlength=count**2).view(count, count)
    return bool(shared.amax(1).sum() >= _ALIKE * len(first.labels))


class KMeans(
    PicklesAsRecord, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin, BaseEstimator
):
    """K-means under a geodesic distance: Lloyd's algorithm, with Fréchet means as centres.

    Parameters
    ----------
    field : DistanceField, Manifold or callable
        What gives distances: a trained field, a manifold by its closed form or its solver, or a
        torch function `d(p, q)` from `(..., dim)` to `(...)`.
    n_clusters : int
        The number of clusters.
    init : {"k-means++", "random"} or array_like (n_clusters, dim)
        How the first centres are chosen, or those centres.
    n_init : int or "auto"
        How many runs to take the best of. Given centres have one. Runs that are clearly behind once
        they have all but settled are not finished.
    max_iter : int
        The most iterations of each run.
    tol : float
        A centre has converged when its step is shorter than this share of its points' spread. A run
        also ends when its inertia falls by under a tenth of this share.
    random_state : int, RandomState or None
        Chooses the first centres.
    verbose : bool
        Whether to show a progress bar.
    direction : "to", "from" or "both"
        On a `directed` manifold: whether the points travel to the centre, or from it, or each
        counts the mean of both ways.

    Attributes
    ----------
    cluster_centers_ : ndarray (n_clusters, dim)
        The centres.
    labels_ : ndarray (n,)
        Each point's cluster.
    inertia_ : float
        The weighted sum of squared distances to the centres.
    n_iter_ : int
        The best run's number of iterations.
    converged_ : bool
        Whether that run converged.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> line = me.Euclidean(1, bounds=[[0, 11]])
    >>> kmeans = me.KMeans(line, 2, init=[[11], [0]]).fit([[0], [1], [10], [11]])
    >>> kmeans.cluster_centers_.tolist()
    [[10.5], [0.5]]
    """

    def __init__(
        self,
        field: Any,
        n_clusters: int = 8,
        *,
        init: ArrayLike = "k-means++",
        n_init: int | str = 6,
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = None,
        verbose: bool = False,
        direction: str = "to",
    ) -> None:
        self.field = field
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.direction = direction

    def _first_centres(
        self, data: Dataset, weights: Tensor, random: np.random.RandomState
    ) -> Tensor:
        if not isinstance(self.init, str):
            centres = data.checked(self.init, "init").to(data.points)
            if centres.shape != (self.n_clusters, data.domain.dim):
                wanted = (self.n_clusters, data.domain.dim)
                raise InputError(
                    f"init has shape {tuple(centres.shape)}; n_clusters needs {wanted}."
                )
            data.require_joined(centres, "init")
            return centres
        if self.init == "random":
            # Efraimidis and Spirakis's draw by weight, without replacement.
            order = np.argsort(random.exponential(size=len(weights)) / as_array(weights + 1e-300))
            return data.points[order[: self.n_clusters].tolist()]
        if self.init != "k-means++":
            raise InputError(f"init must be 'k-means++', 'random' or an array, not {self.init!r}.")
        return seed_centres(data, weights, int(self.n_clusters), random)

    @exact_derivatives
    @torch.no_grad()
    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike = None) -> Self:
        """Cluster points, keeping the best of `n_init` runs.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.
        y : None
            Ignored.
        sample_weight : array_like (n,), optional
            A weight of at least 0 for each point. By default 1.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> kmeans = me.KMeans(line, 2, init=[[11], [0]]).fit([[0], [1], [10], [11]])
        >>> kmeans.labels_.tolist()
        [1, 1, 0, 0]
        """
        data = Dataset(
            self.field, checked_rows(self, X, fitting=True), torch.float32, self.direction
        )
        data.require_joined()
        weights = data.weights(sample_weight)
        if whole_number(self.n_clusters, "n_clusters") > len(weights):
            raise InputError(
                f"n_clusters is {self.n_clusters}, but there are only {len(weights)} points "
                f"(n_samples={len(weights)}). Ask for fewer clusters."
            )
        data.require_distance(data.points.mean(0, keepdim=True))
        runs = 6 if self.n_init == "auto" else whole_number(self.n_init, "n_init", most=10**4)
        runs = runs if isinstance(self.init, str) else 1
        max_iter = whole_number(self.max_iter, "max_iter", most=10**6)
        random = check_random_state(self.random_state)
        data.skip_rare_close_pairs(int(self.n_clusters))
        starts = []
        with progress_bar(runs, "k-means", "start", self.verbose) as bar:
            for _ in range(runs):
                centres = self._first_centres(data, weights, random)
                starts.append(_roughly(data, centres, weights, max_iter, self.tol))
                bar.update()
        finished = [
            _lloyd(data, start, weights, max_iter, self.tol) for start in _leaders(data, starts)
        ]
        best = min(finished, key=lambda run: run.inertia)
        # In float64, as `predict` is: float32 rounds differently from one batch to the next.
        data.use_precision(torch.float64)
        distances, labels = data.nearest(best.centres)
        if data.solved is not None:
            data.solved.warn()
        self.cluster_centers_, self.labels_ = as_array(best.centres), as_array(labels)
        self.inertia_ = float(weights @ distances.square())
        self.n_iter_, self.converged_ = best.iterations, best.converged
        warn_if_stopped(
            data,
            best.centres,
            lambda at, some: cost_of(
                data, centres=at, weights=weights, power=2, labels=labels, active=some
            ),
            "KMeans",
        )
        if not best.converged:
            message = f"KMeans did not converge in {max_iter} iterations. Raise max_iter."
            warn(message, AccuracyWarning)
        if len(best.labels.unique()) < self.n_clusters:
            message = (
                f"X has fewer distinct points than the {self.n_clusters} clusters: some are empty."
            )
            warn(message, AccuracyWarning)
        return self

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Measure the distances from points to the centres.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.

        Returns
        -------
        ndarray (n, n_clusters)
            The distances.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> kmeans = me.KMeans(line, 2, init=[[11], [0]]).fit([[0], [1], [10], [11]])
        >>> kmeans.transform([[2]]).tolist()
        [[8.5, 1.5]]
        """
        return self._distances(X)

    # Apart from `transform`, which `set_output` may turn into a DataFrame.
    @exact_derivatives
    @torch.no_grad()
    def _distances(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        if holds_no_rows(X):
            return np.empty((0, len(self.cluster_centers_)))
        data = Dataset(self.field, checked_rows(self, X, fitting=False), direction=self.direction)
        return as_array(
            data.matrix(data.domain.coordinates(self.cluster_centers_, "centres").to(data.points))
        )

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Give each point the cluster of its nearest centre.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.

        Returns
        -------
        ndarray (n,)
            The clusters' numbers.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> kmeans = me.KMeans(line, 2, init=[[11], [0]]).fit([[0], [1], [10], [11]])
        >>> kmeans.predict([[2], [9]]).tolist()
        [1, 0]
        """
        distances = self._distances(X)
        if np.isinf(nearest := distances.min(1, initial=np.inf)).any():
            raise InputError(
                f"Point X[{np.isinf(nearest).argmax()}] and the centres lie in separate regions, "
                "with no path between them. Leave it out."
            )
        labels: np.ndarray = distances.argmin(1)
        return labels

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike = None) -> float:
        """Score points against the fitted centres. Higher is better.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.
        y : None
            Ignored.
        sample_weight : array_like (n,), optional
            A weight of at least 0 for each point. By default 1.

        Returns
        -------
        float
            The negative of their inertia.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> kmeans = me.KMeans(line, 2, init=[[11], [0]]).fit([[0], [1], [10], [11]])
        >>> kmeans.score([[2.5]])
        -4.0
        """
        squares = torch.from_numpy(self._distances(X).min(1)).square()
        return -float(checked_weights(sample_weight, squares) @ squares)
