"""The Fréchet mean and the geometric median."""

import itertools
import math
from functools import partial
from typing import Any, ClassVar, Self

import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from torch import Tensor

from manifold_eikonal._core import (
    AccuracyWarning,
    InputError,
    PicklesAsRecord,
    exact_derivatives,
    warn,
)
from manifold_eikonal.geometry import ArrayLike, Domain, unit_box, whole_number
from manifold_eikonal.statistics._dataset import Dataset, as_array
from manifold_eikonal.statistics._descent import (
    Cost,
    Descent,
    best_descent,
    cost_of,
    descend,
    warn_if_stopped,
)
from manifold_eikonal.statistics._protocol import checked_rows

_ROUNDING = 1e-13
# With no field: how often paths are searched for afresh, while that still lowers the cost so much.
_FRESH_SEARCHES, _NOTABLE_GAIN = 3, 1e-4


def chart_mean(domain: Domain, points: Tensor, weights: Tensor) -> Tensor:
    """`(dim,)`: the weighted mean of the coordinates, circular on periodic axes."""
    weights = weights / weights.sum()
    turn = (2 * math.pi / domain.width).to(points)
    circular = torch.atan2(weights @ (points * turn).sin(), weights @ (points * turn).cos()) / turn
    return domain.wrap(torch.where(domain.wraps.to(points.device), circular, weights @ points))


