"""The package's own exception and warning."""


class ConvergenceError(RuntimeError):
    """A grid could not be found. The message names the step and the cure."""


class AccuracyWarning(UserWarning):
    """A result may miss its tolerance, or does not exist."""
