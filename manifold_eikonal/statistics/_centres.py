"""The Fréchet mean and the geometric median."""

import math
from typing import Any, ClassVar, Self

import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from torch import Tensor

from manifold_eikonal._core import AccuracyWarning, PicklesAsRecord, exact_derivatives, warn
from manifold_eikonal.geometry import ArrayLike, Domain, are_joined, unit_box, whole_number
from manifold_eikonal.statistics._dataset import Dataset, as_array
from manifold_eikonal.statistics._descent import Cost, cost_of, descend, warn_if_stopped
from manifold_eikonal.statistics._protocol import checked_rows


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
    ) -> None:
        self.field = field
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def _starts(self, data: Dataset, weights: Tensor) -> Tensor:
        """The chart mean, then points spread over the box around the data."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        unit = unit_box(data.domain.dim).spread(whole_number(self.n_starts, "n_starts"), seed)
        low, high = data.domain.wrap(data.points[weights > 0]).aminmax(dim=0)
        starts = torch.lerp(low, high, unit.to(low))
        starts[0] = chart_mean(data.domain, data.points, weights)
        starts = data.project(starts)
        if data.space is not None:
            stranded = ~are_joined(data.space.points, starts, data.points[:1])
            nearest = torch.cdist(starts[stranded], data.points).argmin(1)
            starts[stranded] = data.points[nearest]
        return starts

    @exact_derivatives
    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike = None) -> Self:
        """Find the centre of points `(n, dim)`, with optional weights `(n,)`."""
        data = Dataset(self.field, checked_rows(self, X, fitting=True))
        data.require_joined()
        weights = data.weights(sample_weight)
        weights = weights / weights.sum()

        def evaluate(centres: Tensor, active: Tensor) -> Cost:
            return cost_of(data, centres, weights, self._power, labels=None, active=active)

        steps = whole_number(self.max_iter, "max_iter")
        with torch.no_grad():
            found = descend(data, self._starts(data, weights), evaluate, steps, self.tol)
            best = int(found.cost.nan_to_num(torch.inf).argmin())
            # A median often is one of the points, which descent only creeps towards.
            closest = data.points[data.nearest(found.centres[best, None])[0].argmin()]
            candidates = torch.stack([data.domain.wrap(closest), found.centres[best]])
            cost, choice = (weights @ data.matrix(candidates) ** self._power).min(0)
        self.estimate_ = as_array(candidates[choice])
        self.estimates_ = as_array(found.centres)
        self.trajectories_ = as_array(data.domain.wrap(torch.stack(found.trajectory, 1)))
        self.converged_ = bool(found.converged[best])
        self.n_iter_ = len(found.trajectory) - 1
        self._keep_cost(float(cost))
        if not self.converged_:
            message = f"{type(self).__name__} did not converge in {steps} steps. Raise max_iter."
            warn(message, AccuracyWarning)
        warn_if_stopped(data, candidates[choice, None], evaluate, type(self).__name__)
        return self

    @exact_derivatives
    @torch.no_grad()
    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike = None) -> float:
        """The negative of what `fit` minimises, on these points."""
        data = Dataset(self.field, checked_rows(self, X, fitting=False))
        centre = data.points.new_tensor(self.estimate_)[None]
        weights = data.weights(sample_weight)
        return -float(weights @ data.matrix(centre)[:, 0] ** self._power / weights.sum())

    def _keep_cost(self, cost: float) -> None:
        raise NotImplementedError


class FrechetMean(_Centre):
    """The point with the least weighted sum of squared distances to the data.

    `field` is a trained field, a manifold with a closed-form distance, or a torch function
    `d(p, q)`. `fit` sets `estimate_` `(dim,)`, `variance_` and `converged_`, and for each of the
    parallel starts `estimates_` `(n_starts, dim)` and `trajectories_` `(n_starts, steps, dim)`.

    >>> import manifold_eikonal as me
    >>> FrechetMean(me.Hyperbolic(2)).fit([[0, 0.5], [0, 2]]).estimate_.round(4)
    array([0., 1.])
    """

    _power = 2

    def _keep_cost(self, cost: float) -> None:
        self.variance_ = cost


class GeometricMedian(_Centre):
    """The point with the least weighted sum of distances.

    As `FrechetMean`, with `mean_distance_` in place of `variance_`.
    """

    _power = 1

    def _keep_cost(self, cost: float) -> None:
        self.mean_distance_ = cost
