"""Regression whose responses are points of a manifold (Petersen and Müller, 2019)."""

from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from manifold_eikonal._core import (
    AccuracyWarning,
    InputError,
    PicklesAsRecord,
    exact_derivatives,
    warn,
)
from manifold_eikonal.geometry import ArrayLike, as_tensor, space_of
from manifold_eikonal.statistics._centres import FrechetMean
from manifold_eikonal.statistics._dataset import Dataset, as_array, manifold_of
from manifold_eikonal.statistics._descent import Cost, cost_of, descend, warn_if_stopped

_STEPS, _TOLERANCE = 300, 1e-6
# Of the greatest kernel. Smaller ones are left out.
_NEGLIGIBLE = 1e-6
_WEIGHTS_AT_ONCE, _TRIED_POINTS = 2**20, 256


def _numbers(t: ArrayLike) -> Tensor:
    numbers = as_tensor(t, "t").detach().double().cpu()
    numbers = numbers.reshape(-1, 1) if numbers.ndim < 2 else numbers
    if numbers.ndim != 2 or not numbers.isfinite().all():
        raise InputError("t must hold finite numbers, as (n,) or (n, predictors).")
    return numbers


def _local_weights(known: Tensor, asked: Tensor, left_out: Tensor | None = None) -> Tensor:
    """`(m, n)`: those of a local linear fit, for predictors in bandwidths. Some are negative."""
    offsets = known - asked[:, None]
    logs = -offsets.square().sum(2) / 2
    kernels = (logs if left_out is None else logs.masked_fill(left_out, -torch.inf)).softmax(1)
    kernels = kernels.masked_fill(kernels < _NEGLIGIBLE * kernels.amax(1, True), 0)
    kernels = kernels / kernels.sum(1, True)
    mean = kernels[:, None] @ offsets
    centred = offsets - mean
    # Where one point has all the weight, there is no slope to fit.
    spread = centred.mT @ (kernels[..., None] * centred) + 1e-6 * torch.eye(known.shape[1])
    weights: Tensor = kernels * (1 - centred @ torch.linalg.solve(spread, mean.mT))[..., 0]
    return weights


