"""The work on a whole vector, counted by formula."""

import math

from scipy import sparse

from ctebd.algorithms.algorithm import OutOfBudget
from ctebd.algorithms.snapshots import Resumable


class Work(Resumable):
    """Seconds by formula, so that a result does not depend on how busy the machine was."""

    kept = ("seconds",)

    def __init__(self, most: float = math.inf) -> None:
        self.seconds, self.most = 0.0, most

    def spend(self, seconds: float) -> None:
        """Call this before the work that takes them."""
        if self.seconds + seconds > self.most:
            raise OutOfBudget("the whole vector takes more than the budget", 2 * (self.seconds + seconds))
        self.seconds += seconds


def product_seconds(matrix: sparse.csr_array) -> float:
    """The cost of multiplying a vector by the matrix."""
    return 1.5e-9 * matrix.nnz + 8e-6
