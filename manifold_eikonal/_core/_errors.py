"""The errors and warnings that the package raises."""

import inspect
import warnings

_PASSED_THROUGH = ("manifold_eikonal.", "torch.utils._contextlib", "sklearn.")


class InputError(ValueError):
    """An argument, file or setting cannot be used. The message names the cause and the fix."""


class TrainingError(RuntimeError):
    """Training could not go on. The last good checkpoint is kept."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than it should be, or did not converge."""


class DataWarning(UserWarning):
    """Input was repaired or interpreted in a way that should be checked."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line: Python shows a warning only once for each line that it names."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_PASSED_THROUGH):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