def _validated_bandwidth(t: Tensor, data: Dataset) -> float:
    """The one that best predicts the coordinates of each point from the others."""
    places = data.domain.stretched(data.points.cpu(), torch.ones(data.domain.dim))
    rows = torch.arange(len(t))[:: 1 + len(t) // _TRIED_POINTS]
    choices = (float(t.std(0).max().nan_to_num(0)) or 1.0) * np.geomspace(4, 0.5 / len(t), 24)

    def miss(bandwidth: float) -> float:
        left_out = rows[:, None] == torch.arange(len(t))
        weights = _local_weights(t / bandwidth, t[rows] / bandwidth, left_out)
        return float((weights @ places - places[rows]).square().sum().nan_to_num(torch.inf))

    return float(min(choices, key=miss))


class FrechetRegression(PicklesAsRecord, RegressorMixin, BaseEstimator):
    """A smooth curve through points of a manifold that depend on numbers, such as times.

    Each prediction is the Fréchet mean of the points under the weights of a local linear fit.

    Parameters
    ----------
    field : DistanceField, Manifold or callable
        What gives distances: a trained field, a manifold by its closed form or its solver, or a
        torch function `d(p, q)` from `(..., dim)` to `(...)`.
    bandwidth : float, optional
        The standard deviation of the Gaussian kernel, in the unit of the numbers. By default the
        one that best predicts each point's coordinates from the others.

    Attributes
    ----------
    bandwidth_ : float
        The one that is used.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> rising = me.FrechetRegression(me.Hyperbolic(2), 1).fit([0, 2], [[0, 0.5], [0, 2]])
    >>> abs(rising.predict([1]).round(4)).tolist()
    [[0.0, 1.0]]
    """

    def __init__(self, field: Any, bandwidth: float | None = None) -> None:
        self.field = field
        self.bandwidth = bandwidth

    def _data(self, t: ArrayLike, X: ArrayLike) -> tuple[Tensor, Dataset]:
        manifold = manifold_of(self.field)
        rows = X if manifold is None else space_of(manifold).domain.as_rows(X)
        numbers, data = _numbers(t), Dataset(self.field, rows, direction="to")
        if len(numbers) != len(data.points):
            raise InputError(
                f"t has {len(numbers)} rows and X has {len(data.points)}. Give as many."
            )
        return numbers, data

    @exact_derivatives
    @torch.no_grad()
    def fit(self, t: ArrayLike, X: ArrayLike) -> Self:
        """Keep the data, and choose the bandwidth.

        Parameters
        ----------
        t : array_like (n,) or (n, predictors)
            The numbers. Several predictors share one bandwidth, so scale them alike.
        X : array_like (n, dim)
            The point for each.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> me.FrechetRegression(me.Euclidean(1), 0.5).fit([0, 1], [[0], [2]]).bandwidth_
        0.5
        """
        (numbers, data), given = self._data(t, X), self.bandwidth
        data.require_joined()
        if given is not None and not (isinstance(given, Real) and 0 < float(given) < np.inf):
            raise InputError(f"bandwidth must be a positive number, not {given!r}.")
        self.bandwidth_ = float(given or _validated_bandwidth(numbers, data))
        self._t, self._points = as_array(numbers), as_array(data.points)
        return self

    @exact_derivatives
    @torch.no_grad()
    def predict(self, t: ArrayLike) -> np.ndarray:
        """Give the curve's point for each number.

        Parameters
        ----------
        t : array_like (m,) or (m, predictors)
            The numbers.

        Returns
        -------
        ndarray (m, dim)
            The points.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.FrechetRegression(me.Euclidean(1), 1).fit([0, 1], [[0], [2]])
        >>> line.predict([0.25]).round(4).tolist()
        [[0.5]]
        """
        check_is_fitted(self)
        (known, data), asked = self._data(self._t, self._points), _numbers(t)
        if asked.shape[1] != known.shape[1]:
            raise InputError(
                f"t has {asked.shape[1]} predictors, and the fit had {known.shape[1]}."
            )
        chunks = (asked / self.bandwidth_).split(max(1, _WEIGHTS_AT_ONCE // known.numel()))
        parts = [self._means(data, _local_weights(known / self.bandwidth_, x)) for x in chunks]
        return as_array(torch.cat(parts))

    def _means(self, data: Dataset, weights: Tensor) -> Tensor:
        def evaluate(centres: Tensor, active: Tensor) -> Cost:
            return cost_of(data, centres, weights, power=2, labels=None, active=active)

        found = descend(data, data.points[weights.argmax(1)], evaluate, _STEPS, _TOLERANCE)
        if not found.converged.all():
            message = "FrechetRegression did not converge. Predict nearer to the fitted numbers."
            warn(message, AccuracyWarning)
        warn_if_stopped(data, found.centres, evaluate, "FrechetRegression")
        return found.centres

    @exact_derivatives
    @torch.no_grad()
    def score(self, t: ArrayLike, X: ArrayLike) -> float:
        """Fréchet's R²: the share of the points' variance that the predictions explain.

        Parameters
        ----------
        t : array_like (n,) or (n, predictors)
            The numbers.
        X : array_like (n, dim)
            The true point for each.

        Returns
        -------
        float
            1 for a perfect fit.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.FrechetRegression(me.Euclidean(1), 1).fit([0, 1], [[0], [2]])
        >>> round(line.score([0.25, 0.75], [[0.5], [1.5]]), 4)
        1.0
        """
        data = self._data(t, X)[1]
        found = data.points.new_tensor(self.predict(t))
        rows = torch.arange(len(found))
        misses = torch.cat([data.to_own(found, rows[data.rows(k)], k) for k in data.chunks])
        return float(
            1 - misses.square().mean() / FrechetMean(self.field).fit(data.points).variance_
        )
