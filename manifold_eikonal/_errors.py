"""The errors and warnings that the package raises."""


class InputError(ValueError):
    """An argument, file or setting cannot be used. The message names the cause and the fix."""


class TrainingError(RuntimeError):
    """Training could not go on. The last good checkpoint is kept."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than it should be, or did not converge."""


class DataWarning(UserWarning):
    """Input was repaired or interpreted in a way that should be checked."""
