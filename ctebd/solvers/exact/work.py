"""The work on a whole vector, counted by formula, and the ways in which it can fail."""

import math

from scipy import sparse


class NotConverged(ArithmeticError):
    """The exact answer could not be reached."""


class IllConditioned(NotConverged):
    """Round-off decides the answer, so no other method in doubles would find it either."""


class Work:
    """Seconds by formula, so that a result does not depend on how busy the machine was."""

    def __init__(self, most: float = math.inf) -> None:
        self.seconds, self.most = 0.0, most
        self.wanted = 0.0  # what it would have come to, if it was stopped

    def spend(self, seconds: float) -> None:
        """Call this before the work that takes them."""
        if self.seconds + seconds > self.most:
            self.wanted = self.seconds + seconds
            raise NotConverged("the whole vector takes more than the budget")
        self.seconds += seconds


def product_seconds(matrix: sparse.csr_array) -> float:
    """The cost of multiplying a vector by the matrix."""
    return 1.5e-9 * matrix.nnz + 8e-6
