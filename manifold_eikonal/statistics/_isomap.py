"""Isomap: flat coordinates that keep the geodesic distances."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from manifold_eikonal._core import (
    AccuracyWarning,
    InputError,
    PicklesAsRecord,
    exact_derivatives,
    warn,
)
from manifold_eikonal.geometry import ArrayLike, whole_number
from manifold_eikonal.statistics._dataset import Dataset, as_array
from manifold_eikonal.statistics._protocol import checked_rows, holds_no_rows

# An eigenvalue below this share of the first is rounding.
_NEGLIGIBLE = 1e-10


class Isomap(PicklesAsRecord, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Flat coordinates that keep the geodesic distances, by landmark Isomap.

    Classical scaling embeds the landmarks, which then place all other points.

    Parameters
    ----------
    field : DistanceField, Manifold or callable
        What gives distances: a trained field, a manifold by its closed form or its solver, or a
        torch function `d(p, q)` from `(..., dim)` to `(...)`.
    n_components : int
        The number of flat coordinates.
    n_landmarks : int
        Of more points than this, so many are drawn as landmarks.
    random_state : int, RandomState or None
        Draws them.

    Attributes
    ----------
    embedding_ : ndarray (n, n_components)
        The coordinates of the fitted points.
    landmarks_ : ndarray (k, dim)
        The landmarks.
    eigenvalues_ : ndarray (n_components,)
        Those of the scaling, largest first.
    stress_ : float
        The relative L2 difference between the landmarks' distances and those of their embedding.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> line = me.Euclidean(1, bounds=[[0, 11]])
    >>> isomap = me.Isomap(line, 1).fit([[0], [1], [5]])
    >>> isomap.embedding_.round(6).tolist()
    [[-2.0], [-1.0], [3.0]]
    """

    def __init__(
        self, field: Any, n_components: int = 2, *, n_landmarks: int = 1000, random_state: Any = 0
    ) -> None:
        self.field = field
        self.n_components = n_components
        self.n_landmarks = n_landmarks
        self.random_state = random_state

    def _chosen_landmarks(self, data: Dataset) -> Tensor:
        count, points = whole_number(self.n_components, "n_components"), len(data.points)
        most = whole_number(self.n_landmarks, "n_landmarks", count + 1)
        if count >= points:
            raise InputError(
                f"n_components is {count}, which needs more points than that (n_samples={points}). "
                "Ask for fewer components."
            )
        rows = check_random_state(self.random_state).permutation(points)[:most]
        return data.points[np.sort(rows).tolist()]

    @exact_derivatives
    @torch.no_grad()
    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Embed points, which paths must join.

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
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> isomap = me.Isomap(line, 1).fit([[0], [1], [5]])
        >>> round(isomap.stress_, 6)
        0.0
        """
        data = Dataset(self.field, checked_rows(self, X, fitting=True))
        data.require_symmetry("Isomap")
        data.require_joined()
        landmarks = self._chosen_landmarks(data)
        distances = Dataset(self.field, landmarks).matrix(landmarks)
        squares = _finite((distances + distances.T) / 2).square()
        means = squares.mean(0)
        values, axes = torch.linalg.eigh((means + means[:, None] - squares - means.mean()) / 2)
        values, axes = values.flip(0)[: self.n_components], axes.flip(1)[:, : self.n_components]
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        if not (real := values > _NEGLIGIBLE * values[0]).all():
            message = (
                f"The distances span only {int(real.sum())} dimensions: other components are 0."
            )
            warn(message, AccuracyWarning)
        values = values * real
        flat = axes * values.sqrt()
        self.stress_ = float(
            ((torch.cdist(flat, flat) - distances).norm() / distances.norm()).nan_to_num()
        )
        self.landmarks_, self.eigenvalues_ = as_array(landmarks), as_array(values)
        self._means = as_array(means)
        self._placing = as_array(axes * values.rsqrt().nan_to_num(0, 0) / 2)
        self.embedding_ = self._placed(data)
        return self

    def _placed(self, data: Dataset) -> np.ndarray:
        """De Silva and Tenenbaum's triangulation, from the squared distances to the landmarks."""
        landmarks = data.points.new_tensor(self.landmarks_)
        squares = (
            as_array(_finite(data.to_all(landmarks, chunk)).square()) for chunk in data.chunks
        )
        return np.concatenate([(self._means - part.T) @ self._placing for part in squares])

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)

    def fit_transform(self, X: ArrayLike, y: None = None) -> np.ndarray:
        """Embed points, and return their coordinates.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.
        y : None
            Ignored.

        Returns
        -------
        ndarray (n, n_components)
            A copy of `embedding_`.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> me.Isomap(line, 1).fit_transform([[0], [1], [5]]).round(6).tolist()
        [[-2.0], [-1.0], [3.0]]
        """
        return self.fit(X).embedding_.copy()

    @exact_derivatives
    @torch.no_grad()
    def transform(self, X: ArrayLike) -> np.ndarray:
        """Place any points by their distances to the landmarks.

        Parameters
        ----------
        X : array_like (n, dim)
            Points, or a data frame with their coordinates in order.

        Returns
        -------
        ndarray (n, n_components)
            Their coordinates, in units of distance.

        Examples
        --------
        >>> import manifold_eikonal as me
        >>> line = me.Euclidean(1, bounds=[[0, 11]])
        >>> isomap = me.Isomap(line, 1).fit([[0], [1], [5]])
        >>> isomap.transform([[9]]).round(6).tolist()
        [[7.0]]
        """
        check_is_fitted(self)
        if holds_no_rows(X):
            return np.empty((0, self._n_features_out))
        return self._placed(Dataset(self.field, checked_rows(self, X, fitting=False)))


def _finite(distances: Tensor) -> Tensor:
    if not distances.isfinite().all():
        raise InputError(
            "Some points of X are at no finite distance from the landmarks, as in a separate "
            "region. Leave them out, or make the cloud with bridge=True."
        )
    return distances
