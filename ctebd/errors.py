"""What ctebd raises and warns."""


class StudyError(ValueError):
    """Bad input. The message names the sweep, the key and the cause."""


class ResultWarning(UserWarning):
    """A result did not converge, or should not be trusted."""
