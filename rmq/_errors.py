"""The package's own exception and warnings."""


class ConvergenceError(RuntimeError):
    """A grid could not be found. The message names the step and the cure."""


class AccuracyWarning(UserWarning):
    """A result may miss its tolerance, or does not exist."""


class CoarseTreeWarning(UserWarning):
    """A tree has lost over a tenth of its variance, or its scheme is unstable."""
