"""The errors and warnings that the package raises."""

import inspect
import warnings

_PASSED_THROUGH = ("manifold_eikonal.", "torch.utils._contextlib", "sklearn.")


class InputError(ValueError):
    """An argument, file or setting cannot be used. The message names the cause and the fix.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> try:
    ...     me.Euclidean(0)
    ... except me.InputError as error:
    ...     print(error)
    The dimension (dim) must be a whole number of at least 1, not 0.
    """


class TrainingError(RuntimeError):
    """Training could not go on. A run with a folder keeps its last good checkpoint.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> far_too_fast = ["optimizer.lr=1e6", "anchors.count=0", "trainer.max_steps=50"]
    >>> try:
    ...     me.fit(me.Hyperbolic(2), far_too_fast)
    ... except me.TrainingError as error:
    ...     print("optimizer.lr" in str(error))
    True
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than it should be, or did not converge.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     beyond = me.exp(me.Euclidean(1), [0], [10])
    >>> caught[0].category is me.AccuracyWarning
    True
    """


class DataWarning(UserWarning):
    """Input was repaired or interpreted in a way that should be checked.

    Examples
    --------
    >>> import manifold_eikonal as me
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     mesh = me.from_mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0]], [[0, 1, 2], [0, 1, 2]])
    >>> caught[0].category is me.DataWarning
    True
    """


def cause_of(error: BaseException) -> str:
    """Another library's error, in one short line."""
    return f"{type(error).__name__}: " + str(error).strip().partition("\n")[0][:160]


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line: Python shows a warning only once for each line that it names."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_PASSED_THROUGH):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
