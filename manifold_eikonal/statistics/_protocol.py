"""What scikit-learn expects of an estimator's input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from manifold_eikonal._core import InputError
from manifold_eikonal.geometry import ArrayLike, as_tensor, space_of
from manifold_eikonal.statistics._dataset import manifold_of


def checked_rows(estimator: BaseEstimator, X: ArrayLike, fitting: bool) -> Any:
    """`X` as `(n, dim)`. Fitting notes its width and column names, and other calls check them."""
    if not fitting:
        check_is_fitted(estimator)
    if (manifold := manifold_of(estimator.field)) is not None:
        X = space_of(manifold).domain.as_rows(X)
    if isinstance(X, list | tuple) and any(isinstance(row, Tensor) for row in X):
        X = as_tensor(X, "X")
    try:
        # A tensor keeps its device.
        tensor = isinstance(X, Tensor)
        kinds = {} if tensor else {"dtype": [np.float64, np.float32]}
        return validate_data(estimator, X, reset=fitting, skip_check_array=tensor, **kinds)
    except ValueError as error:
        cause = str(error).split("\n" + type(estimator).__name__)[0]
        raise InputError(
            f"{cause} X must hold at least one point, as finite numbers (n, dim)."
        ) from None


def holds_no_rows(X: ArrayLike) -> bool:
    """For any container: a list, a tuple, an array, a tensor or a data frame."""
    shape = getattr(X, "shape", None)
    return tuple(shape)[:1] == (0,) if shape is not None else isinstance(X, Sequence) and not X
