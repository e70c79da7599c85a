"""What ctebd raises and warns."""


class StudyError(ValueError):
    """Bad input. The message names the sweep, the key and the cause."""


class ResultWarning(UserWarning):
    """A point of `ctebd.run` did not finish, or should not be trusted."""