class _Centre(PicklesAsRecord, BaseEstimator):
    _power: ClassVar[int]

    def __init__(
        self,
        field: Any,
        n_starts: int = 16,
        max_iter: int = 300,
        tol: float = 1e-6,
        random_state: Any = 0,
        *,
        direction: str = "to",
    ) -> None:
        self.field = field
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.direction = direction

    def _starts(self, data: Dataset, weights: Tensor) -> Tensor:
        """The chart mean, then points spread over the box around the data."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        unit = unit_box(data.domain.dim).spread(
            whole_number(self.n_starts, "n_starts", most=10**4), seed
        )
        low, high = data.domain.wrap(data.points[weights > 0]).aminmax(dim=0)
        starts = torch.lerp(low, high, unit.to(low))
        starts[0] = chart_mean(data.domain, data.points, weights)
        has_one = data.space is not None and data.space.tags.has_one_mean
        starts = data.project(starts[:1] if has_one else starts)
        data.require_distance(starts[:1])
        starts = data.usable_starts(starts)
        if data.solved is None:
            return starts
        # The solver can afford one descent, from the best of these and as many of the points.
        starts = torch.cat([starts, data.points[weights > 0][:: 1 + len(weights) // len(starts)]])
        return starts[(weights @ data.rough_matrix(starts) ** self._power).argmin(), None]

    def _descended(self, data: Dataset, weights: Tensor, steps: int) -> Descent:
        means = None if data.space is None else data.space.closed_forms.means
        if means is not None and self._power == 2:
            trajectory = []
            for mean, variance, error in itertools.islice(means(data.points, weights), steps):
                trajectory.append(mean[None])
                if converged := error <= max(self.tol * variance**0.5, _ROUNDING):
                    break
            cost = mean.new_tensor([variance / 2])
            return Descent(trajectory[-1], cost, torch.tensor([converged]), trajectory)
        evaluate = partial(self._cost, data, weights)
        found = best_descent(data, self._starts(data, weights), evaluate, steps, self.tol)
        for _ in range(0 if data.solved is None else _FRESH_SEARCHES):
            data.use_precision(torch.float64)
            again = descend(data, found.centres, evaluate, steps, self.tol)
            gain = float(1 - again.cost / found.cost)
            found = again._replace(trajectory=found.trajectory + again.trajectory[1:])
            if not gain > _NOTABLE_GAIN:
                break
        return found

    def _cost(self, data: Dataset, weights: Tensor, centres: Tensor, active: Tensor) -> Cost:
        return cost_of(data, centres, weights, self._power, labels=None, active=active)

    @exact_derivatives
    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike = None) -> Self:
        """Find the centre of points, by Riemannian gradient descent.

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
        >>> me.FrechetMean(line).fit([[0], [4]], sample_weight=[1, 3]).estimate_.round(4)
        array([3.])
        """
        data = Dataset(self.field, checked_rows(self, X, fitting=True), direction=self.direction)
        data.require_joined()
        weights = data.weights(sample_weight)
        weights = weights / weights.sum()
        steps = whole_number(self.max_iter, "max_iter", most=10**6)
        with torch.no_grad():
            found = self._descended(data, weights, steps)
            best = int(found.cost.nan_to_num(torch.inf).argmin())
            centre, cost = found.centres[best], self._power * found.cost[best]
            if self._power == 1 or len(found.centres) > 1:
                # A median often is one of the points, which descent only creeps towards.
                closest = data.points[data.nearest(centre[None])[0].argmin()]
                candidates = torch.stack([data.domain.wrap(closest), centre])
                cost, choice = (weights @ data.matrix(candidates) ** self._power).min(0)
                centre = candidates[choice]
        if not cost.isfinite():
            raise InputError("The distance is NaN or infinite for some points of X.")
        self.estimate_ = as_array(centre)
        self.estimates_ = as_array(found.centres)
        self.trajectories_ = as_array(data.domain.wrap(torch.stack(found.trajectory, 1)))
        self.converged_ = bool(found.converged[best])
        self.n_iter_ = len(found.trajectory) - 1
        self._keep_cost(float(cost))
        if not self.converged_:
            message = f"{type(self).__name__} did not converge in {steps} steps. Raise max_iter."
            warn(message, AccuracyWarning)
        if data.solved is not None:
            data.solved.warn()
        warn_if_stopped(data, centre[None], partial(self._cost, data, weights), type(self).__name__)
        return self

    @exact_derivatives
    @torch.no_grad()
    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike = None) -> float:
        """Score points against the fitted centre. Higher is better.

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
            The negative of the weighted mean that `fit` minimises.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> round(me.FrechetMean(line).fit([[0], [4]]).score([[5]]), 4)
        -9.0
        """
        data = Dataset(self.field, checked_rows(self, X, fitting=False), direction=self.direction)
        centre = data.points.new_tensor(self.estimate_)[None]
        weights = data.weights(sample_weight)
        return -float(weights @ data.matrix(centre)[:, 0] ** self._power / weights.sum())

    def _keep_cost(self, cost: float) -> None:
        raise NotImplementedError


class FrechetMean(_Centre):
    """The point with the least weighted sum of squared distances to the data.

    Parameters
    ----------
    field : DistanceField, Manifold or callable
        What gives distances: a trained field, a manifold by its closed form or its solver, or a
        torch function `d(p, q)` from `(..., dim)` to `(...)`.
    n_starts : int
        How many descents run at once, as the best centre need not be unique. The first starts from
        the mean of the coordinates. One runs on `SPD`, whose centre is unique; and with the solver,
        from the best of the starts.
    max_iter : int
        The most steps of each.
    tol : float
        A descent has converged when its step is shorter than this share of the points' spread.
    random_state : int, RandomState or None
        Places the other starts.
    direction : "to", "from" or "both"
        On a `directed` manifold: whether the points travel to the centre, or from it, or each
        counts the mean of both ways.

    Attributes
    ----------
    estimate_ : ndarray (dim,)
        The best centre found.
    variance_ : float
        The weighted mean of the squared distances to it.
    converged_ : bool
        Whether its descent converged.
    n_iter_ : int
        The number of steps taken.
    estimates_ : ndarray (n_starts, dim)
        Where each start ended.
    trajectories_ : ndarray (n_starts, n_iter_ + 1, dim)
        How each moved.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> me.FrechetMean(me.Hyperbolic(2)).fit([[0, 0.5], [0, 2]]).estimate_.round(4)
    array([0., 1.])
    """

    _power = 2

    def _keep_cost(self, cost: float) -> None:
        self.variance_ = cost


class GeometricMedian(_Centre):
    """The point with the least weighted sum of distances to the data. Outliers move it little.

    Parameters
    ----------
    field : DistanceField, Manifold or callable
        What gives distances: a trained field, a manifold by its closed form or its solver, or a
        torch function `d(p, q)` from `(..., dim)` to `(...)`.
    n_starts : int
        How many descents run at once, as the best centre need not be unique. The first starts from
        the mean of the coordinates. One runs on `SPD`, whose centre is unique; and with the solver,
        from the best of the starts.
    max_iter : int
        The most steps of each.
    tol : float
        A descent has converged when its step is shorter than this share of the points' spread.
    random_state : int, RandomState or None
        Places the other starts.
    direction : "to", "from" or "both"
        On a `directed` manifold: whether the points travel to the centre, or from it, or each
        counts the mean of both ways.

    Attributes
    ----------
    estimate_ : ndarray (dim,)
        The best centre found.
    mean_distance_ : float
        The weighted mean of the distances to it.
    converged_ : bool
        Whether its descent converged.
    n_iter_ : int
        The number of steps taken.
    estimates_ : ndarray (n_starts, dim)
        Where each start ended.
    trajectories_ : ndarray (n_starts, n_iter_ + 1, dim)
        How each moved.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> line = me.Euclidean(1, bounds=[[0, 11]])
    >>> me.GeometricMedian(line).fit([[0], [1], [11]]).estimate_.round(4)
    array([1.])
    """

    _power = 1

    def _keep_cost(self, cost: float) -> None:
        self.mean_distance_ = cost
