"""Principal components in the tangent space at the mean."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from manifold_eikonal._core import InputError, PicklesAsRecord, exact_derivatives
from manifold_eikonal.geodesics import exp
from manifold_eikonal.geometry import ArrayLike, as_tensor, whole_number
from manifold_eikonal.statistics._centres import FrechetMean
from manifold_eikonal.statistics._dataset import Dataset, as_array, manifold_of
from manifold_eikonal.statistics._protocol import checked_rows, holds_no_rows


class TangentPCA(PicklesAsRecord, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """PCA of the logs of the points at their Fréchet mean. `field` is as for `FrechetMean`.

    `fit` sets `mean_`, `explained_variance_`, `explained_variance_ratio_` and `components_`
    `(n_components, dim)`: tangent vectors that are orthonormal in the metric at the mean.
    """

    # The metric at the mean. A pickle of version 1 has none, and finds it again at each call.
    _metric: np.ndarray | None = None

    def __init__(self, field: Any, n_components: int | None = None) -> None:
        self.field = field
        self.n_components = n_components

    @exact_derivatives
    @torch.no_grad()
    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Find the components of points `(n, dim)`."""
        data = Dataset(self.field, checked_rows(self, X, fitting=True))
        dim = data.domain.dim
        count = (
            dim
            if self.n_components is None
            else whole_number(self.n_components, "n_components", least=1, most=dim)
        )
        self.mean_ = FrechetMean(self.field).fit(data.points).estimate_
        mean = data.points.new_tensor(self.mean_)
        # Kept, because a bare function's metric is estimated by steps that suit the batch.
        metric = data.metric(mean[None])[0]
        self._metric, factor = as_array(metric), torch.linalg.cholesky(metric)
        orthonormal = data.log(mean, metric) @ factor
        variances, axes = torch.linalg.eigh(
            orthonormal.T @ orthonormal / max(1, len(orthonormal) - 1)
        )
        variances, axes = variances.flip(0).clamp_min(0), axes.flip(1)[:, :count]
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        self.components_ = as_array(torch.linalg.solve(factor.T, axes).T)
        self.explained_variance_ = as_array(variances[:count])
        self.explained_variance_ratio_ = as_array(
            (variances / variances.sum()).nan_to_num()[:count]
        )
        self._lowered = as_array(factor @ axes)
        return self

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    @exact_derivatives
    @torch.no_grad()
    def _logs(self, X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The vectors `(n, dim)` from the mean, and the metric there."""
        data = Dataset(self.field, checked_rows(self, X, fitting=False))
        mean, kept = data.points.new_tensor(self.mean_), self._metric
        metric = data.metric(mean[None])[0] if kept is None else mean.new_tensor(kept)
        return as_array(data.log(mean, metric)), as_array(metric)

    def transform(self, X: ArrayLike) -> np.ndarray:
        """`(n, n_components)` scores, in units of distance."""
        check_is_fitted(self)
        if holds_no_rows(X):
            return np.empty((0, self._n_features_out))
        scores: np.ndarray = self._logs(X)[0] @ self._lowered
        return scores

    def score(self, X: ArrayLike, y: None = None) -> float:
        """The negative mean squared length of what the components leave out of each log."""
        logs, metric = self._logs(X)
        rest = logs - logs @ self._lowered @ self.components_
        return -float((rest @ metric * rest).sum(1).mean())

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """`(n, dim)` points with these scores `(n, n_components)`, by the exponential map."""
        check_is_fitted(self)
        manifold, scores = manifold_of(self.field), as_array(as_tensor(X, "X"))
        if manifold is None:
            raise InputError("inverse_transform needs a field or a manifold, not a bare function.")
        if scores.shape[-1:] != self.components_.shape[:1]:
            raise InputError(
                f"Scores have shape {scores.shape}; they need (n, {len(self.components_)})."
            )
        return as_array(exp(manifold, self.mean_, scores @ self.components_))
