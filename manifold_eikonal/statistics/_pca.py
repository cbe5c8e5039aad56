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
    """Principal components of the points' logs, in the tangent space at their Fréchet mean.

    Parameters
    ----------
    field : DistanceField, Manifold or callable
        What gives distances: a trained field, a manifold by its closed form or its solver, or a
        torch function `d(p, q)` from `(..., dim)` to `(...)`.
    n_components : int, optional
        How many to keep. By default `dim`.

    Attributes
    ----------
    mean_ : ndarray (dim,)
        The Fréchet mean.
    components_ : ndarray (n_components, dim)
        Tangent vectors there, orthonormal in the metric.
    explained_variance_ : ndarray (n_components,)
        The variance along each, in squared distance.
    explained_variance_ratio_ : ndarray (n_components,)
        Its share of all variance.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> pca = me.TangentPCA(me.Euclidean(2), 1).fit([[0, 1], [1, 1], [2, 1]])
    >>> pca.mean_.round(4).tolist(), pca.explained_variance_.round(4).tolist()
    ([1.0, 1.0], [1.0])
    """

    def __init__(self, field: Any, n_components: int | None = None) -> None:
        self.field = field
        self.n_components = n_components

    @exact_derivatives
    @torch.no_grad()
    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Find the mean and the components of points.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> pca = me.TangentPCA(me.Euclidean(2), 1).fit([[0, 1], [1, 1], [2, 1]])
        >>> abs(pca.components_).round(4).tolist()
        [[1.0, 0.0]]
        """
        data = Dataset(self.field, checked_rows(self, X, fitting=True))
        data.require_symmetry("tangent PCA")
        dim = data.domain.dim if data.space is None else data.space.geometry.intrinsic_dim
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
        mean, metric = map(data.points.new_tensor, (self.mean_, self._metric))
        return as_array(data.log(mean, metric)), as_array(metric)

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Give points' coordinates along the components.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.

        Returns
        -------
        ndarray (n, n_components)
            Their scores, in units of distance.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> pca = me.TangentPCA(me.Euclidean(2), 1).fit([[0, 1], [1, 1], [2, 1]])
        >>> pca.transform([[3, 2]]).round(4).tolist()
        [[2.0]]
        """
        check_is_fitted(self)
        if holds_no_rows(X):
            return np.empty((0, self._n_features_out))
        scores: np.ndarray = self._logs(X)[0] @ self._lowered
        return scores

    def score(self, X: ArrayLike, y: None = None) -> float:
        """Score how well the components hold points. Higher is better.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.
        y : None
            Ignored.

        Returns
        -------
        float
            The negative mean squared length of what the components leave out of each log.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> pca = me.TangentPCA(me.Euclidean(2), 1).fit([[0, 1], [1, 1], [2, 1]])
        >>> round(pca.score([[1, 3]]), 4)
        -4.0
        """
        logs, metric = self._logs(X)
        rest = logs - logs @ self._lowered @ self.components_
        return -float((rest @ metric * rest).sum(1).mean())

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """Turn scores into points, by the exponential map. A bare function has none.

        Parameters
        ----------
        X : array_like (n, n_components)
            Scores, as `transform` gives them.

        Returns
        -------
        ndarray (n, dim)
            The points.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> pca = me.TangentPCA(me.Euclidean(2), 1).fit([[0, 1], [1, 1], [2, 1]])
        >>> pca.inverse_transform([[1.5]]).round(4).tolist()
        [[2.5, 1.0]]
        """
        check_is_fitted(self)
        manifold, scores = manifold_of(self.field), as_array(as_tensor(X, "X"))
        if manifold is None:
            raise InputError("inverse_transform needs a field or a manifold, not a bare function.")
        if scores.shape[-1:] != self.components_.shape[:1]:
            raise InputError(
                f"Scores have shape {scores.shape}; they need (n, {len(self.components_)})."
            )
        return as_array(exp(manifold, self.mean_, scores @ self.components_))
